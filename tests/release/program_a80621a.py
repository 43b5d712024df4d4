"""A user's program for release a80621a: it uses every public name, option, flag and config key.

It must go on working as written. So it checks results, and never how a fit came by them.
Each `use_` function runs by itself, and writes to the current folder.
"""

import io
import json
import pkgutil
import sys
import tomllib
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from flwr.app import Context, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

import fedmix
from fedmix.flower import FedMix, InProcessGrid, make_client_app

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
APP = PROJECT["tool"]["flwr"]["app"]
SHOPS, ROWS, NOISE = 60, 16, 0.3
SLOPES = [-3, 3]  # of price, in the two groups
RULES = "posterior", "best", "tournament"
RUN_DEFAULTS = {
    **{"output": "output/run", "method": "auto", "groups": 0, "seed": 0, "max-exchanges": 100},
    **{"deviation": "auto", "start": "", "min-nodes": 1, "fraction": 1.0, "quorum": 0.5},
    **{"timeout": 600.0, "client": "client", "target": "y", "features": "", "exclude": ""},
    **{"categorical": "", "table": "", "scenario": "scarce"},
}


def shops(seed=0):
    """Sales are 10 ± 3·price, plus 2 in zone 7. The day and the tax play no part."""
    rng = np.random.default_rng(seed)
    shop = np.arange(SHOPS).repeat(ROWS)
    price, tax, noise = rng.normal(size=(3, len(shop)))
    zone, day = rng.choice([1, 7], len(shop)), rng.integers(1, 13, len(shop))
    sales = 10 + np.take(SLOPES, shop % 2) * price + 2 * (zone == 7) + NOISE * noise
    columns = {"shop": shop, "price": price, "zone": zone, "tax": tax, "sales": sales}
    return pd.DataFrame(columns).round(3).assign(day=[f"{number:02}/03/2024" for number in day])


def arrays(seed=0):
    table = shops(seed)
    return tuple(table[names].to_numpy(copy=True) for names in (["price", "zone"], "sales", "shop"))


def write_files():
    """This week and the next, as plain CSV and as files that need the reading options."""
    for name, table in ("shops", shops()), ("next", shops(1)):
        table.drop(columns="day").to_csv(f"{name}.csv", index=False)
        russian = table.rename(columns={"tax": "налог"})
        russian.to_csv(f"{name}.tsv", sep="\t", decimal=",", encoding="cp1251", index=False)
        with pd.ExcelWriter(f"{name}.xlsx") as book:
            table[["tax"]][:3].to_excel(book, sheet_name="notes", index=False)
            table.to_excel(book, sheet_name="data", index=False)


def assert_finds_the_groups(model):
    slopes = model.candidates[:, 0]  # price comes first
    assert all((slopes - slope).abs().min() < 0.2 for slope in SLOPES), slopes


def assert_predicts(predictions, y):
    assert np.mean((np.asarray(predictions) - np.asarray(y)) ** 2) < 2 * NOISE**2


