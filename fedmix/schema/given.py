"""What a user gives to a fit, checked: a data frame as a table, and anything else as arrays."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.errors import FedmixError, require
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays, as_features, as_numbers
from fedmix.schema.cells import as_column, bad_cells
from fedmix.schema.columns import Columns
from fedmix.schema.frames import as_pandas, check_order, without_torch
from fedmix.schema.measures import weighed_rows
from fedmix.schema.target_column import Measure, Source, TargetColumn, Words, read_words


def hold(
    x: Any, y: Any = None, clients: Any = None, *, exposure: Any = None, sample_weight: Any = None
) -> Table | Arrays:
    if isinstance(x, Table | Arrays):
        return x
    x, y, clients, exposure, sample_weight = map(
        as_pandas, (x, y, clients, exposure, sample_weight)
    )
    check_order(x=x, y=y, clients=clients, exposure=exposure, sample_weight=sample_weight)
    if not isinstance(x, pd.DataFrame):
        return _arrays(x, y, clients, {"exposure": exposure, "sample_weight": sample_weight})
    clients, y, exposure, sample_weight = map(without_torch, (clients, y, exposure, sample_weight))
    return Table.from_frame(x, clients, y, exposure=exposure, sample_weight=sample_weight)


def as_arguments(data: Table | Arrays) -> tuple[Any, Any, Any]:
    """What is held already, as the `x`, `y` and `clients` of a public function."""
    return data, None, None


def is_position(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def names_a_column(value: Any) -> bool:
    """Of a data frame, whose columns may be labelled by numbers."""
    return isinstance(value, str) or is_position(value)


def split_measures(
    x: Tensor, given: Mapping[Measure, Any]
) -> tuple[Tensor, dict[Measure, pd.Series], dict[Measure, Source]]:
    """x without the columns that are measures, each measure's values, and where they came from."""
    measures: dict[Measure, pd.Series] = {}
    sources: dict[Measure, Source] = {}
    width = x.shape[1]
    for name, values in given.items():
        if is_position(values):
            position = int(values)
            require(-width <= position < width, f"{name} is column {position}, but x has {width}")
            measures[name] = one_per_row(x[:, position], name, len(x))
            sources[name] = position % width
        elif values is not None:
            measures[name], sources[name] = one_per_row(values, name, len(x)), ""
    if positions := set(sources.values()) - {""}:
        x = x[:, [column for column in range(width) if column not in positions]]
    return x, measures, sources


def one_per_row(values: Any, name: str, rows: int) -> pd.Series:
    """A measure's numbers, NaN where missing."""
    require(not isinstance(values, str), f"{name} names a column, so x must be a data frame")
    require(np.ndim(without_torch(values)), f"{name} must be a column, or one value per row")
    column = as_column(without_torch(values)).reset_index(drop=True).rename(name)
    require(len(column) == rows, f"x has {rows} rows, but {name} has {len(column)}")
    return pd.Series(Columns(column.to_frame()).numbers(column).values, name=name)


def with_measures(
    rows: Arrays, measures: Mapping[Measure, pd.Series], usable: np.ndarray | None = None
) -> tuple[Arrays, np.ndarray]:
    """The usable rows whose weight is not zero, with their measures, and which rows they are."""
    kept = weighed_rows(measures, np.ones(len(rows.y), dtype=bool) if usable is None else usable)
    exposures, weights = (
        None if column is None else torch.tensor(column.to_numpy())
        for column in (measures.get("exposure"), measures.get("sample_weight"))
    )
    rows = replace(rows, exposures=exposures, sample_weights=weights)
    return rows if kept.all() else rows.take(np.flatnonzero(kept)), kept


def _arrays(x: Any, y: Any, clients: Any, given: Mapping[Measure, Any]) -> Arrays:
    features, measures, sources = split_measures(as_features(x), given)
    numbers, words = _targets(y)
    rows, kept = with_measures(Arrays.of(features, numbers, clients), measures)
    require(kept.any() or not len(kept), "every row has a weight of zero")
    cells = as_column(without_torch(y)).reset_index(drop=True).rename("y")
    cells = cells if kept.all() else cells[kept]
    column = TargetColumn.of(cells, rows.y.double().numpy(), words)
    is_text = pd.api.types.infer_dtype(cells) == "string"
    update = {"sources": sources, "is_text": is_text, "exact": True}
    device = str(x.device) if isinstance(x, Tensor) else "cpu"
    return replace(rows, target_column=column.model_copy(update=update), device=device)


def _targets(y: Any) -> tuple[Any, Words | None]:
    """Numbers, or else a code for each word."""
    try:
        return as_numbers(y, "y"), None
    except FedmixError:
        if isinstance(y, Tensor | str) or y is None or np.ma.is_masked(y):
            raise
        cells = as_column(y).reset_index(drop=True).rename("y")
        if (words := read_words(Columns(cells.to_frame()), cells, exact=True)) is None:
            raise
    if (missing := np.isnan(words.codes)).any():
        raise bad_cells(cells, missing, "is no label", "give one, or remove the row")
    return words.codes, words
