"""A node's targets: what it may tell of them, and how it brings them to the agreed family."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from fedmix.core.families.target_types import FamilyName
from fedmix.errors import require
from fedmix.schema import Table, Target, TargetSurvey
from fedmix.schema.arrays import Arrays
from fedmix.schema.target_column import TargetColumn


def survey_target(
    data: Table | Arrays, family: FamilyName | None, min_clients: int
) -> TargetSurvey:
    """Refuses targets that the family cannot take. Labels of under `min_clients` are withheld."""
    column = target_column(data)
    if not column.checked(family).labelled:
        return TargetSurvey.of(column, {}, withholds=False)
    names, held = dict(column.labels), _holders(data)
    listed = held[held["nunique"] >= min_clients]
    labels = {names[y]: int(rows) for y, rows in zip(listed.index, listed["size"], strict=True)}
    return TargetSurvey.of(column, labels, withholds=len(listed) < len(held))


def fit_for(data: Table | Arrays, target: Target, min_clients: int) -> Table | Arrays:
    """The rows that the agreed target takes: all, but for withheld labels that no node listed."""
    column = target_column(data)
    column.checked(target.family)
    require(
        column.sources.keys() == target.sources.keys(),
        "only some nodes have exposures or sample weights; give them on every node, or on none",
    )
    if (
        not target.labels
        or not (unknown := np.isnan(target.recode(targets_of(data), column))).any()
    ):
        return data
    require(
        _holders(data.take(np.flatnonzero(unknown)))["nunique"].max() < min_clients,
        "the node has a class that no surveyed node has; start again, with all nodes connected",
    )
    column = column.model_copy(update={"left_out": int(unknown.sum())})
    return replace(data.take(np.flatnonzero(~unknown)), target_column=column)


def recoded(rows: Arrays, target: Target) -> Arrays:
    """With each class as its position among the agreed ones."""
    if not target.labels:
        return rows
    positions = torch.from_numpy(target.recode(targets_of(rows), target_column(rows)))
    return replace(rows, y=positions.to(rows.y), target_column=None)


def targets_of(data: Table | Arrays) -> np.ndarray:
    """(n,) in float64."""
    return data.y if isinstance(data, Table) else data.y.double().numpy()


def target_column(data: Table | Arrays) -> TargetColumn:
    """Rows that did not come from a user have plain numbers."""
    if data.target_column is not None:
        return data.target_column
    y = targets_of(data)
    measures = {"exposure": data.exposures, "sample_weight": data.sample_weights}
    sources = {measure: "" for measure, values in measures.items() if values is not None}
    return TargetColumn.of(pd.Series(y, name="y"), y).model_copy(update={"sources": sources})


def _holders(data: Table | Arrays) -> pd.DataFrame:
    """For each distinct y, its rows under `size` and its clients under `nunique`."""
    owners = data.clients if isinstance(data, Table) else data.owners.numpy()
    return pd.Series(owners).groupby(targets_of(data)).agg(["size", "nunique"])
