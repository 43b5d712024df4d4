"""On awkward data, the default fit does not lose to a simple model, and says what it chose."""

import numpy as np
import pytest
import torch

import fedmix
from benchmarks.data import shapes
from benchmarks.data.shapes import Shape
from fedmix import FedmixWarning
from fedmix.baselines import least_squares
from fedmix.core.mixture.em import EMState
from fedmix.core.mixture.low_rank import LowRank
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from tests.support import shops


def run(rows, **options):
    strategy = FedMix(**options)
    strategy.start(InProcessGrid(make_client_app(lambda _: tuple(rows)), [{}]))
    return strategy


def chosen(strategy):
    (name,) = (one["model"] for one in strategy.report["comparison"] if one["chosen"])
    return name


@pytest.mark.parametrize("name", shapes.SHAPES)
def test_a_named_shape_holds(name):
    assert shapes.trial(shapes.SHAPES[name], 0).holds


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.trial
def test_a_drawn_shape_holds(seed):
    assert shapes.mean_trial(shapes.draw(seed)).holds, shapes.draw(seed)


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        (Shape(intercepts=False), "pooled"),
        (Shape(), "random intercept"),
        (Shape(slopes=3), "random slopes"),
    ],
)
def test_the_true_kind_of_model_is_chosen(shape, name):
    assert chosen(run(shape.data(0).training)).endswith(name)


def test_the_scores_are_errors_on_held_out_clients():
    report = run(Shape().data(0).training).report
    errors = {one["model"]: one["mse"] for one in report["comparison"]}
    # Noise and intercepts have a variance of 1, and a client reveals four rows.
    assert errors["pooled"] == pytest.approx(2, rel=0.1)
    assert errors["random intercept"] == pytest.approx(1 + 1 / 5, rel=0.1)


def test_three_groups_of_twelve_clients_are_told_apart():
    assert len(fedmix.fit(*shapes.small_groups(0).training).shares) == 3


@pytest.mark.trial
def test_three_groups_of_twelve_clients_give_three_candidates():
    found = [len(fedmix.fit(*shapes.small_groups(seed).training).shares) for seed in range(10)]
    assert found.count(3) >= 9


def test_a_giant_does_not_sway_the_prediction_for_newcomers():
    training, _, new = shapes.giant(0)
    assert float(fedmix.fit(*training)(new.x).mean()) == pytest.approx(2, abs=0.3)


def test_newcomers_get_the_slope_between_clients_where_it_differs_from_that_within():
    rng, clients = np.random.default_rng(0), np.arange(100).repeat(8)
    size = 3 * rng.normal(size=100)[clients]
    x, noise = (size + rng.normal(size=800))[:, None], 0.3 * rng.normal(size=800)
    y = 2 * size + noise
    model = fedmix.fit(x, y, clients)
    assert model.candidates.abs().max() < 0.2
    assert np.allclose(model(x)[:, 0], least_squares(x, y).predict(x))


def test_a_mixed_model_restarts_in_twelve_exchanges():
    rows = Shape(clients=360, slopes=1).data(0).training
    earlier = fedmix.fit(*(values[rows.clients < 300] for values in rows))
    warm, cold = (fedmix.fit(*rows, start=start) for start in (earlier, None))
    assert len(warm.trace) <= 12
    assert torch.allclose(warm.candidates, cold.candidates, atol=0.02)
    assert torch.allclose(warm.spreads, cold.spreads, atol=0.05)


def test_a_mixed_model_restarted_on_new_groups_finds_them():
    x, y, clients = Shape(slopes=1).data(0).training
    moved = y + 8 * x[:, 1] * (clients % 3 - 1)
    model = fedmix.fit(x, moved, clients, start=fedmix.fit(x, y, clients))
    assert sorted(model.candidates[:, 1].tolist()) == pytest.approx([-9, -1, 7], abs=0.2)


def test_copied_rows_give_the_model_of_the_rows_once():
    x, y, clients = Shape(rows=4, slopes=1).data(0).training
    twice = np.arange(len(y)).repeat(2)
    with pytest.warns(FedmixWarning, match="repeat another row of their client: 1,200"):
        model = fedmix.fit(x[twice], y[twice], clients[twice], nodes=2)
    assert torch.allclose(model.noise, fedmix.fit(x, y, clients).noise, rtol=0.01)


