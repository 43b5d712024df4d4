"""Draws data, and writes the samples of whichever release is imported."""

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

REVEALED, SCORED = 4, 6


def draw(sizes, *, d=3, groups=3, deviation=0.0, outsiders=0.0, table=False, seed=0, **target):
    """A client for each size. The groups depend on `d` and `groups` alone."""
    centres = 2 * np.random.default_rng([d, groups]).normal(size=(groups, 1 + d))
    rng, count = np.random.default_rng(seed), len(sizes)
    client = np.arange(count).repeat(sizes)
    group = rng.integers(groups, size=count)
    weights = centres[group]
    weights[:, :3] += np.array(deviation) * rng.normal(size=(count, 3))
    strange = rng.random(count) < outsiders
    weights[strange] = 6 * rng.normal(size=(strange.sum(), 1 + d))
    x = rng.normal(size=(len(client), d)).round(2 if d < 100 else 0)  # to keep the files small
    line = weights[client, 0] + (x * weights[client, 1:]).sum(1)
    rows = pd.DataFrame(x + 3).round(2).add_prefix("x").assign(client=client)
    rows = with_target(rows, line, group, rng, **target)
    return with_mixed_columns(rows, rng) if table else rows


def with_target(
    rows, line, group, rng, *, labels=(), exposure="", weight="", bent=False, age=False, fan=0
):
    """Adds y: a class if there are `labels`, and a count if the `exposure` column is named.

    `age` hints at the client's group. `fan` widens the noise where x0 is far out.
    """
    count = len(rows)
    if age:
        rows["age"] = (40 + 10 * group + rng.integers(-8, 9, len(group)))[rows["client"]]
    if bent:
        line = line + 2 * np.abs(rows["x0"].to_numpy() - 3)
    if weight:
        rows[weight] = rng.integers(1, 5, count)
    if labels:
        logits = np.outer(line, np.linspace(-1, 1, len(labels)))
        return rows.assign(y=np.take(labels, (logits + rng.gumbel(size=logits.shape)).argmax(1)))
    if exposure:
        rows[exposure] = rng.integers(1, 5, count)
        rates = np.exp(1 + line / 4) * rng.gamma(20, 1 / 20, count)
        return rows.assign(y=rng.poisson(rows[exposure] * rates))
    noise = rng.normal(size=count) * (1 + fan * (rows["x0"] - 3) ** 2)
    return rows.assign(y=(line + 0.5 * noise / rows.get(weight, 1) ** 0.5).round(2))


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
    if rows["y"].dtype.kind == "f":
        rows["y"] = (rows["y"] + 0.5 * region + days / 360 + 0.1 * mass).round(2)
    return rows.join(pd.DataFrame(added).mask(rng.random((count, len(added))) < 0.04))


def probe(population):
    """Clients with no history, one row, a few, many, a wild target, a wild x, and no group."""
    histories = np.array([0, 1, 4, 24, 6, 6, 8])
    rows = draw(histories + 2, **population, seed=1)
    shown = rows.groupby("client").cumcount() < histories[rows["client"]]
    first = rows.groupby("client").head(1).index
    if not population.get("labels"):
        rows.loc[first[4], "y"] += 500
    rows.loc[first[5], "x0"] += 200
    if rows["y"].dtype.kind == "f":
        rows.loc[rows["client"] == 6, "y"] = (40 * rows["x1"] - 90).round(2)
    rows.loc[first[3] - 1, "x1"] -= 200  # a wild row to predict
    if population.get("table"):
        rows.loc[[1, 2], "region"] = "never seen"
        rows.loc[[3, 6], ["x2", "region", "day", "mass"]] = np.nan
    return rows.assign(part=np.where(shown, "history", "asked"))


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


def make_model(folder, name, population, sizes, form, options):
    rows = draw(sizes, **population)
    model = fedmix.fit(*frozen.arguments(rows, form), **frozen.measures(rows), **options)
    model.save(folder / f"{name}.fedmix")
    parts = store(probe(population), folder / f"{name}.csv.gz")
    safetensors.torch.save_file(frozen.outputs(model, parts, form), folder / f"{name}.safetensors")
    members = (member for member in frozen.PLAIN_MEMBERS if hasattr(model, member))
    return {"form": form} | {member: getattr(model, member) for member in members}


def make_data(path, population, sizes, newcomers, form):
    rows = draw(sizes + [REVEALED + SCORED] * newcomers, **population, seed=2)
    new = np.where(rows.groupby("client").cumcount() < REVEALED, "history", "asked")
    rows["part"] = np.where(rows["client"] < len(sizes), "training", new)
    return store(rows, path), form


def make_run(folder, name, tables, data, options, stops):
    parts, form = make_data(folder / f"{data}.csv.gz", *tables[data])
    saved, spent = [b""], [None]  # by the number of exchanges made

    def keep(_):
        saved.append(path.read_bytes())
        spent.append(strategy.report.get("privacy"))

    with tempfile.TemporaryDirectory() as scratch:
        path, settings = Path(scratch, "checkpoint"), frozen.settings(folder.parent, options)
        strategy = FedMix(checkpoint=path, on_exchange=keep, **settings)
        strategy.start(frozen.federation(parts, form, LosesFirstReply))
    report, files = strategy.report, {}
    assert report["converged"]
    stages = np.array([exchange["stage"] for exchange in report["trace"]] + ["finished"])
    for stage, positions in stops.items():
        for made in np.flatnonzero(stages == stage)[positions].tolist():
            files[f"{name}-{made:02}-{stage}"] = made
            (folder / f"{name}-{made:02}-{stage}.fedmix").write_bytes(saved[made])
    return {
        **{"data": data, "form": form, "options": options, "checkpoints": files},
        **{"error": frozen.error(strategy.model, parts, form), "report": report},
        **({"spent": {file: spent[made] for file, made in files.items()}} if spent[-1] else {}),
    }


def make(release, kinds, tables, runs):
    warnings.simplefilter("ignore", fedmix.FedmixWarning)
    models, checkpoints = (frozen.SAMPLES / release / kind for kind in ("models", "checkpoints"))
    models.mkdir(parents=True)
    index = {name: make_model(models, name, *case) for name, case in kinds.items()}
    (models / "index.json").write_text(json.dumps(index) + "\n")
    checkpoints.mkdir()
    index = {name: make_run(checkpoints, name, tables, *case) for name, case in runs.items()}
    (checkpoints / "index.json").write_text(json.dumps(index) + "\n")
