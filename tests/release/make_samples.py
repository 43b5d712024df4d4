"""Made tests/samples/a80621a. It runs at commit a80621a: later code must never remake the files.

Copy tests/release into a checkout of that commit, and run `python -m tests.release.make_samples`.
"""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import safetensors.torch

import fedmix
from fedmix.flower import FedMix, InProcessGrid
from tests.release import frozen
from tests.release.frozen import CHECKPOINTS, MODELS

REVEALED, SCORED = 4, 6


def draw(sizes, *, d=3, groups=3, deviation=0.0, outsiders=0.0, table=False, seed=0):
    """A client for each size. The groups depend on `d` and `groups` alone."""
    centres = 2 * np.random.default_rng([d, groups]).normal(size=(groups, 1 + d))
    rng, count = np.random.default_rng(seed), len(sizes)
    client = np.arange(count).repeat(sizes)
    weights = centres[rng.integers(groups, size=count)]
    weights[:, :3] += deviation * rng.normal(size=(count, 3))
    strange = rng.random(count) < outsiders
    weights[strange] = 6 * rng.normal(size=(strange.sum(), 1 + d))
    x = rng.normal(size=(len(client), d)).round(2 if d < 100 else 0)  # to keep the files small
    y = weights[client, 0] + (x * weights[client, 1:]).sum(1) + 0.5 * rng.normal(size=len(x))
    rows = pd.DataFrame(x + 3).round(2).add_prefix("x").assign(client=client, y=y.round(2))
    return with_mixed_columns(rows, rng) if table else rows


def with_mixed_columns(rows, rng):
    """Adds categories, dates, booleans and numbers with a unit, each with gaps."""
    count = len(rows)
    region, days, mass = (rng.integers(top, size=count) for top in (3, 360, 9))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    added = {
        "region": np.array(["east", "north", "west"])[region],
        "day": dates.strftime("%d/%m/%Y"),
        "stamp": pd.Series(rng.permutation(dates)).dt.strftime("%Y-%m-%d"),
        "open": np.where(rng.random(count) < 0.7, "true", "false"),
        "mass": [f"{value} kg" for value in mass],
        "discount": [f"{value}%" for value in rng.integers(30, size=count)],
        "shelf": rng.integers(5, size=count),
    }
    rows["y"] = (rows["y"] + 0.5 * region + days / 360 + 0.1 * mass).round(2)
    return rows.join(pd.DataFrame(added).mask(rng.random((count, len(added))) < 0.04))


def probe(population):
    """Clients with no history, one row, a few, many, a wild target, a wild x, and no group."""
    histories = np.array([0, 1, 4, 24, 6, 6, 8])
    rows = draw(histories + 2, **population, seed=1)
    shown = rows.groupby("client").cumcount() < histories[rows["client"]]
    first = rows.groupby("client").head(1).index
    rows.loc[first[4], "y"] += 500
    rows.loc[first[5], "x0"] += 200
    rows.loc[rows["client"] == 6, "y"] = (40 * rows["x1"] - 90).round(2)
    rows.loc[first[3] - 1, "x1"] -= 200  # a wild row to predict
    if population.get("table"):
        rows.loc[[1, 2], "region"] = "never seen"
        rows.loc[[3, 6], ["x2", "region", "day", "mass"]] = np.nan
    return rows.assign(part=np.where(shown, "history", "asked"))


PLAIN, DEVIATING = {}, {"groups": 2, "deviation": 0.6}
KINDS = {  # the population, its clients' sizes, the form of the input, and the options
    "plain": (PLAIN, [12] * 150, "float64", {"deviation": False}),
    "background": ({"outsiders": 0.1}, [12] * 400, "float64", {"deviation": False}),
    "one-deviating": ({"groups": 1, "deviation": 0.6}, [8] * 150, "float64", {}),
    "several-deviating": (DEVIATING, [10] * 300, "float64", {}),
    "wide-deviating": (DEVIATING | {"d": 36}, [40] * 200, "float64", {"deviation": True}),
    "paper": (PLAIN, [2] * 600 + [24] * 60, "float64", {"method": "paper", "groups": 3}),
    "float32": (PLAIN, [12] * 150, "float32", {}),
    "float32-deviating": (DEVIATING, [10] * 300, "float32", {}),
    "table": (DEVIATING | {"table": True}, [12] * 200, "table", {}),
}