@pytest.mark.parametrize("target", ["0/1", "ratings", "nearly constant", "client-level"])
def test_rows_that_are_equal_by_chance_give_the_model_of_all_rows(target):
    x, y, clients = Shape(target, "binary", rows=12).data(0).training
    assert float(fedmix.fit(x, y, clients)(x).mean()) == pytest.approx(y.mean(), abs=0.01)


@pytest.mark.parametrize("change", [lambda y: 100 * y, lambda y: y + 100], ids=["units", "level"])
def test_a_start_from_targets_on_another_scale_is_not_kept(change):
    x, y, clients = Shape(clients=30, slopes=1).data(0).training
    warm = fedmix.fit(x, change(y), clients, start=fedmix.fit(x, y, clients, deviation=True))
    assert float(warm.noise) == pytest.approx(change(1) - change(0), rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_one_wild_target_in_a_small_table_leaves_the_random_effects(seed):
    x, y, clients = Shape(clients=24, noise=0.3).data(seed).training
    y[7] = 1e5
    assert float(fedmix.fit(x, y, clients).noise) == pytest.approx(0.3, rel=0.25)


def test_float32_columns_with_large_offsets_are_fitted():
    x = (1e6 + np.random.default_rng(0).integers(0, 30, (192, 2))).astype(np.float32)
    model = fedmix.fit(x, x[:, 0] - x[:, 1], np.arange(192) // 8)
    assert model.candidates.tolist() == [pytest.approx([1, -1], abs=1e-4)]
    with pytest.raises(fedmix.FedmixError, match="pass x as float64"):
        fedmix.fit(1e-30 * (x - 1e6), 1e29 * (x[:, 0] - 1e6), np.arange(192) // 8)


def test_a_model_that_overflows_on_a_node_is_reported_and_no_node_is_blamed(monkeypatch):
    solve = LowRank.solve

    def overflowing(z, residuals, weights, mixture):
        return solve(z, residuals * (1e200 if mixture.rank > 1 else 1), weights, mixture)

    monkeypatch.setattr(LowRank, "solve", overflowing)
    strategy = run(Shape(slopes=3).data(0).training)
    failed = {one["model"] for one in strategy.report["comparison"] if one["mse"] is None}
    assert "correlated random slopes" in failed and "pooled" not in failed
    assert strategy.report["converged"] and not strategy.report["incidents"]


def test_if_every_step_fails_least_squares_stands_with_a_warning(monkeypatch):
    def singular(*_):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(EMState, "_stepped", singular)
    table = shops()[["shop", "price", "sales"]]
    with pytest.warns(FedmixWarning, match="failed numerically"):
        model = fedmix.fit(table, "sales", "shop")
    slope = np.polyfit(table["price"], table["sales"], 1)[0]
    assert float(model.candidates) == pytest.approx(slope)


@pytest.mark.parametrize("deviation", [None, False])
def test_a_column_that_is_constant_within_clients_splits_no_group(deviation):
    x, y, clients = shapes.small_groups(0).training
    regions = np.eye(3)[clients // 3 % 3, 1:]
    rows = np.column_stack([x, regions]), y, clients
    found = [len(fedmix.fit(*rows, seed=seed, deviation=deviation).shares) for seed in range(3)]
    assert found == [3, 3, 3]


def test_three_small_groups_with_random_intercepts_give_three_candidates():
    rng, clients = np.random.default_rng(0), np.arange(36).repeat(14)
    truth = np.array([[3, 0, 1, 0], [0, 0, 1, 3], [-3, 2, 1, 0]])
    x, noise = rng.normal(size=(len(clients), 4)), 0.7 * rng.normal(size=len(clients))
    y = (x * truth[clients % 3]).sum(1) + rng.normal(size=36)[clients] + noise
    assert len(fedmix.fit(x, y, clients).shares) == 3


@pytest.mark.parametrize("shape", [Shape(slopes=3, clients=40), Shape(columns="skewed")], ids=str)
def test_the_comparison_holds_the_figures_that_decided(shape):
    strategy = run(shape.data(0).training)
    rows = strategy.report["comparison"]
    (winner,) = (one for one in rows if one["chosen"])
    for one in rows:
        assert winner["mse"] - one["mse"] <= 2 * one["se"] + 0.003 * winner["mse"]
        if "beaten_by" in one:
            lead = one["mse"] - rows[one["beaten_by"]]["mse"]
            assert lead > min(2 * one["beaten_se"], one["mse"] / 2)
        elif one["groups"] == 1 and "groups" not in one["model"]:
            assert one["likelihood"] <= 0
    assert "beaten_by" in rows[0] and "beaten by" in str(strategy.model)
