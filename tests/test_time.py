"""Forecasts: a client's later rows, from its earlier ones."""

import numpy as np
import pandas as pd
import pytest
import torch

import fedmix
from benchmarks.data import drifts
from benchmarks.data.drifts import SHOWN, VISITS, panel
from fedmix.core.features import calendar

QUICK = {"time": "visit", "groups": 1}
pytestmark = pytest.mark.filterwarnings("error::fedmix.FedmixWarning")


def forecast(model, table):
    """The posterior, the later rows, and their predictions."""
    later = table[table["visit"] >= SHOWN]
    posterior = model.posterior(table[table["visit"] < SHOWN], "y", "client")
    means = posterior.predict(later, "client").numpy()
    return posterior, later, means[:, -1] if means.ndim > 1 else means


def loss(model, table, family="gaussian"):
    _, later, means = forecast(model, table)
    return drifts.loss(family, later["y"].to_numpy(), means)


def over_the_truth(model, family="gaussian"):
    new = panel(family, 400, seed=9)
    y = new.loc[new["visit"] >= SHOWN, "y"].to_numpy()
    return loss(model, new, family) / drifts.loss(family, y, drifts.true_means(family, new))


@pytest.fixture(scope="module")
def model():
    return fedmix.fit(panel("gaussian", 150, 0), "y", "client", time="visit")


def test_forecasts_come_near_the_true_models(model):
    assert len(model.shares) == 1 and over_the_truth(model) < 1.03
    change = (2 * drifts.DRIFT * (1 - drifts.MEMORY)) ** 0.5
    shown = float(str(model).split("drifts by about ")[1].split()[0])
    assert shown == pytest.approx(change, rel=0.15) and "in each 1 of 'visit'" in str(model)


@pytest.mark.trial
@pytest.mark.filterwarnings("ignore:rows whose prediction was held down")
@pytest.mark.parametrize(("family", "slope"), [("classes", 2), ("count", 1)])
def test_so_do_those_of_labels_and_counts(family, slope):
    model = fedmix.fit(panel(family, 300, 0), "y", "client", family=family, **QUICK)
    assert over_the_truth(model, family) < 1.03
    assert float(model.candidates[0, 1]) == pytest.approx(slope, rel=0.2)


@pytest.mark.parametrize("options", [{"min_batches": 10}, {"secure": True}], ids=str)
def test_nodes_that_give_only_sums_can_fit_it(options):
    model = fedmix.fit(panel("gaussian", 150, 0), "y", "client", nodes=3, **QUICK, **options)
    assert over_the_truth(model) < 1.03


def test_time_costs_little_where_nothing_drifts():
    old, new = panel("gaussian", 300, 0, drift=0), panel("gaussian", 2000, 9, drift=0)
    with pytest.warns(fedmix.FedmixWarning, match="'visit' seems to order each client's rows"):
        plain = fedmix.fit(old, "y", "client", groups=1)
    assert loss(fedmix.fit(old, "y", "client", **QUICK), new) < 1.01 * loss(plain, new)


def test_intervals_widen_with_the_horizon_and_cover(model):
    posterior, later, _ = forecast(model, panel("gaussian", 600, 9))
    lower, upper = (end.numpy() for end in posterior.interval(later, "client"))
    assert (np.diff((upper - lower).reshape(-1, VISITS - SHOWN)) > 0).all()
    covered = later["y"].between(lower, upper).groupby(later["visit"]).mean()
    assert covered.tolist() == pytest.approx([0.9] * 3, abs=0.04)


def test_dates_in_any_order_work_as_numbers_do(model):
    def dated(table):
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * table["visit"], "D")
        return table.assign(visit=days.dt.strftime("%Y-%m-%d")).sample(frac=1, random_state=0)

    other, new = (
        fedmix.fit(dated(panel("gaussian", 150, 0)), "y", "client", time="visit"),
        panel("gaussian", 5, 9),
    )
    _, later, means = forecast(model, new)
    posterior, rows = other.posterior(dated(new[new["visit"] < SHOWN]), "y", "client"), dated(later)
    found = pd.Series(posterior.predict(rows, "client").numpy(), rows.index).sort_index()
    assert found.to_numpy() == pytest.approx(means, abs=0.01)