DATA = {  # the population, its clients' sizes, how many new clients, and the form of the input
    "table": (DEVIATING | {"table": True}, [12] * 120, 120, "table"),
    "arrays": (PLAIN, [2] * 300 + [24] * 60, 200, "float64"),
    "deviating": (DEVIATING, [10] * 150, 200, "table"),
    "wide": ({"d": 129, "groups": 1}, [8] * 100, 30, "float64"),  # subspaces are sketched
}
RUNS = {  # the data, the options, and which exchanges of each stage to stop before
    "auto": (
        "deviating",
        {},
        {"survey": [1], "describe": [0], "discover": [0, 1, 2, 3], "refine": [0, -1]}
        | {"screen": [0], "contest": [0, -1], "score": [0], "temper": [0], "polish": [0, -1]}
        | {"select": [0], "finished": [0]},
    ),
    "arrays": ("arrays", {}, {"refine": [1], "screen": [0], "select": [0]}),
    "paper": (
        "arrays",
        {"method": "paper", "groups": 3},
        {"discover": [0, 1, 24, -1], "calibrate": [0, -1]} | {"select": [0], "finished": [0]},
    ),
    "table": ("table", {}, {"describe": [0], "contest": [1], "select": [0]}),
    "start-arrays": ("arrays", {"start": "plain"}, {"describe": [0], "refine": [0]}),
    "start-table": ("table", {"start": "table"}, {"refine": [1]}),
    "wide": ("wide", {"groups": 2}, {"discover": [1]}),
}


class LosesFirstReply(InProcessGrid):
    """Gives each run an incident. Only a repeated survey leaves a checkpoint in that stage."""

    lost = False

    def send_and_receive(self, messages, *, timeout=None):
        replies = super().send_and_receive(messages, timeout=timeout)
        kept, self.lost = replies if self.lost else replies[1:], True
        return kept


def store(rows, path):
    rows.to_csv(path, index=False, float_format="%g", compression={"method": "gzip", "mtime": 0})
    return frozen.read_parts(path)


def make_model(name, population, sizes, form, options):
    model = fedmix.fit(*frozen.arguments(draw(sizes, **population), form), **options)
    model.save(MODELS / f"{name}.fedmix")
    parts = store(probe(population), MODELS / f"{name}.csv.gz")
    safetensors.torch.save_file(frozen.outputs(model, parts, form), MODELS / f"{name}.safetensors")
    return {"form": form, "columns": model.columns, "trace": model.trace}


def make_data(name, population, sizes, newcomers, form):
    rows = draw(sizes + [REVEALED + SCORED] * newcomers, **population, seed=2)
    new = np.where(rows.groupby("client").cumcount() < REVEALED, "history", "asked")
    rows["part"] = np.where(rows["client"] < len(sizes), "training", new)
    return store(rows, CHECKPOINTS / f"{name}.csv.gz"), form


def make_run(name, data, options, stops):
    parts, form = make_data(data, *DATA[data])
    with tempfile.TemporaryDirectory() as folder:
        path, saved = Path(folder, "checkpoint"), [b""]  # by the number of exchanges made
        strategy = FedMix(
            checkpoint=path,
            on_exchange=lambda _: saved.append(path.read_bytes()),
            **frozen.settings(options),
        )
        strategy.start(frozen.federation(parts, form, LosesFirstReply))
    report, files = strategy.report, {}
    assert report["converged"]
    stages = np.array([exchange["stage"] for exchange in report["trace"]] + ["finished"])
    for stage, positions in stops.items():
        for made in np.flatnonzero(stages == stage)[positions].tolist():
            files[f"{name}-{made:02}-{stage}"] = made
            (CHECKPOINTS / f"{name}-{made:02}-{stage}.fedmix").write_bytes(saved[made])
    return {
        **{"data": data, "form": form, "options": options, "checkpoints": files},
        **{"error": frozen.error(strategy.model, parts, form), "report": report},
    }


def main():
    warnings.simplefilter("ignore", fedmix.FedmixWarning)
    for folder, make, cases in (MODELS, make_model, KINDS), (CHECKPOINTS, make_run, RUNS):
        folder.mkdir(parents=True)
        index = {name: make(name, *case) for name, case in cases.items()}
        (folder / "index.json").write_text(json.dumps(index) + "\n")


if __name__ == "__main__":
    main()
