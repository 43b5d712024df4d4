"""The keys of the run config. pyproject.toml and docs/deployment.md list the same ones."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from fedmix.core.families.target_types import TARGET_TYPES

# "fit": an option of `FedMix`. "columns": a list for `TableFile.parse`. "column": a single one.
Use = Literal["fit", "columns", "column", "other"]


class Key(NamedTuple):
    default: str | int | float
    use: Use
    meaning: str


KEYS = {
    "output": Key("output/run", "other", "The coordinator's folder. Give an absolute path."),
    "method": Key("auto", "fit", "auto, or paper for the algorithm of Jain et al. alone."),
    "family": Key("", "fit", f"One of {', '.join(TARGET_TYPES)}. By default, the target tells."),
    "attributes": Key("", "fit", "Features that predict a client's group, joined by commas."),
    "curves": Key(False, "fit", "Learn a non-linear term that all clients share."),
    "time": Key("", "fit", "The feature that orders each client's rows, to forecast by."),
    "groups": Key(0, "fit", "An upper bound on the number of groups; 0 for none."),
    "seed": Key(0, "fit", "Of every random choice."),
    "max-exchanges": Key(100, "fit", "The most round trips to spend."),
    "secure": Key(False, "fit", "Secure aggregation: the server learns only sums over nodes."),
    "epsilon": Key(0.0, "fit", "The budget of differential privacy for each client; 0 for none."),
    "delta": Key(1e-6, "fit", "The other half of that budget."),
    "deviation": Key("auto", "other", "Whether clients deviate from groups: auto, always, never."),
    "start": Key("", "other", "The path of an earlier model to start from."),
    "min-nodes": Key(1, "fit", "Nodes to wait for. Set it to all, so that all are surveyed."),
    "fraction": Key(1.0, "fit", "Of the nodes to ask in each exchange of the fit itself."),
    "quorum": Key(0.5, "fit", "Of the nodes asked that must answer."),
    "timeout": Key(600.0, "other", "Seconds to wait for an exchange, and for min-nodes."),
    "client": Key("client", "column", "The column of client ids."),
    "target": Key("y", "column", "The column to predict."),
    "exposure": Key("", "column", "For counts, the column of each row's time or size at risk."),
    "sample-weight": Key("", "column", "The column of each row's weight."),
    "features": Key("", "columns", "Use only these columns, joined by commas."),
    "exclude": Key("", "columns", "Leave these columns out."),
    "categorical": Key("", "columns", "Treat these columns as categories."),
    "table": Key("", "other", "For a simulation: a table to deal out to the nodes."),
    "scenario": Key("scarce", "other", "For a simulation without a table: the synthetic data."),
}


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """With the defaults of the keys that an older app does not declare."""
    return {name: key.default for name, key in KEYS.items()} | dict(config)


def arguments(config: Mapping[str, Any], use: Use) -> dict[str, Any]:
    """The keys of one use, by their Python names. TOML has no None, so an empty default is that."""
    return {
        name.replace("-", "_"): config[name]
        for name, key in KEYS.items()
        if key.use == use and (config[name] or key.default)
    }