def test_the_personal_model_is_as_of_the_last_row(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, own = fedmix.load(tmp_path / "model"), panel("gaussian", 1, 3)
    head, last = loaded.personalise(own.iloc[::-1], "y"), own.tail(1)
    assert head(loaded.encode(last)).item() == pytest.approx(
        model.posterior(own, "y").predict(last).item()
    )
    assert over_the_truth(fedmix.fit(panel("gaussian", 150, 1), "y", "client", start=loaded)) < 1.03


@pytest.mark.trial
def test_groups_are_found_beside_a_drift():
    old, new = (
        table.assign(y=table["y"] + 4 * (table["client"] % 2) * table["x"])
        for table in (panel("gaussian", 120, 0), panel("gaussian", 400, 9))
    )
    model = fedmix.fit(old, "y", "client", time="visit")
    assert sorted(model.candidates[:, 1].tolist()) == pytest.approx([1, 5], abs=0.1)
    plain = panel("gaussian", 400, 9)
    y = plain.loc[plain["visit"] >= SHOWN, "y"].to_numpy()
    assert loss(model, new) < 1.04 * drifts.loss(
        "gaussian", y, drifts.true_means("gaussian", plain)
    )


@pytest.mark.trial
def test_three_classes_drift_and_a_position_names_the_time():
    rng, visits = np.random.default_rng(0), np.arange(16)
    levels = rng.multivariate_normal(0 * visits, 9 * 0.9 ** abs(visits[:, None] - visits), (40, 3))
    y = (levels + rng.gumbel(size=levels.shape)).argmax(1).ravel()
    x = np.tile(visits, 40)[:, None].astype(float)
    model = fedmix.fit(x, y, np.arange(40).repeat(16), family="classes", time=0, groups=1)
    soon, late = model.posterior(x[:12], [0] * 8 + [2] * 4).predict([[12.0], [60.0]])
    assert soon[2] > 0.6 > late[2]


@pytest.mark.trial
def test_shared_shocks_are_no_trend_and_count_in_the_intervals():
    week, client, errors, covers, trends = (
        np.tile(range(16), 60),
        np.arange(60).repeat(16),
        [],
        [],
        [],
    )
    for rng in map(np.random.default_rng, range(4)):
        y = rng.normal(size=16)[week] + rng.normal(size=60)[client] + rng.normal(0, 0.5, len(week))
        table = pd.DataFrame({"client": client, "visit": week, "y": y})
        past, later = table[week < 12], table[week >= 12]
        with pytest.warns(fedmix.FedmixWarning, match="no curves were kept"):
            model = fedmix.fit(past, "y", "client", curves=True, **QUICK)
        posterior = model.posterior(past, "y", "client")
        own = later["client"].map(past.groupby("client")["y"].mean())
        means = posterior.predict(later, "client").numpy()
        errors.append([np.mean((one - later["y"]) ** 2) for one in (means, own)])
        covers.append(later["y"].between(*(v.numpy() for v in posterior.interval(later, "client"))))
        trends.append(float(model.candidates / model.standard_errors))
    assert np.divide(*np.mean(errors, 0)) < 1.2 and np.mean(covers) > 0.8
    assert np.abs(trends).max() < 3 and "share a shock" in str(model)


def shocked(dates, seed=1):
    rng, day = np.random.default_rng(seed), np.tile(range(dates), 12)
    client = np.arange(12).repeat(dates)
    y = 1.5 * rng.normal(size=dates)[day] + rng.normal(size=12)[client]
    return pd.DataFrame({"client": client, "visit": day, "y": y + rng.normal(0, 0.3, len(day))})


@pytest.mark.parametrize("most", [400, 25], ids=["each its own", "several as one"])
def test_many_dates_give_no_false_trend_and_the_next_is_unknown(monkeypatch, most):
    monkeypatch.setattr(calendar, "MOST_DATES", most)
    table = shocked(71)
    past, tomorrow = table[table["visit"] < 70], table[table["visit"] == 70]
    model = fedmix.fit(past, "y", "client", **QUICK)
    lower, upper = model.posterior(past, "y", "client").interval(tomorrow, "client")
    assert abs(float(model.candidates)) < 0.03
    assert float((upper - lower).mean()) == pytest.approx(2 * 1.645 * 1.53, rel=0.25)
    with pytest.warns(fedmix.FedmixWarning, match="fit again with the latest rows.*: 12"):
        model.posterior(table, "y", "client")


@pytest.mark.trial
def test_evaluate_keeps_the_scored_dates_shocks_from_its_fits():
    result = fedmix.evaluate(shocked(24), "y", "client", curves=False, **QUICK)
    assert result["shocks"] == "unseen" and result["results"][-1]["fedmix"]["mse"] > 0.5


@pytest.mark.trial
def test_rows_in_bursts_are_as_good_as_rows_that_share_a_time():
    def twice(table, apart):
        noise = np.random.default_rng(0).normal(0, 0.3, len(table))
        return pd.concat([table, table.assign(visit=table["visit"] + apart, y=table["y"] + noise)])

    old, new = panel("gaussian", 40, 0), panel("gaussian", 400, 9)
    shared, burst = (
        loss(fedmix.fit(twice(old, apart), "y", "client", **QUICK), twice(new, apart))
        for apart in (0, 1e-4)
    )
    assert burst == pytest.approx(shared, rel=0.03)


def test_months_that_are_written_as_digits_get_a_note():
    table = panel("gaussian", 20, 0).eval("visit = visit + 202401")
    with pytest.warns(fedmix.FedmixWarning, match="'visit' is read as a number"):
        fedmix.fit(table, "y", "client", **QUICK)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"visit": lambda t: t["visit"].where(t.index != 5)}, {}, "'visit'.*is no time"),
        ({"visit": ["early", "late"] * 120}, {}, "holds labels"),
        ({"visit": 3}, {}, "visit"),
        ({"visit": np.arange(240) // 24}, {}, "no client has two different times"),
        ({}, {"deviation": False}, "deviation=False"),
        ({}, {"time": "week"}, "week"),
        ({}, {"time": np.arange(240)}, "not its values"),
        ({}, {"epsilon": 1}, "time"),
        ({}, {"method": "paper"}, "time needs method='auto'"),
    ],
)
def test_a_time_that_cannot_be_used_is_refused(change, options, message):
    with pytest.raises(fedmix.FedmixError, match=message) as error:
        fedmix.fit(panel("gaussian", 20, 0).assign(**change), "y", "client", **QUICK | options)
    assert "\n" not in str(error.value)


