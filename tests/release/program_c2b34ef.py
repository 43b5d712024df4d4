"""A user's program for release c2b34ef: it uses each name, option, flag and key that was new in it.

It must go on working as written. So it checks results, and never how a fit came by them.
Each `use_` function runs by itself, and writes to the current folder.
"""

import io
import json
import multiprocessing
import os
import runpy
import socket
import tomllib
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from sklearn.pipeline import make_pipeline

import fedmix
from fedmix.apps.client import client_app
from fedmix.apps.server import server_app
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.sklearn import FedMixClassifier, FedMixRegressor
from tests.release.program_a80621a import APP, RUN_DEFAULTS, command, flwr_run, simulated

SHOPS, ROWS, NOISE = 48, 12, 0.3
SLOPES = [-1, 1]  # of price, in the two groups
TIERS = ["bronze", "gold", "silver"]
EPSILON, DELTA = 1e4, 1e-5  # the noise takes no seed, so it must be too small to matter
PRIVATE = {"epsilon": EPSILON, "delta": DELTA}
PRIVATE_FLAGS = f"--epsilon {EPSILON} --delta {DELTA}"
QUICK = {"groups": 2, "deviation": False}
NEW_DEFAULTS = {
    **{"family": "", "attributes": "", "curves": False, "secure": False},
    **{"epsilon": 0.0, "delta": 1e-6, "exposure": "", "sample-weight": ""},
}


def shops(*names, seed=0, count=SHOPS):
    """Shop, price and the named columns. Each target rises with price in town, and falls elsewhere.

    `visits` are counted over `hours`, `mean` is a mean of `days` sales, and `bent` adds a curve.
    """
    rng = np.random.default_rng(seed)
    shop = np.arange(count).repeat(ROWS)
    price, noise = rng.uniform(-2, 2, len(shop)), NOISE * rng.normal(size=len(shop))
    hours, days = rng.choice([1, 4], len(shop)), rng.choice([1, 16], len(shop))
    line = np.take(SLOPES, shop % 2) * price
    logits = np.outer(line, [0, 3, -3]) + rng.gumbel(size=(len(shop), 3))
    columns = {
        **{"shop": shop, "price": price, "town": shop % 2, "hours": hours, "days": days},
        **{"sales": line + noise, "mean": line + noise / days**0.5},
        **{"bent": line + price**2 + noise, "visits": rng.poisson(hours * np.exp(1 + line))},
        **{"tier": np.take(TIERS, logits.argmax(1)), "sold": 1 * (logits[:, 1] > logits[:, 0])},
    }
    return pd.DataFrame(columns)[["shop", "price", *names]].round(3)


def assert_finds_the_groups(model):
    slopes = model.candidates[:, 0]  # price comes first
    assert all((slopes - slope).abs().min() < 0.15 for slope in SLOPES), slopes


def assert_predicts(predictions, y):
    assert np.mean((np.asarray(predictions) - np.asarray(y)) ** 2) < 2 * NOISE**2


def assert_counts(predictions, y):
    """A Poisson count's variance is its mean."""
    predictions = np.asarray(predictions)
    assert np.mean((np.asarray(y) - predictions) ** 2 / predictions) < 1.5


def assert_spent(privacy):
    assert 0 < privacy["epsilon"] <= EPSILON and DELTA / 2 < privacy["delta"] <= DELTA


def assert_weighted(model):
    """Unweighted, the noise of `mean` would be 0.73 of that of one day."""
    assert model.noise.tolist() == pytest.approx([NOISE] * len(model.noise), rel=0.2)


