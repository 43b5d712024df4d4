"""A sums-only node leaves out wild and copied rows by itself, and nothing else."""

import numpy as np
import pandas as pd
import pytest

import fedmix
from fedmix import FedmixWarning
from fedmix.federation.screening import screened
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.schema.given import hold
from tests.support import shops

GUARDED = {"nodes": 2, "min_batches": 5}
OWNERS = np.arange(600) // 6


def drawn(seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(600, 3)), rng.normal(size=600)


USUAL = {
    "heavy tails": lambda rng, x, noise: x[:, 0] + rng.standard_t(5, 600),
    "rare ones": lambda rng, x, noise: 1.0 * (noise > 2.3),
    "mostly zero": lambda rng, x, noise: (noise > 1.5) * rng.gamma(2, 100, 600),
    "constant": lambda rng, x, noise: 0 * noise,
    "exact": lambda rng, x, noise: x @ [1, 2, 3],
    "a far group": lambda rng, x, noise: noise + 1000 * (OWNERS < 5),
    "a rare column": lambda rng, x, noise: noise + 1000 * rare_flag(x),
    "a far x": lambda rng, x, noise: far_x(x) + noise,
}


def rare_flag(x):
    x[:, 2] = np.arange(600) % 300 == 0
    return x[:, 2]


def far_x(x):
    y = x[:, 0].copy()
    x[0, 0] = 1e4
    return y


@pytest.mark.parametrize("kind", USUAL)
@pytest.mark.parametrize("seed", range(3))
def test_awkward_rows_are_not_wild(kind, seed):
    rng, x, noise = drawn(seed)
    y = USUAL[kind](rng, x, noise)
    data = hold(x, y, OWNERS)
    assert screened(data, 2) == (data, [])


@pytest.mark.parametrize("hidden_by", ["nothing", "slopes", "levels"])
def test_a_wild_target_is_found_within_the_targets_range(hidden_by):
    rng, x, y = drawn()
    x[7], levels = 0, np.r_[0, 0, rng.normal(size=98)][OWNERS]
    y += 100 * {"nothing": 0, "slopes": x[:, 0], "levels": levels}[hidden_by]
    y[7] += 200
    kept, notes = screened(hold(x, y, OWNERS), 2)
    assert kept.y.tolist() == np.delete(y, 7).tolist() and notes[0].endswith("clients '1'")


def test_a_wild_client_stays_if_the_node_needs_it():
    _, x, y = drawn()
    y[:6] += 1e4
    assert [len(screened(hold(x, y, OWNERS), least)[0].y) for least in (99, 100)] == [594, 600]
    assert "may sway" in screened(hold(x, y, OWNERS), 100)[1][0]


@pytest.mark.parametrize(
    ("rows", "value", "note"),
    [([7], 1e9, "targets"), ([7, 99, 300, 555], 999, "targets"), (range(10), 1e6, "whole client")],
)
def test_a_guarded_fit_withstands_wild_rows(rows, value, note):
    table = shops()
    table.loc[list(rows), "sales"] = value
    with pytest.warns(FedmixWarning, match=note):
        model = fedmix.fit(table, "sales", "shop", **GUARDED)
    assert sorted(model.candidates[:, 0].tolist()) == pytest.approx([-3, 3], abs=0.1)
    assert model.noise.tolist() == pytest.approx([0.3, 0.3], rel=0.2)


def test_a_table_that_stands_twice_gives_the_same_guarded_model():
    once = fedmix.fit(shops(), "sales", "shop", **GUARDED)
    with pytest.warns(FedmixWarning, match="counted once"):
        twice = fedmix.fit(pd.concat([shops()] * 2), "sales", "shop", **GUARDED)
    assert twice.standard_errors == pytest.approx(once.standard_errors)


def test_a_client_who_is_in_no_sum_still_gets_its_model():
    table, posteriors = shops(clients=30), []
    table.loc[:9, "sales"] += 1e6
    app = make_client_app(
        lambda _: (table, "sales", "shop"),
        on_model=lambda context, model, posterior: posteriors.append(posterior),
        min_batches=5,
    )
    with pytest.warns(FedmixWarning, match="whole client"):
        FedMix().start(InProcessGrid(app, [{}]))
    assert len(posteriors[0].weights) == 30
