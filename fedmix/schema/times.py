"""The column that orders each client's rows: the one that is named, and one that seems to."""

import math
from typing import Any

import numpy as np
import pandas as pd

from fedmix.errors import require
from fedmix.schema import Encoding, Table, Target
from fedmix.schema.attributes import encoded_positions
from fedmix.schema.given import is_position
from fedmix.schema.quantity import Quantity
from fedmix.schema.text import quoted

BY_CHANCE = 15.0  # the logarithm of the odds against a column ordering the rows by accident
PLAINLY = 0.95  # of the rows, that must follow an order
DATE_DIGITS = (190_000, 210_000), (19_000_000, 21_000_000)
AS_DATES = "if 202401 means a month, or 20240131 a day, write it as 2024-01-31"
SAMPLED_CLIENTS = 200
ADVICE = "To predict a client's later rows from its earlier ones, give"


def as_time(given: Any) -> str | int:
    require(
        isinstance(given, str) or is_position(given),
        "time must be the name or the position of one column of x, and not its values",
    )
    return str(given) if isinstance(given, str) else int(given)


def timed(
    time: str | int | None, encoding: Encoding | None, target: Target, width: int
) -> tuple[Encoding | None, Target]:
    """Both, knowing which of the `width` encoded columns is the time."""
    if time is None:
        return encoding, target
    position, *others = encoded_positions([time], encoding, target, width, "time")
    if encoding is not None:
        feature = [one for one in encoding.features for _ in one.names][position]
        require(
            isinstance(feature, Quantity),
            f"the time {quoted(feature.name)} holds labels; write it as numbers or as dates",
        )
        if feature.kind == "number" and any(a < feature.means[0] < b for a, b in DATE_DIGITS):
            note = f"the time {quoted(feature.name)} is read as a number; {AS_DATES}"
            target = target.model_copy(update={"notes": (*target.notes, note)})
        encoding = encoding.model_copy(update={"time": feature.name})
    require(not others, "time must name one column")
    return encoding, target.model_copy(update={"time": position})


def time_notes(table: Table) -> list[str]:
    """For a table that is fitted without `time`, and seems to have one."""
    owners = pd.factorize(table.clients)[0]
    rows = np.flatnonzero(owners < SAMPLED_CLIENTS)
    rows = rows[owners[rows].argsort(kind="stable")]
    features, owners, y = table.features.iloc[rows], owners[rows], table.y[rows]
    within, ordering, lagging = owners[1:] == owners[:-1], [], []
    for name, column in features.items():
        if column.dtype.kind in "fM" and _orders(column, owners):
            ordering.append((column.dtype.kind != "M", column.nunique(), str(name)))
        if column.dtype.kind == "f" and _lags(
            column.to_numpy()[1:][within], y[:-1][within], y[1:][within]
        ):
            lagging.append(str(name))
    if ordering:
        name = min(ordering)[-1]
        seen = f"column {quoted(name)} seems to order each client's rows"
        return [f"{seen}. {ADVICE} time={name!r} (--time)"]
    if lagging:
        lag = (
            f"column {quoted(lagging[0])} is the last row's target, and its slope will be too steep"
        )
        return [f"{lag}. {ADVICE} a column as `time` (--time) in its place"]
    return []


def _orders(column: pd.Series, owners: np.ndarray) -> bool:
    """A date that varies within clients, or a number that only rises, or never repeats, in each."""
    by_client = column.groupby(owners)
    sizes, distinct = by_client.count(), by_client.nunique()
    if column.dtype.kind == "M":
        return bool((distinct > 1).mean() > 0.5)
    steps, repeats = by_client.diff().dropna(), (sizes - distinct).sum()
    one_way = max((steps >= 0).mean(), (steps <= 0).mean()) > PLAINLY
    if one_way and sum(math.lgamma(n + 1) for n in distinct) > BY_CHANCE + len(sizes):
        return True
    counts = column.value_counts().to_numpy()
    ties = (counts * (counts - 1)).sum() / max(counts.sum() * (counts.sum() - 1), 1)
    expected = ties * (sizes * (sizes - 1) / 2).sum()
    return bool(expected > BY_CHANCE and repeats < (1 - PLAINLY) * min(expected, sizes.sum()))


def _lags(values: np.ndarray, before: np.ndarray, own: np.ndarray) -> bool:
    moved = before != own
    return bool(moved.sum() > BY_CHANCE and (values == before)[moved].all())