def use_classes():
    table, later = shops("tier"), shops("tier", seed=1)
    model = fedmix.fit(table, "tier", "shop", **QUICK)
    groups = len(model.shares)
    assert model.classes == TIERS and model.privacy is None and not model.noise.any()
    assert model.candidates.shape == model.spreads.shape == (groups, 3, 1)
    assert model.intercepts.shape == (groups, 3) and model(later).shape == (len(later), 3)
    posterior = model.posterior(table, "tier", "shop")
    assert posterior.weights.shape == (SHOPS, 3, 1) and posterior.intercepts.shape == (SHOPS, 3)
    chances = posterior.predict(later, "shop").numpy()
    assert np.allclose(chances.sum(1), 1)
    assert np.mean(np.take(TIERS, chances.argmax(1)) == later["tier"]) > 0.75
    logits = model.personalise(table[:ROWS], "tier")(model.encode(pd.DataFrame({"price": [-2, 2]})))
    assert np.take(TIERS, logits.argmax(1)).tolist() == ["gold", "silver"]

    table = shops("sold")
    x, y, clients = table[["price"]].to_numpy(), table["sold"].to_numpy(), table["shop"].to_numpy()
    model = fedmix.fit(x, y, clients, family="classes", **QUICK)
    assert model.classes == [0, 1] and model.candidates.shape == (len(model.shares), 1)
    assert np.mean(model.posterior(x, y, clients).predict(x, clients).numpy().argmax(1) == y) > 0.8


def use_counts():
    table, later = shops("hours", "visits"), shops("hours", "visits", seed=1)
    x, y, clients, hours = (table[c].to_numpy() for c in (["price"], "visits", "shop", "hours"))
    model = fedmix.fit(x, y, clients, family="count", exposure=hours, **QUICK)
    assert_finds_the_groups(model)
    assert model.classes is None
    torch.testing.assert_close(model(x, exposure=2 * hours), 2 * model(x, exposure=hours))
    head = model.personalise(x[:ROWS], y[:ROWS], exposure=hours[:ROWS])
    assert [head.weight.item(), head.bias.item()] == pytest.approx([SLOPES[0], 1], abs=0.2)
    posterior = model.posterior(x, y, clients, exposure=hours)
    x, y, hours = (later[names].to_numpy() for names in (["price"], "visits", "hours"))
    assert_counts(posterior.predict(x, clients, exposure=hours), y)
    lower, upper = (end.numpy() for end in posterior.interval(x, clients, exposure=hours))
    assert np.mean((lower <= y) & (y <= upper)) > 0.85 and not (upper % 1).any()


