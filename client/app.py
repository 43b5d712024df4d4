"""Node config in; the list and the personal models out. docs/deployment.md lists the keys."""

from pathlib import Path
from typing import Any

import pandas as pd
from flwr.app import Context

from fedmix import Model, Posterior
from fedmix.data.rows import Rows, deal
from fedmix.data.scenarios import batch_sizes, population
from fedmix.errors import require
from fedmix.flower import make_client_app
from fedmix.formats.storage import write_atomically
from fedmix.tables import Table, TableFile, csv_text


def load(context: Context) -> Table | Rows:
    """A deployed node reads its own table. A simulated one takes its part of the run's data."""
    node, run = context.node_config, context.run_config
    if "data" in node:
        _output(context).mkdir(parents=True, exist_ok=True)  # fail now, not after the fit
        return _read(str(node["data"]), {**run, **node})
    require("num-partitions" in node, "the node's config needs `data`, the path of its table")
    part, parts = int(node["partition-id"]), int(node["num-partitions"])
    if run["table"]:
        table = _read(str(run["table"]), run)
        return table.take(deal(table.clients, parts)[part])
    name, seed = str(run["scenario"]), int(run["seed"])
    sample = population(name, seed).draw(batch_sizes(name), seed)
    return Rows.of(sample.x, sample.y, sample.clients).take(deal(sample.clients, parts)[part])


def save(context: Context, model: Model, posterior: Posterior) -> None:
    output = _output(context)
    output.mkdir(parents=True, exist_ok=True)
    model.save(output / "model.fedmix")
    probability, group = posterior.probabilities.max(1)
    clients = {
        "client": posterior.clients,
        "group": group + 1,
        "probability": probability,
        "fits": posterior.fits,
        "intercept": posterior.intercepts,
    }
    slopes = pd.DataFrame(
        posterior.weights.numpy(), columns=[f"slope of {name}" for name in model.columns]
    )
    write_atomically(
        output / "personal.csv",
        csv_text(pd.concat([pd.DataFrame(clients), slopes], axis=1)).encode(),
    )


def _read(path: str, config: dict[str, Any]) -> Table:
    reading = (config.get(key) for key in ("encoding", "decimal", "sheet", "day-first"))
    columns = ([config[key]] for key in ("features", "exclude", "categorical"))
    return TableFile(Path(path).expanduser(), *reading).parse(
        config["client"], config["target"], *columns
    )


def _output(context: Context) -> Path:
    node = context.node_config
    if "data" not in node:
        return Path(str(context.run_config["output"])).expanduser() / f"node-{node['partition-id']}"
    require("output" in node, "the node's config needs `output`, the folder for its results")
    return Path(str(node["output"])).expanduser()


app = make_client_app(load, on_model=save)