def test_a_history_needs_its_times(model):
    own = panel("gaussian", 1, 3)
    with pytest.raises(fedmix.FedmixError, match=r"'visit'.*needs each row's time"):
        model.posterior(own.drop(columns="visit"), "y")
    with pytest.raises(fedmix.FedmixError, match="is no time"):
        model.posterior(own.assign(visit=torch.nan), "y")


def test_the_last_rows_target_as_a_column_points_to_time():
    table = panel("gaussian", 30, 0)
    table["before"] = table.groupby("client")["y"].shift()
    with pytest.warns(fedmix.FedmixWarning, match="'before' is the last row's target"):
        fedmix.fit(table.dropna().drop(columns="visit"), "y", "client", groups=1)


def test_evaluate_scores_later_rows_beside_the_last_value(tmp_path):
    table = panel("gaussian", 60, 0)
    result = fedmix.evaluate(
        table.sample(frac=1, random_state=0), "y", "client", curves=False, **QUICK
    )
    y, horizons = table["y"].to_numpy().reshape(60, VISITS), result["horizons"]
    last = np.square(y[:, 6:] - y[:, 5:6]).mean(0)
    assert [row["last"]["mse"] for row in horizons] == pytest.approx(last)
    ours = [row["fedmix"]["mse"] for row in horizons]
    assert (ours < last).all() and 1.5 * ours[0] < ours[-1]
    assert np.mean([row["fedmix"]["cover"] for row in horizons]) == pytest.approx(0.9, abs=0.05)
    assert "90% covers" in str(result) and "not those of forecasts" not in str(result)
    assert len(result.plot(tmp_path / "plot.png").axes) == 3


def test_without_time_evaluate_says_once_that_its_errors_are_no_forecasts():
    with pytest.warns(fedmix.FedmixWarning, match="order each client's rows") as notes:
        result = fedmix.evaluate(panel("gaussian", 16, 0), "y", "client", curves=False, groups=1)
    assert len(notes) == 1 and "not those of forecasts" in str(result)