def use_weights():
    table = shops("days", "mean")
    x, y, clients, days = (table[c].to_numpy() for c in (["price"], "mean", "shop", "days"))
    model = fedmix.fit(x, y, clients, family="gaussian", sample_weight=days, **QUICK)
    assert_finds_the_groups(model)
    assert_weighted(model)
    head = model.personalise(x[:ROWS], y[:ROWS], sample_weight=days[:ROWS])
    assert head.weight.item() == pytest.approx(SLOPES[0], abs=0.1)
    posterior = model.posterior(x, y, clients, sample_weight=days)
    lower, upper = posterior.interval(x, clients, sample_weight=days)
    widths = (upper - lower).numpy()
    assert widths[days == 1].mean() / widths[days == 16].mean() == pytest.approx(4, rel=0.2)

    expected = (days * x[:, 0] ** 2).sum() ** -0.5 * NOISE * 2**0.5  # a group has half the rows
    assert model.standard_errors.shape == model.candidates.shape
    assert model.standard_errors[:, 0].tolist() == pytest.approx([expected] * 2, rel=0.5)
    frame = posterior.to_frame()
    assert frame["client"].tolist() == list(range(SHOPS)) and frame["fits"].all()
    assert set(frame["group"]) == {1, 2} and frame["probability"].min() > 0.9
    assert np.allclose(frame["slope of x0"], SLOPES * (SHOPS // 2), atol=0.1)
    assert np.allclose(frame["intercept"], 0, atol=0.1)


def use_curves_and_attributes():
    table, later = shops("town", "bent"), shops("town", "bent", seed=1)
    model = fedmix.fit(table, "bent", "shop", curves=True, attributes=["town"], **QUICK)
    assert_predicts(model(later)[:, 0], later["bent"])  # with no history
    head = model.personalise(table[:ROWS], "bent")
    assert_predicts(head(model.encode(later[:ROWS])).detach()[:, 0], later["bent"][:ROWS])
    assert model.plot(path="model.svg").axes and "<svg" in Path("model.svg").read_text()
    model.save("model.fedmix")
    assert "town" in str(model) and command("show model.fedmix").strip() == str(model).strip()


def use_privacy():
    table = shops("sales", count=4 * SHOPS)
    secure = fedmix.fit(table, "sales", "shop", secure=True, nodes=2, **QUICK)
    assert_finds_the_groups(secure)
    private = fedmix.fit(table, "sales", "shop", **PRIVATE, max_exchanges=30)
    assert_spent(private.privacy)
    assert_predicts(
        private.posterior(table, "sales", "shop").predict(table, "shop"), table["sales"]
    )
    with pytest.warns(fedmix.FedmixWarning):
        assert private.standard_errors is None


def use_evaluate():
    brief = {"curves": False, "max_exchanges": 12, "seed": 1, **QUICK}
    table = shops("hours", "days", "visits").assign(days=1)
    measures = {"exposure": "hours", "sample_weight": "days"}
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):  # cut short
        result = fedmix.evaluate(table, "visits", "shop", family="count", **measures, **brief)
        classes = fedmix.evaluate(shops("sold"), "sold", "shop", family="classes", **brief)
    assert (result["family"], result["loss"]) == ("count", "deviance")
    assert (result["clients"], result["scored_rows"]) == (SHOPS, SHOPS * ROWS // 2)
    last = result["results"][-1]
    assert last["local"] is last["curves"] is last["gain_from_curves"] is None
    ours, simple, gain = (last[k] for k in ("fedmix", "intercept", "gain_over_intercept"))
    assert ours["deviance"] < 2 < simple["deviance"] and gain["se"] > 0
    assert gain["deviance"] == pytest.approx(simple["deviance"] - ours["deviance"])
    assert "pooled" in str(result) and result.plot(path="errors.svg").axes
    assert "<svg" in Path("errors.svg").read_text()
    ours = classes["results"][-1]["fedmix"]
    assert ours["log_loss"] < 0.5 and ours["accuracy"] > 0.75 and ours["calibration_error"] < 0.15


def use_sklearn():
    options = {"method": "auto", "groups": 2, "deviation": False, "max_exchanges": 60, "seed": 1}
    table = shops("town", "bent")
    x, y = table.drop(columns="bent"), table["bent"]
    regressor = FedMixRegressor(client_column="shop", attributes=["town"], curves=True, **options)
    assert_predicts(regressor.fit(x, y, sample_weight=np.ones(len(y))).predict(x), y)
    assert isinstance(regressor.model_, fedmix.Model)
    assert len(regressor.posterior_.clients) == SHOPS

    table, ones = shops("visits", "hours", "tier"), np.ones(SHOPS * ROWS)
    x, y, clients = table[["price"]], table["tier"], table["shop"]
    unused = {"client_column": None, "attributes": None, "curves": False}
    classifier = FedMixClassifier(**unused, **options)
    classifier.fit(x, y, clients=clients, sample_weight=ones)
    assert classifier.classes_.tolist() == TIERS
    likeliest = classifier.classes_[classifier.predict_proba(x, clients=clients).argmax(1)]
    assert (classifier.predict(x, clients=clients) == likeliest).all()
    score = classifier.score(x, y, sample_weight=ones, clients=clients)
    assert score == pytest.approx(np.mean(likeliest == y)) and score > 0.75

    x, y = x.assign(hours=np.log(table["hours"])), table["visits"]
    counter = FedMixRegressor(family="count", **options)
    with sklearn.config_context(enable_metadata_routing=True):
        assert make_pipeline(counter).fit(x, y, clients=clients).score(x, y, clients=clients) > 0.8
    assert_counts(counter.predict(x, clients=clients), y)
    assert counter.score(x, y, sample_weight=ones, clients=clients) > 0.8


def counting(calls):
    """A Flower mod."""

    def mod(message, context, call_next):
        calls.append(context.node_id)
        return call_next(message, context)

    return mod


def use_flower():
    table, calls = shops("town", "hours", "visits"), []

    def load(context):
        own = table[table["shop"] // (SHOPS // 2) == context.node_config["part"]]
        rows = {"x": own[["price", "town"]], "y": own["visits"], "clients": own["shop"]}
        return rows | {"exposure": own["hours"], "sample_weight": np.ones(len(own))}

    grid = InProcessGrid(make_client_app(load, mods=[counting(calls)]), [{"part": 0}, {"part": 1}])
    strategy = FedMix(family="count", attributes=["town"], curves=False, secure=True, **QUICK)
    strategy.start(grid)
    assert_finds_the_groups(strategy.model)
    assert set(calls) == set(grid.get_node_ids()) and strategy.report["privacy"] is None
    comparison = json.loads(json.dumps(strategy.report))["comparison"]
    assert all(one.keys() >= {"model", "groups", "chosen", "mse", "se"} for one in comparison)
    (chosen,) = (one for one in comparison if one["chosen"])
    assert chosen["mse"] < 2 < max(one["mse"] for one in comparison)

    paused = FedMix(family="count", **PRIVATE)
    paused.start(grid, num_rounds=3)
    assert_spent(paused.report["privacy"])


def use_commands():
    assert command("--version").split()[0] == "fedmix" and "--secure" in command("fit -h")
    shops("town", "hours", "days", "visits", "mean", "bent", "tier").to_csv("a.csv", index=False)
    fit = "fit a.csv --client shop --groups 2 --out model.fedmix --features price"
    predict = "predict model.fedmix a.csv --history a.csv"

    command(f"{fit} --target visits --family count --exposure hours --no-deviation")
    assert not fedmix.load("model.fedmix").spreads.any()
    command(f"{predict} --out out.parquet")
    out = pd.read_parquet("out.parquet")
    assert_counts(out["prediction"], out["visits"])

    command(f"{fit} --target mean --sample-weight days --deviation --secure --nodes 2")
    assert fedmix.load("model.fedmix").spreads.any()
    command(f"{predict} --interval 0.9 --out out.tsv.gz")
    out = pd.read_csv("out.tsv.gz", sep="\t")
    widths = (out["upper"] - out["lower"]).groupby(out["days"]).mean()
    assert widths[1] > 3 * widths[16]

    command(f"{fit},town --target bent --curves --attributes town --no-deviation")
    command("predict model.fedmix a.csv --out out.feather")
    out = pd.read_feather("out.feather")
    assert_predicts(out["prediction"], out["bent"])

    command(f"{fit} --target tier {PRIVATE_FLAGS} --max-exchanges 30 --no-deviation")
    assert_spent(fedmix.load("model.fedmix").privacy)
    out = pd.read_csv(io.StringIO(command(predict)))
    chances = out[[f"probability_{tier}" for tier in TIERS]].to_numpy()
    assert (np.take(TIERS, chances.argmax(1)) == out["prediction"]).all()


def use_evaluate_command():
    def last_result(table, flags):
        table.query("town == 1").to_csv("a.csv", index=False)  # one group, which is quick
        line = f"evaluate a.csv --client shop --groups 1 --json {flags}"
        return json.loads(command(line))["results"][-1]

    last = last_result(
        shops("town", "bent"), "--target bent --curves --attributes town --deviation"
    )
    assert last["fedmix"]["mse"] < 2 * NOISE**2 < last["pooled"]["mse"]
    last = last_result(
        shops("town", "visits", "hours", count=4 * SHOPS).assign(ones=1),
        "--target visits --family count --exposure hours --sample-weight ones --exclude town "
        f"--no-deviation --no-curves {PRIVATE_FLAGS} --plot errors.svg",
    )
    assert last["fedmix"]["deviance"] < 2 and "<svg" in Path("errors.svg").read_text()


def use_app():
    command("app federation")
    app = tomllib.loads(Path("federation/pyproject.toml").read_text())["tool"]["flwr"]["app"]
    assert (RUN_DEFAULTS | NEW_DEFAULTS).items() <= app["config"].items()
    assert NEW_DEFAULTS.items() <= APP["config"].items()
    assert "/v1/fleet/" in Path("federation/nginx.conf").read_text()
    for component, kind in ("serverapp", ServerApp), ("clientapp", ClientApp):
        module, name = app["components"][component].split(":")
        assert isinstance(runpy.run_path(f"federation/{module}.py")[name], kind)

    assert isinstance(server_app(), ServerApp)
    shops("sales").to_csv("a.csv", index=False)
    node, calls = {"data": "a.csv", "output": "node", "client": "shop", "target": "sales"}, []
    strategy = FedMix(**QUICK)
    strategy.start(InProcessGrid(client_app(mods=[counting(calls)]), [node]))
    assert_finds_the_groups(fedmix.load("node/model.fedmix"))
    assert len(calls) >= len(strategy.report["trace"])


def use_worker():
    """It calls at the port. This socket stands where the SuperNode would."""
    if not hasattr(os, "fork"):
        pytest.skip("the worker forks")
    with socket.create_server(("127.0.0.1", 0)) as supernode:
        line = f"worker --port {supernode.getsockname()[1]}"
        worker = multiprocessing.get_context("fork").Process(target=command, args=[line])
        with (
            patch.dict(os.environ, no_proxy="127.0.0.1"),
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),  # of the fork
        ):
            worker.start()
        try:
            supernode.settimeout(120)
            with supernode.accept()[0] as call:
                assert call.recv(1)
        finally:
            worker.kill()
            worker.join()


def use_run_config():
    shops("town", "days", "bent").assign(days=1).to_csv("a.csv", index=False)
    common = {"table": "a.csv", "client": "shop", "groups": 2, "deviation": "never"}
    options = {"sample_weight": "days", "attributes": "town", "curves": True}
    model, _ = flwr_run(simulated(2), **common, target="bent", **options)
    later = shops("town", "bent", seed=1)
    assert model.columns == ["price", "town"]
    assert_predicts(model(later)[:, 0], later["bent"])

    shops("hours", "visits").to_csv("a.csv", index=False)
    model, _ = flwr_run(simulated(2), **common, target="visits", family="count", exposure="hours")
    assert model.columns == ["price"]
    assert_finds_the_groups(model)


def use_node_config():
    table = shops("hours", "days", "visits", count=4 * SHOPS).assign(days=1)
    columns = {"client": "shop", "target": "visits", "exposure": "hours", "sample-weight": "days"}
    guards = {"secure": True, "secure-min-nodes": 2, **PRIVATE}
    nodes = [{"data": f"{name}.csv", "output": name} | columns | guards for name in "ab"]
    for node, rows in zip(nodes, np.split(table.index, 2), strict=True):
        table.loc[rows].to_csv(node["data"], index=False)
    run = {"family": "count", "groups": 1, "max_exchanges": 30, "min_nodes": 2}
    for lax in {"secure": True}, PRIVATE:
        with pytest.raises(fedmix.FedmixError):
            flwr_run(nodes, **run, **lax, output=f"without-{len(lax)}")
    model, report = flwr_run(nodes, **run, secure=True, **PRIVATE)
    assert model.columns == ["price"] and report["privacy"] == model.privacy
    assert_spent(model.privacy)
    personal = pd.read_csv("a/personal.csv")
    assert np.mean(np.sign(personal["slope of price"]) == SLOPES * SHOPS) > 0.95