def use_model():
    x, y, clients = arrays()
    model = fedmix.fit(x, y, clients)
    assert isinstance(model, fedmix.Model) and isinstance(model, torch.nn.Module)
    assert_finds_the_groups(model)
    assert model.columns == ["x0", "x1"]
    assert model.candidates.shape == model.spreads.shape == (2, 2)
    assert model.intercepts.tolist() == pytest.approx([10 - 1 / 3] * 2, abs=0.2)
    assert model.shares.tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    assert model.noise.tolist() == pytest.approx([NOISE] * 2, rel=0.25)
    assert model(x).shape == (len(x), 1) and model(x).mean() == pytest.approx(y.mean(), abs=0.5)
    for exchange in model.trace:
        assert isinstance(exchange["stage"], str) and exchange["nodes"] == 1
        assert exchange["bytes"] > 0 and exchange["seconds"] > 0
    assert {type(exchange["objective"]) for exchange in model.trace} == {float, type(None)}

    new_x, new_y, _ = arrays(1)
    for rule in RULES:
        head = model.personalise(x[:ROWS], y[:ROWS], rule=rule)
        assert isinstance(head, torch.nn.Linear)
        assert_predicts(head(model.encode(new_x[:ROWS])).detach()[:, 0], new_y[:ROWS])
        posterior = model.posterior(x, y, clients=clients, rule=rule)
        assert_predicts(posterior.predict(new_x, clients=clients), new_y)
    assert isinstance(posterior, fedmix.Posterior)
    assert list(posterior.clients) == list(range(SHOPS)) and posterior.fits.all()
    assert posterior.weights[:, 0].tolist() == pytest.approx(SLOPES * (SHOPS // 2), abs=0.2)
    assert posterior.intercepts.shape == (SHOPS,) and posterior.probabilities.shape == (SHOPS, 2)
    torch.testing.assert_close(posterior.predict(x[:1], ["a stranger"]), model(x[:1])[0])
    for options, cover in ({}, 0.9), ({"level": 0.5}, 0.5):
        lower, upper = (end.numpy() for end in posterior.interval(new_x, clients, **options))
        assert np.mean((lower < new_y) & (new_y < upper)) == pytest.approx(cover, abs=0.1)
    assert_predicts(model.posterior(x[:ROWS], y[:ROWS]).predict(new_x[:ROWS]), new_y[:ROWS])

    model.save("model.fedmix")
    torch.testing.assert_close(fedmix.load("model.fedmix")(x), model(x))
    with pytest.warns(fedmix.FedmixWarning, match="no group fits"):
        model.personalise(x[:ROWS], 40 * x[:ROWS, 0])
    with pytest.raises(fedmix.FedmixError):
        fedmix.load("absent.fedmix")
    assert issubclass(fedmix.FedmixError, ValueError)


def use_options():
    x, y, clients = arrays()
    table = shops().drop(columns="day")
    first = fedmix.fit(table, "sales", "shop", groups=4, seed=1, nodes=2, progress=False)
    assert first.columns == ["price", "zone", "tax"] and first.trace[-1]["nodes"] == 2
    assert_predicts(first.posterior(table, "sales", "shop").predict(table, "shop"), y)
    assert_finds_the_groups(fedmix.fit(table, "sales", "shop", start=first, progress=True))
    single = fedmix.fit(*map(torch.tensor, (x.astype("float32"), y, clients)), deviation=False)
    assert single.candidates.dtype == torch.float32 and not single.spreads.any()
    for options in (
        {"method": "auto", "deviation": True, "max_exchanges": 60},
        {"discovery": False, "deviation": None},
        {"nodes": 2, "min_batches": 5},
        {"steps": 2, "medium": 8, "symmetrise": True, "max_norm": 5.0},
        {"method": "paper", "groups": 2, "anchors": [0, 1]},
    ):
        assert_finds_the_groups(fedmix.fit(x, y, clients, **options))
    # Two steps, each on data of its own, only set off towards the groups.
    rough = fedmix.fit(x, y, clients, method="paper", anchors=[0, 1], steps=2, disjoint=True)
    assert rough.candidates[:, 0].min() < -1 < 1 < rough.candidates[:, 0].max()


def assert_reports(report, *, method="auto", seed=0, nodes=2):
    assert (report["method"], report["seed"], report["nodes"]) == (method, seed, nodes)
    assert report["finished"] and report["converged"] and report["trace"]
    metrics = report["metrics"]
    assert (metrics["clients"], metrics["rows"]) == (SHOPS, SHOPS * ROWS)
    assert metrics["training_mse"] == pytest.approx(NOISE**2, rel=0.3)
    assert metrics["unfit_clients"] == 0


def use_flower():
    table, kept, heard = shops().drop(columns="day"), {}, []
    table.loc[0, "tax"] = np.nan

    def load(context):
        if context.node_config["part"] == 2:
            raise OSError("this node has lost its data")
        return table[table["shop"] // (SHOPS // 2) == context.node_config["part"]], "sales", "shop"

    def keep(context, model, posterior):
        assert_finds_the_groups(model)
        kept[context.node_config["part"]] = len(posterior.clients)

    app = make_client_app(load=load, on_model=keep, min_batches=2)
    grid = InProcessGrid(app=app, node_configs=[{"part": part} for part in range(3)])
    options = {"min_nodes": 3, "fraction": 1.0, "quorum": 0.5, "checkpoint": "checkpoint.fedmix"}
    paused = FedMix(**options, on_exchange=heard.append, seed=3)
    paused.start(grid, num_rounds=3, timeout=60)
    assert paused.report["trace"] == heard and len(heard) == 3 and not paused.report["finished"]

    strategy = FedMix(**options, seed=3)
    result = strategy.start(grid, evaluate_fn=lambda *_: MetricRecord({"called": 1}))
    assert [record["called"] for record in result.evaluate_metrics_serverapp.values()] == [1]
    assert result.arrays.keys() == strategy.model.state_dict().keys()
    assert_finds_the_groups(strategy.model)
    assert kept == {0: SHOPS // 2, 1: SHOPS // 2}
    report = json.loads(json.dumps(strategy.report))
    assert_reports(report, seed=3, nodes=3)
    assert report["trace"][:3] == heard and "tax" in " ".join(report["notes"])
    incident = report["incidents"][0]
    assert incident["exchange"] == 1 and incident["node"] in grid.get_node_ids()
    assert "OSError" in incident["cause"]


def command(line):
    """What `fedmix LINE` prints. It must succeed."""
    main = pkgutil.resolve_name(PROJECT["project"]["scripts"]["fedmix"])
    out = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with patch.object(sys, "argv", ["fedmix", *line.split()]), redirect_stdout(out):
        try:
            main()
        except SystemExit as stopped:
            assert not stopped.code, stopped.code
    return out.buffer.getvalue().decode()


ROLES = "--client shop --target sales"
TEXT, SHEET = "--encoding cp1251 --decimal , --day-first", "--sheet data --month-first"


def use_fit_predict_and_show():
    write_files()
    assert all(name in command("--help") for name in ("demo", "fit", "predict", "evaluate", "show"))
    assert "--client" in command("fit --help")
    tuning = "--method auto --groups 4 --seed 1 --nodes 2 --max-exchanges 80"
    command(f"fit shops.tsv {ROLES} --out text.fedmix {tuning} --categorical zone {TEXT}")
    command(f"fit shops.xlsx {ROLES} --out sheet.fedmix --exclude tax {SHEET}")
    for start in "", "--start model.fedmix":
        command(f"fit shops.csv {ROLES} --out model.fedmix --features price,zone {start}")
    for name, columns in {
        "text": ["price", "zone=7", "налог", "day (days)"],
        "sheet": ["price", "zone", "day (days)"],
        "model": ["price", "zone"],
    }.items():
        assert fedmix.load(f"{name}.fedmix").columns == columns
        assert_finds_the_groups(fedmix.load(f"{name}.fedmix"))

    y = shops(1)["sales"]
    for line in (
        f"text.fedmix next.tsv --history shops.tsv --rule best {TEXT}",
        f"sheet.fedmix next.xlsx --history shops.xlsx --rule tournament {SHEET}",
    ):
        printed = pd.read_csv(io.StringIO(command(f"predict {line}")), dtype=str)
        assert_predicts(printed["prediction"].str.replace(",", ".").astype(float), y)
    extras = "--rule posterior --interval 0.9 --probabilities"
    command(f"predict model.fedmix next.csv --history shops.csv --out out.csv {extras}")
    out = pd.read_csv("out.csv")
    assert_predicts(out["prediction"], y)
    assert y.between(out["lower"], out["upper"]).mean() == pytest.approx(0.9, abs=0.07)
    assert np.allclose(out[["group_1", "group_2", "no_group"]].sum(axis=1), 1, atol=1e-4)
    strangers = pd.read_csv(io.StringIO(command("predict model.fedmix next.csv")))
    assert np.allclose(strangers["prediction"], fedmix.load("model.fedmix")(shops(1))[:, 0])

    shown = command("show model.fedmix --plot groups.svg")
    assert all(word in shown for word in ("group 2", "share", "noise", "price"))
    assert "<svg" in Path("groups.svg").read_text()


def use_evaluate():
    write_files()
    tuning = "--method auto --groups 2 --seed 1"
    result = json.loads(
        command(f"evaluate shops.tsv {ROLES} --json {tuning} --exclude налог {TEXT}")
    )
    assert (result["clients"], result["scored_rows"]) == (SHOPS, SHOPS * ROWS // 2)
    assert [row["revealed"] for row in result["results"]] == [0, 1, 2, 4, 8]
    first, *_, last = result["results"]
    assert first["local"] is None
    ours, pooled, local, gain = (last[key]["mse"] for key in ("fedmix", "pooled", "local", "gain"))
    assert ours < 2 * NOISE**2 and ours < local < pooled and gain == pytest.approx(pooled - ours)
    assert all(last[key]["se"] > 0 for key in ("fedmix", "pooled", "local", "gain"))
    columns = "--features price --features zone --categorical zone"
    assert "Personalising helps" in command(f"evaluate shops.xlsx {ROLES} {columns} {SHEET}")


def use_demo():
    lines = map(str.split, command("demo --method auto --seed 1").splitlines())
    errors = dict(words for words in lines if len(words) == 2)
    assert float(errors["fedmix"]) < float(errors["pooled"]) / 2


def flwr_run(node_configs, **overrides):
    """As `flwr run .` does, but in this process. Gives the model and the report."""
    overrides = {key.replace("_", "-"): value for key, value in overrides.items()}
    assert overrides.keys() <= APP["config"].keys()  # Flower refuses others
    config = APP["config"] | overrides
    server, client = (
        pkgutil.resolve_name(APP["components"][name]) for name in ("serverapp", "clientapp")
    )

    class Configured(ClientApp):
        def __call__(self, message, context):
            ids = context.run_id, context.node_id
            return client(message, Context(*ids, context.node_config, context.state, config))

    server(InProcessGrid(Configured(), node_configs), Context(0, 0, {}, RecordDict(), config))
    output = Path(config["output"])
    return fedmix.load(output / "model.fedmix"), json.loads((output / "report.json").read_text())


def simulated(count):
    return [{"partition-id": part, "num-partitions": count} for part in range(count)]


def use_deployment():
    assert RUN_DEFAULTS.items() <= APP["config"].items()
    table = shops().rename(columns={"tax": "налог"})
    east, west = np.split(np.arange(len(table)), 2)
    table.iloc[east].to_csv("east.tsv", sep="\t", decimal=",", encoding="cp1251", index=False)
    with pd.ExcelWriter("west.xlsx") as book:
        table[["price"]][:3].to_excel(book, sheet_name="notes", index=False)
        table.iloc[west].to_excel(book, sheet_name="data", index=False)
    shared = {"client": "shop", "target": "sales", "categorical": "zone", "day-first": True}
    east_node = {"data": "east.tsv", "output": "east", "encoding": "cp1251", "decimal": ","}
    west_node = {"data": "west.xlsx", "output": "west", "sheet": "data", "min-batches": 2}
    nodes = [
        shared | east_node | {"features": "price,zone,day"},
        shared | west_node | {"exclude": "налог"},
    ]
    model, report = flwr_run(nodes, min_nodes=2, quorum=1.0, timeout=60.0, deviation="always")
    assert model.columns == ["price", "zone=7", "day (days)"]
    assert_reports(report)
    for node in "east", "west":
        torch.testing.assert_close(fedmix.load(f"{node}/model.fedmix").candidates, model.candidates)
        personal = pd.read_csv(f"{node}/personal.csv")
        assert len(personal) == SHOPS // 2 and personal["fits"].all()
        assert set(personal["group"]) == {1, 2} and personal["probability"].min() > 0.9
        assert np.allclose(personal["slope of price"], SLOPES * (SHOPS // 4), atol=0.3)
        assert personal["intercept"].notna().all()


def use_simulation():
    shops().to_csv("shops.csv", index=False)
    roles = {"table": "shops.csv", "client": "shop", "target": "sales", "categorical": "zone"}
    model, report = flwr_run(
        simulated(2), **roles, exclude="tax,day", output="first", method="paper", groups=2, seed=1
    )
    assert_reports(report, method="paper", seed=1)
    assert model.columns == ["price", "zone=7"] and Path("first/node-1/personal.csv").exists()
    refit = {"start": "first/model.fedmix", "deviation": "never", "fraction": 0.75}
    model, report = flwr_run(simulated(4), **roles, **refit, features="price,zone")
    assert_reports(report, nodes=4)
    assert min(exchange["nodes"] for exchange in report["trace"]) == 3 and not model.spreads.any()

    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):  # cut short
        model, report = flwr_run(simulated(1), scenario="scarce", max_exchanges=12)
    assert len(model.columns) == 100 and len(report["trace"]) <= 12
