"""What a private fit finds, what it says, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import torch

import fedmix
from fedmix import FedmixError, FedmixWarning
from fedmix.flower import FedMix
from fedmix.model import contents_of
from fedmix.schema.arrays import deal
from tests.recipes.private.panels import QUICK, nodes, panel, run
from tests.support import SAMPLES, scenario, worst_miss

pytestmark = pytest.mark.filterwarnings("ignore:the privacy budget is too small .* to search")


def fit(table, **options):
    return fedmix.fit(table, "y", "client", **{"epsilon": 4} | options)


def test_groups_are_found_beside_a_client_whose_values_are_1e12():
    truth, sample = scenario(d=5, groups=3, sizes=((6, 8001),))
    sample.x[-6:], sample.y[-6:] = 1e12, 1e12
    model = fedmix.fit(sample.x, sample.y, sample.clients, epsilon=2)
    assert len(model.candidates) == 3 and worst_miss(model, truth.weights) < 0.1
    assert model.noise.tolist() == pytest.approx([1] * 3, abs=0.15)


@pytest.mark.parametrize("family", ["gaussian", "classes", "count"])
def test_each_family_gets_its_slopes_and_its_random_intercept(family):
    model = fit(panel(family, clients=3000), family=family, groups=1)
    assert model.candidates[0].tolist() == pytest.approx([0.5, 0.5], abs=0.12)
    mixture = contents_of(model).fitted.mixture
    assert float((mixture.directions @ mixture.factors[0])[0].norm()) == pytest.approx(1, abs=0.2)
    assert model.classes == (["no", "yes"] if family == "classes" else None)


def test_groups_with_random_intercepts():
    model = fit(panel(clients=3000, apart=2), groups=4, max_exchanges=60)
    assert sorted(model.candidates[:, 0].tolist()) == pytest.approx([-1.5, 2.5], abs=0.1)
    assert contents_of(model).fitted.deviates


def test_a_newcomer_gets_the_pooled_line_where_its_rows_tell_of_its_level():
    table = panel(clients=3000, spread=0)
    level = np.random.default_rng(1).normal(size=3000)[table["client"]]
    model = fit(table.assign(x=table["x"] + level, y=table["y"] + 3 * level), groups=1)
    low, high = model(pd.DataFrame({"x": [0.0, 1.0], "region": "e"}))
    assert [model.candidates[0, 0], high - low] == pytest.approx([0.5, 1.75], abs=0.15)


@pytest.mark.parametrize("epsilon", [1, 8])
def test_noise_is_not_dressed_as_groups(epsilon):
    assert len(fit(panel(clients=3000, spread=0), epsilon=epsilon, max_exchanges=60).shares) == 1


def test_no_bounds_are_needed_for_years_dates_tiny_units_gaps_or_constants():
    table = panel(clients=3000, spread=0).assign(flat=7.0)
    rng, rows = np.random.default_rng(1), len(table)
    years, days = rng.integers(0, 20, rows), rng.integers(0, 400, rows)
    table = table.assign(
        x=(1e-9 * table["x"]).mask(table.index % 50 == 0),
        year=2000 + years,
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"),
        y=1e7 + 100 * (table["y"] + years / 10 + days / 200),
    )
    with pytest.warns(FedmixWarning, match="no slope.*'flat'$"):
        model = fit(table, groups=1)
    assert model.candidates[0].tolist() == pytest.approx([5e10, 50, 0, 10, 0.5], rel=0.1)
    assert float((model(table)[:, 0] - torch.tensor(table["y"])).square().mean()) < 1.1 * 50**2


def test_exposures_and_weights():
    table, rng = panel("count", spread=0), np.random.default_rng(1)
    days = rng.choice([100, 400], len(table))
    rates = np.exp(table["x"] / 2 - 5)
    table = table.assign(days=days, y=rng.poisson(days * rates), weight=1000.0 + table.index % 2)
    model = fit(
        table, family="count", exposure="days", groups=1, sample_weight="weight", epsilon=100
    )
    assert [model.intercepts.item(), *model.candidates[0]] == pytest.approx([-5, 0.5, 0], abs=0.1)
    table = table.assign(y=table["x"] + rng.normal(size=len(table)) * (50 / days**0.5))
    assert fit(table, sample_weight="days", groups=1).noise.item() == pytest.approx(50, rel=0.15)


@pytest.mark.parametrize(
    ("clients", "epsilon", "note"), [(100, 2, "search for groups"), (20, 0.1, "learned nothing")]
)
def test_a_small_budget_gives_a_simple_model_and_a_warning(clients, epsilon, note):
    with pytest.warns(FedmixWarning) as notes:
        model = fit(panel(clients=clients, apart=2), epsilon=epsilon)
    assert any("too small" in str(one.message) and note in str(one.message) for one in notes)
    assert len(model.shares) == 1 and model.privacy["epsilon"] <= epsilon


def test_the_model_its_file_its_text_and_the_report_give_what_was_spent(tmp_path):
    kept = []
    grid = nodes(panel(), on_model=lambda _, model, posterior: kept.append((model, posterior)))
    strategy = run(grid, epsilon=3, delta=1e-7, groups=1, **QUICK)
    strategy.model.save(tmp_path / "model")
    model, ((own, posterior),) = fedmix.load(tmp_path / "model"), kept
    assert model.privacy == own.privacy == strategy.report["privacy"]
    assert 2.9 < model.privacy["epsilon"] <= 3 and model.privacy["delta"] == 1e-7
    assert "and delta 1e-07" in str(model) and len(posterior.clients) == 1500
    metrics = strategy.report["metrics"]
    assert metrics["rows"] == pytest.approx(9000, rel=0.5) and metrics["rows"] != 9000
    assert metrics["training_mse"] == pytest.approx(0.21, abs=0.15)
    assert fedmix.load(SAMPLES / "model-1.fedmix").privacy is None


def test_a_state_dict_cannot_pass_open_weights_off_as_private():
    table, options = panel(rows=2), {"groups": 1, "deviation": False, **QUICK}
    with pytest.raises(FedmixError, match="privacy"):
        fit(table, **options).load_state_dict(fit(table, epsilon=None, **options).state_dict())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "paper"}, "`method`.*'paper'.*one batch"),
        ({"anchors": [1]}, "`anchors`"),
        ({"curves": True}, "`curves`"),
        ({"attributes": "x"}, "`attributes`"),
        ({"max_norm": 3}, "`max_norm`"),
        ({"start": fedmix.load(SAMPLES / "model-1.fedmix")}, "`start`"),
        ({"fraction": 0.5}, "`fraction`"),
        ({"max_exchanges": 20}, "max_exchanges.*30"),
        *(({"epsilon": bad}, "epsilon must") for bad in (0, -1, float("inf"), float("nan"), True)),
        *(({"delta": bad}, "delta must") for bad in (0, 1, "small")),
        ({"epsilon": None, "delta": 1e-3}, "delta needs epsilon"),
    ],
)
def test_what_cannot_be_private_is_refused_by_name(options, named):
    with pytest.raises(FedmixError, match=named):
        FedMix(**{"epsilon": 1} | options)


def test_a_node_that_is_dealt_no_client_takes_part():
    table = panel(clients=2500, rows=3)
    kept = [table.iloc[part] for part in deal(table["client"], 3, private=True)[1:]]
    model = fit(pd.concat(kept), nodes=3, groups=1, epsilon=8, **QUICK)
    assert model.trace[-1]["nodes"] == 3
    assert model.candidates[0].tolist() == pytest.approx([0.5, 0.5], abs=0.12)


def test_a_tight_budget_still_finds_clear_groups_and_says_that_it_may_have_missed_some():
    truth, sample = scenario(d=10, groups=4, sizes=((8, 2000),))
    with pytest.warns(FedmixWarning, match="some may be missed or merged"):
        model = fedmix.fit(sample.x, sample.y, sample.clients, epsilon=2)
    assert len(model.candidates) == 4 and worst_miss(model, truth.weights) < 0.3
