"""Node config in; the list and the personal models out. docs/deployment.md lists the keys."""

from collections.abc import Mapping, Sequence
from logging import WARNING
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod
from flwr.common import log

from fedmix.apps.config import KEYS, arguments, completed
from fedmix.apps.node_keys import READING_KEYS, refuse_misspelt
from fedmix.apps.scenarios import batch_sizes, population
from fedmix.errors import require
from fedmix.files.file import TableFile
from fedmix.files.writing import csv_text
from fedmix.flower.client_app import refusal, serve
from fedmix.flower.ledger import TOTAL
from fedmix.formats.storage import write_atomically
from fedmix.model import Model
from fedmix.posterior import Posterior
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays, deal
from fedmix.schema.text import folded

TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def client_app(*, mods: Sequence[Mod] = ()) -> ClientApp:
    return serve(load, save, 1, refusal, mods, lambda context: "client" in context.node_config)


def load(context: Context) -> Table | Arrays:
    """A deployed node reads its own table. A simulated one takes its part of the run's data."""
    node, run = context.node_config, completed(context.run_config)
    refuse_misspelt(node)
    if "data" in node:
        _output(context).mkdir(parents=True, exist_ok=True)  # fail now, not after the fit
        _check_limits(run, node)
        return _read(str(node["data"]), run, node)
    require("num-partitions" in node, "the node's config needs `data`, the path of its table")
    part, parts = int(node["partition-id"]), int(node["num-partitions"])
    if run["table"]:
        table = _read(str(run["table"]), run, {})
        return table.take(deal(table.clients, parts, private=bool(run["epsilon"]))[part])
    name, seed = str(run["scenario"]), int(run["seed"])
    sample = population(name, seed).draw(batch_sizes(name), seed)
    return Arrays.of(sample.x, sample.y, sample.clients).take(deal(sample.clients, parts)[part])


def save(context: Context, model: Model, posterior: Posterior) -> None:
    output = _output(context)
    output.mkdir(parents=True, exist_ok=True)
    model.save(output / "model.fedmix")
    write_atomically(output / "personal.csv", csv_text(posterior.to_frame()).encode())


def _read(path: str, run: dict[str, Any], node: Mapping[str, Any]) -> Table:
    """The run names the columns, but has no say in which row is the header."""
    config, private = run | dict(node), bool({"epsilon", TOTAL} & node.keys() or run["epsilon"])
    reading: dict[str, Any] = {key.replace("-", "_"): node.get(key) for key in READING_KEYS}
    reading["day_first"] = _truth(node, "day-first")
    lists: dict[str, Any] = {name: [names] for name, names in arguments(config, "columns").items()}
    own_names = [str(node[key]) for key in ("client", "target") if key in node]
    table = TableFile(Path(path).expanduser(), **reading).parse(
        **arguments(config, "column"), **lists, own_names=own_names, private=private
    )
    for note in table.notes:
        log(WARNING, "fedmix: %s", note)
    # Or a refusal for too few clients would tell whether the run's columns leave one or none.
    require(len(table.y) or node.get("min-batches", 1) == 1, "the run's columns leave no rows")
    return table


def _truth(node: Mapping[str, Any], key: str) -> bool | None:
    """Also of "false" in quotes, which Python would take for true."""
    if key not in node:
        return None
    word = str(node[key]).lower()
    require(word in TRUTHS, f"`{key}` in the node's config must be true or false")
    return TRUTHS[word]


def _check_limits(run: dict[str, Any], node: Mapping[str, Any]) -> None:
    """A column that the node's own config keeps back gets no other part to play, such as target.

    No list of `features` holds the client or the target, so it cannot keep those back.
    """
    for key in KEYS.keys() - node.keys() - {"features", "exclude", "categorical"}:
        if KEYS[key].use not in ("column", "columns") or not run[key]:
            continue
        excluded = _names(run[key]) & _names(node.get("exclude", ""))
        beyond = node.get("features") and key not in ("client", "target")
        require(
            not (excluded or beyond),
            f"the run's `{key}` is a column that the node's own `exclude` or `features` keeps "
            f"back; to allow it, set `{key}` in the node's config",
        )


def _names(entry: object) -> set[str]:
    """The columns that an entry may mean: those joined by its commas, or one with commas."""
    return {folded(name) for name in (str(entry), *str(entry).split(","))} - {""}


def _output(context: Context) -> Path:
    node = context.node_config
    if "data" not in node:
        return Path(str(context.run_config["output"])).expanduser() / f"node-{node['partition-id']}"
    require("output" in node, "the node's config needs `output`, the folder for its results")
    return Path(str(node["output"])).expanduser()
