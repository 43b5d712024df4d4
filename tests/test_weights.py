"""What a sample weight means, in fitting and in a history."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import hypergeom

import fedmix
from fedmix.model import contents_of
from tests.support import block_of

POOLED = {"groups": 1, "deviation": False}


def measured(seed, clients=300, rows=3):
    """Each row is the mean of 1, 4 or 60 measurements, with noise 2 around intercepts of sd 1."""
    rng, ids = np.random.default_rng(seed), np.arange(clients).repeat(rows)
    x, noise = rng.normal(size=(2, len(ids)))
    weights, intercepts = rng.choice([1, 4, 60], len(ids)), rng.normal(size=clients)
    y = intercepts[ids] + 2 * x + 2 * noise / np.sqrt(weights)
    return pd.DataFrame({"id": ids, "x": x, "n": weights, "y": y}), intercepts


@pytest.fixture(scope="module")
def model():
    return fedmix.fit(measured(0)[0], "y", "id", sample_weight="n")


def test_precisions_bring_the_intercepts_near_the_true_models(model):
    table, truth = measured(1, clients=2000)
    precisions = table["n"] / 4
    sums = (precisions * (table["y"] - 2 * table["x"])).groupby(table["id"]).sum()
    best = np.mean((sums / (1 + precisions.groupby(table["id"]).sum()) - truth) ** 2)
    found = model.posterior(table, "y", "id").intercepts.numpy()
    assert np.mean((found - truth) ** 2) < 1.15 * best
    assert model.columns == ["x"] and model.noise.tolist() == pytest.approx([2], rel=0.1)


def test_an_interval_is_for_a_row_of_its_own_weight(model):
    table = measured(2, clients=1000, rows=6)[0]
    past, new = table[::2], table[1::2]
    lower, upper = model.posterior(past, "y", "id").interval(new, "id")
    covered = new["y"].between(lower.numpy(), upper.numpy()).groupby(new["n"]).mean()
    assert covered.tolist() == pytest.approx([0.9] * 3, abs=0.04)


def test_a_weight_of_zero_leaves_a_row_out_of_a_history(model):
    own = measured(3)[0][:3]
    spoiled = own.assign(x=[*own["x"][:2], "oops"], n=[*own["n"][:2], 0])
    assert torch.equal(model.personalise(spoiled, "y").bias, model.personalise(own[:2], "y").bias)
    with pytest.warns(fedmix.FedmixWarning, match="no client or target: 1"):
        model.personalise(spoiled.assign(n=1, y=[1, 2, None]), "y")


@pytest.mark.filterwarnings("ignore:a weight of w")
@pytest.mark.parametrize("family", ["classes", "count"])
def test_a_class_or_a_count_counts_as_so_many_rows(family):
    rng, ids = np.random.default_rng(0), np.arange(150).repeat(4)
    x = rng.normal(size=(600, 1))
    y = rng.poisson(np.exp(x[:, 0] / 2)).clip(max=1 if family == "classes" else None)
    weights = np.where(y > 0, 3, 1)
    again = np.arange(600).repeat(weights)
    weighed = fedmix.fit(x, y, ids, family=family, sample_weight=weights, **POOLED)
    repeated = fedmix.fit(x[again], y[again], ids[again], family=family, **POOLED)
    torch.testing.assert_close(weighed(x), repeated(x), rtol=0.03, atol=0.01)


def trials(family, seed=0, clients=90, plots=3):
    """Each plot is tried 12 times. There are two groups, and clients differ in their level too."""
    rng, ids = np.random.default_rng(seed), np.arange(clients).repeat(plots)
    x = rng.normal(size=len(ids)).round(2)
    predictors = np.where(ids % 2, 1.2, -0.4) * x + rng.normal(0, 0.7, clients)[ids]
    table = pd.DataFrame({"id": ids, "x": x, "truth": predictors}).loc[np.arange(len(x)).repeat(12)]
    if family == "classes":
        table["y"] = 1 * (rng.logistic(size=len(table)) < table["truth"])
    else:
        table["y"] = rng.poisson(np.exp(table["truth"] / 2))
    rows = table.drop(columns="truth").reset_index(drop=True)
    return rows, rows.value_counts().rename("n").reset_index()


@pytest.mark.parametrize("family", ["classes", "count"])
@pytest.mark.parametrize("options", [{}, {"min_batches": 5}], ids=["open", "sums only"])
def test_counted_rows_are_compared_as_the_rows_themselves(family, options):
    rows, counted = trials(family)
    options = {"family": family, "groups": 2, **options}
    with warnings.catch_warnings(action="error", category=fedmix.FedmixWarning):
        weighed = fedmix.fit(counted, "y", "id", sample_weight="n", **options)
    repeated = fedmix.fit(rows, "y", "id", **options)
    ours, theirs = (
        {s["model"]: s["mse"] for s in contents_of(m).standings} for m in (weighed, repeated)
    )
    for name in "pooled", "random intercept", "uncorrelated random slopes":
        assert ours[name] == pytest.approx(theirs[name], rel=0.015)
    new_rows, new_counted = trials(family, seed=1)
    apart = weighed.posterior(new_counted, "y", "id").predict(new_rows, "id")
    apart = apart / repeated.posterior(new_rows, "y", "id").predict(new_rows, "id")
    assert apart.log().abs().mean() < 0.08


def test_a_client_with_one_counted_row_has_its_own_level():
    rng = np.random.default_rng(0)
    y, x = 1 * (rng.random(100) < 0.5), rng.normal(size=(100, 1))
    model = fedmix.fit(x, y, np.arange(100), family="classes", sample_weight=np.full(100, 20))
    own = model.posterior(x[:1], [1], sample_weight=[20])
    assert own.predict(x[:1])[0, 1] > 0.9


@pytest.mark.parametrize("family", ["classes", "count"])
@pytest.mark.trial
def test_evaluate_reveals_and_scores_counted_rows_one_by_one(family):
    rows, counted = trials(family, clients=60)
    options = {"family": family, "groups": 1, "curves": False}
    ours = fedmix.evaluate(counted, "y", "id", sample_weight="n", **options)
    theirs = fedmix.evaluate(rows, "y", "id", **options)
    assert ours["scored_rows"] == theirs["scored_rows"] == 60 * (36 - 16)
    assert [one["revealed"] for one in ours["results"]] == [0, 1, 2, 4, 8, 16]
    for one, other in zip(ours["results"], theirs["results"], strict=True):
        for name in "fedmix", "pooled", "intercept":
            assert one[name][ours["loss"]] == pytest.approx(other[name][ours["loss"]], rel=0.05)


def test_trials_are_drawn_without_replacement():
    """Of 6 successes and 14 failures, the successes among 8 are hypergeometric."""
    count = 4000
    block = block_of(torch.ones(count, 2, 1).double(), torch.tensor([1.0, 0]).repeat(count, 1))
    block = replace(block, weights=torch.tensor([6.0, 14]).repeat(count, 1))
    assert block.unrolled(32).y.sum(1).eq(6).all() and block.unrolled(32).weights.eq(1).all()
    found = block.unrolled(8).y.sum(1).long().bincount(minlength=7) / count
    assert found.tolist() == pytest.approx(hypergeom(20, 6, 8).pmf(range(7)), abs=0.02)


def test_weights_that_cannot_be_counts_of_rows_get_a_note():
    rng, ids = np.random.default_rng(0), np.arange(40).repeat(4)
    x, y = rng.normal(size=(160, 1)), rng.integers(2, size=160)
    with pytest.warns(fedmix.FedmixWarning, match="no client has two outcomes"):
        fedmix.fit(x, y, ids, family="classes", sample_weight=np.full(160, 1000), **POOLED)


@pytest.mark.parametrize(
    "options",
    [{}, {"family": "count", "exposure": np.full(360, 2.0)}, {"family": "classes"}],
    ids=["gaussian", "count", "classes"],
)
@pytest.mark.parametrize("way", [{"curves": True}, {"method": "paper", "steps": 2}], ids=str)
@pytest.mark.filterwarnings("ignore::fedmix.FedmixWarning")
def test_float32_rows_with_weights_fit_as_float64_rows_do(options, way):
    rng, ids = np.random.default_rng(0), np.arange(60).repeat(6)
    x, weights = torch.tensor(rng.normal(size=(360, 2))), rng.integers(1, 3, 360)
    y = rng.poisson(np.exp(x[:, 0].numpy() / 2))
    y = 1 * (y > 0) if options.get("family") == "classes" else y
    single, double = (
        fedmix.fit(rows, y, ids, sample_weight=weights, groups=1, **options, **way)
        for rows in (x.float(), x)
    )
    assert single.candidates.dtype == torch.float32
    torch.testing.assert_close(single.candidates.double(), double.candidates, rtol=0, atol=0.03)
