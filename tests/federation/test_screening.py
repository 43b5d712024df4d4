"""A node leaves out far rows by itself, and a sums-only one its copies too. Nothing else goes."""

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
    "a far group": lambda rng, x, noise: noise + 200 * (OWNERS < 5),
    "a rare column": lambda rng, x, noise: noise + 1000 * rare_flag(x),
    "skewed columns": lambda rng, x, noise: np.exp(2 * x, out=x)[:, 0] + noise,
    "giant clients": lambda rng, x, noise: np.exp(2 * noise[OWNERS]) * (10 + x[:, 0]),
    "doses": lambda rng, x, noise: noise + np.log(np.power(10.0, OWNERS % 8, out=x[:, 0])),
    "a rare level": lambda rng, x, noise: noise + 4 * np.log(levels(x, 1, 1, 1, 1, 3, 3, 3, 12)),
    "signed levels": lambda rng, x, noise: noise + np.subtract(OWNERS % 30, 1, out=x[:, 0]),
}


def levels(x, *values):
    x[:, 0] = np.resize(values, 600)
    return x[:, 0]


def rare_flag(x):
    x[:, 2] = np.arange(600) % 300 == 0
    return x[:, 2]


@pytest.mark.parametrize("kind", USUAL)
@pytest.mark.parametrize("seed", range(3))
def test_awkward_rows_are_not_wild(kind, seed):
    rng, x, noise = drawn(seed)
    y = USUAL[kind](rng, x, noise)
    data = hold(x, y, OWNERS)
    assert screened(data, 2).data is screened(data, 1).data is data


@pytest.mark.parametrize("hidden_by", ["nothing", "slopes", "levels"])
def test_a_wild_target_is_found_within_the_targets_range(hidden_by):
    rng, x, y = drawn()
    x[7], levels = 0, np.r_[0, 0, rng.normal(size=98)][OWNERS]
    y += 100 * {"nothing": 0, "slopes": x[:, 0], "levels": levels}[hidden_by]
    y[7] += 200
    kept = screened(hold(x, y, OWNERS), 2)
    assert kept.data.y.tolist() == np.delete(y, 7).tolist()
    assert kept.notes[0].endswith("row 7 (client '1')")


@pytest.mark.parametrize(
    ("usual", "slip", "rows"),
    [
        (lambda x: 40 + 10 * x, 999_999, [7]),
        (lambda x: 40 + 10 * x, 9999, range(0, 600, 3)),
        (lambda x: 40 + 10 * x, -1, range(0, 600, 4)),
        (lambda x: 2010 + x.round(), 0, [7, 300]),
        (lambda x: x.round().clip(-2, 2) + 3, 99, [7]),
        (lambda x: 1.0 * (x > 0), 9, [7, 8, 300]),
        (lambda x: 80 + 15 * x, 80_000, range(12)),
    ],
    ids=["sentinel", "many", "a code", "year", "five levels", "flag", "two clients in grams"],
)
@pytest.mark.parametrize("table", [False, True])
def test_far_cells_go_and_their_rows_are_named(usual, slip, rows, table):
    _, x, y = drawn()
    x[:, 1] = usual(x[:, 1])
    x[list(rows), 1] = slip
    frame = pd.DataFrame(x, columns=[*"abc"], index=np.arange(600) + 2)
    kept = screened(hold(frame if table else x, y, OWNERS), 1)
    assert kept.data.y.tolist() == np.delete(y, list(rows)).tolist()
    assert kept.counts == [("b" if table else "x[:, 1]", len(rows))]
    assert f"check row {rows[0] + 2 * table} (client '{rows[0] // 6}')" in kept.notes[0]


def test_far_cells_in_two_columns_and_a_far_count():
    rng, x, _ = drawn()
    y = rng.poisson(np.exp(x[:, 0]))
    x[[3, 5], 0], x[[5, 500], 2], y[400] = 1e4, -1e4, 999_999
    assert screened(hold(x, y, OWNERS), 1).counts == [("x[:, 0]", 2), ("x[:, 2]", 1), ("y", 1)]


@pytest.mark.parametrize("kind", ["spikes", "losses", "a code that matters"])
def test_what_may_be_real_stays_with_a_note(kind):
    _, x, y = drawn()
    if kind == "spikes":
        y[::12] += 100
    elif kind == "losses":
        y = np.where(np.arange(600) % 3, np.exp(y / 2), -1)
    else:
        x[:, 0] = np.where(np.arange(600) % 3, 40 + 5 * x[:, 0], -1)
        y += x[:, 0]
    kept = screened(hold(x, y, OWNERS), 1)
    assert len(kept.data.y) == 600 and "rows that stay" in kept.notes[0]


def test_exposures_in_other_units_go_but_long_ones_stay():
    rng, x, _ = drawn()
    days, long = rng.uniform(1, 30, 600), np.where(OWNERS < 2, 1440, 1)
    counts = [
        screened(hold(x, rng.poisson(rate), OWNERS, exposure=long * days), 1).counts
        for rate in (days, long * days)
    ]
    assert counts == [[("exposure", 12)], []]


@pytest.mark.parametrize(("factor", "named"), [(1000, True), (3, False)])
def test_targets_that_swamp_the_rest_are_named_though_no_gap_parts_them(factor, named):
    _, x, y = drawn()
    y[::20] = factor * np.geomspace(1e-3, 3, 30)
    screen = screened(hold(x, y, OWNERS), 1)
    assert len(screen.data.y) == 600 and any("may sway" in one for one in screen.notes) == named


def test_a_wild_client_stays_if_the_node_needs_it():
    _, x, y = drawn()
    y[:6] += 1e4
    assert [len(screened(hold(x, y, OWNERS), least).data.y) for least in (99, 100)] == [594, 600]
    assert "may sway" in screened(hold(x, y, OWNERS), 100).notes[0]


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
