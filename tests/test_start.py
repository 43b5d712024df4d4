"""What `start` carries over from an earlier model."""

import numpy as np
import pandas as pd
import pytest
import torch

import fedmix
from fedmix.model import contents_of

pytestmark = pytest.mark.filterwarnings("ignore:a weight of w", "ignore:the fit did not converge")
ROLES = {"family": "count", "exposure": "days", "sample_weight": "n", "attributes": "age"}


@pytest.fixture(scope="module")
def visits():
    """Counts that bend with x, in two groups that age tells apart."""
    rng, ids = np.random.default_rng(0), np.arange(60).repeat(6)
    x, days, age = rng.normal(size=360), rng.uniform(1, 30, 360), rng.normal(size=60)[ids]
    y = rng.poisson(days * np.exp(x**2 / 4 + np.sign(age) * x / 2))
    return pd.DataFrame({"id": ids, "x": x, "days": days, "age": age, "n": 1 + ids % 2, "y": y})


@pytest.fixture(scope="module")
def earlier(visits):
    return fedmix.fit(visits, "y", "id", curves=True, groups=2, max_exchanges=25, **ROLES)


def roles(model):
    contents = contents_of(model)
    target, curved = contents.target, contents.design.curves is not None
    return model.columns, target.family, target.sources, target.attributes, curved


def test_the_family_the_curves_and_the_columns_roles_carry_over(visits, earlier):
    later = fedmix.fit(visits, "y", "id", start=earlier, groups=2, max_exchanges=25)
    sources = {"exposure": "days", "sample_weight": "n"}
    assert roles(later) == roles(earlier) == (["x", "age"], "count", sources, (1,), True)
    errors = [
        (model.posterior(visits, "y", "id").predict(visits, "id").numpy() - visits["y"])
        .pow(2)
        .mean()
        for model in (earlier, later)
    ]
    assert errors[1] < 1.1 * errors[0]


def test_the_call_may_say_otherwise(visits, earlier):
    table = visits.assign(weeks=visits["days"] / 7).drop(columns="days")
    options = {"curves": False, "attributes": [], "exposure": "weeks", "max_exchanges": 12}
    later = fedmix.fit(table, "y", "id", start=earlier, groups=1, **options)
    sources = {"exposure": "weeks", "sample_weight": "n"}
    assert roles(later) == (["x", "age"], "count", sources, (), False)


def test_a_role_whose_column_is_gone_gets_a_note(visits, earlier):
    table, options = visits.drop(columns=["days", "age"]), {"curves": False, "max_exchanges": 12}
    with pytest.warns(fedmix.FedmixWarning, match="fitted with `exposure` .column 'days'"):
        later = fedmix.fit(table, "y", "id", start=earlier, groups=1, **options)
    assert roles(later) == (["x"], "count", {"sample_weight": "n"}, (), False)


def test_positions_in_an_array_carry_over(visits):
    x = torch.tensor(visits[["days", "x", "age"]].to_numpy())
    data, options = (x, visits["y"], visits["id"]), {"groups": 1, "max_exchanges": 16}
    earlier = fedmix.fit(*data, family="count", exposure=0, attributes=2, **options)
    later = fedmix.fit(*data, start=earlier, **options)
    assert roles(later) == (["x0", "x1"], "count", {"exposure": 0}, (1,), False)
