"""What people and programs leave in a table's columns, and a fit would take for data."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fedmix.errors import FedmixError
from fedmix.schema.cells import MISSING_VALUES
from fedmix.schema.columns import Columns
from fedmix.schema.numbers import read_number
from fedmix.schema.text import folded, quoted

# What pandas and R's readr call a column without a header: usually saved row numbers.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|unnamed\.\.\d+")
# What such a column is called once it has been read and saved again. Data may be called so too.
_RENAMED = re.compile(r"X(\.\d+)?|X1|V1|index|level_0|rownames|row\.names|rowid|_c0|Obs")
_FEWEST_COUNTED = 10  # rows; fewer may count up by chance
_FIRST_ROWS = 10_000
_DATE_OR_TIME = re.compile(r"\d+[-/.:]\d")
_COMPARED_ROWS = 200  # with the columns' names
_TRIED_CELLS = 10  # of a column, to tell numbers and dates from words
_SIGN, _HINT = 2, 1  # the weights of clear and of weak evidence about a header
_FEWEST_GAPS = 3  # rows without an id; fewer may be slips


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(folded(name)))


def is_saved_row_numbers(columns: Columns, name: str) -> bool:
    """Whether a column has a name that programs give to row numbers, and numbers each row once."""
    if not _RENAMED.fullmatch(name):
        return False
    values = pd.to_numeric(columns.get(name, ""), errors="coerce")
    return _counts_up(np.sort(values.to_numpy(dtype=float, na_value=np.nan)))


def row_counters(features: Mapping[str, Any]) -> list[str]:
    """Notes on the features that may be row numbers, but that may as well be data."""
    return [
        f"column {quoted(name)} looks like row numbers, and is a feature; --exclude leaves it out"
        for name, values in features.items()
        if values.dtype.kind == "f"
        and (_counts_up(values) or (_RENAMED.fullmatch(name) and _are_distinct_counts(values)))
    ]


def has_ids_on_first_rows(ids: np.ndarray) -> bool:
    """Whether most rows lack an id, in blocks that each start with one, as in a pivot table."""
    if (ids[:_FIRST_ROWS] != "").all():  # spares a long column the search
        return False
    named = ids != ""
    if (~named).sum() < max(_FEWEST_GAPS, named.sum()) or not named[0]:
        return False
    return not (named[1:] & (ids[1:] == ids[:-1])).any()


def check_ids(ids: np.ndarray, name: object) -> None:
    """Filling down would be a guess, since a row without an id may also be nobody's."""
    if has_ids_on_first_rows(ids):
        raise FedmixError(
            f"column {quoted(name)} names a client only on the first row of each block; "
            "fill the ids down, or remove the rows that belong to no client"
        )


def has_header(frame: pd.DataFrame, known: Sequence[str]) -> bool:
    """Whether the columns' names are no row of data: more stand out from their cells than blend in.

    Names that are `known` to be those of columns settle it, unless they are cells too.
    """
    names = [folded(name) for name in frame.columns]
    head = frame.iloc[:_COMPARED_ROWS]
    cells = [[folded(cell) for cell in column.dropna().tolist()] for _, column in head.items()]
    sure = {name for name, below in zip(names, cells, strict=True) if name not in below}
    if known and sure.issuperset(map(folded, known)):
        return True
    numbers = {int(name) for name in names if name.isdecimal()}
    series = {str(n) for n in numbers if numbers & {n - 1, n + 1}}  # as years or positions are
    votes = (
        _contrast(name, [cell for cell in below if cell not in MISSING_VALUES])
        for name, below in zip(names, cells, strict=True)
        if not (name in series or name in MISSING_VALUES or is_unnamed(name))
    )
    return sum(votes) > _HINT * bool(series)


def _contrast(name: str, cells: list[str]) -> float:
    """Positive if the name stands out from its column's cells, and negative if it could be one."""
    forms = set(map(_form, cells[:_TRIED_CELLS]))
    if _form(name) in forms - {None}:
        return (
            -_SIGN if name.isdecimal() else -math.inf
        )  # a year may name a column, but hardly 0.53
    if name in cells:
        return -_SIGN
    if forms and None not in forms:
        return _SIGN
    return _HINT * (0 < 2 * len(set(cells)) <= len(cells))  # it may be a rare label


def _form(cell: str) -> str | None:
    """What numbers in one unit share, or dates. None for a word."""
    number = read_number(cell)
    return number.unit if number.values else "a date" if _DATE_OR_TIME.match(cell) else None


def _counts_up(values: np.ndarray) -> bool:
    return len(values) >= _FEWEST_COUNTED and bool((np.diff(values) == 1).all())


def _are_distinct_counts(values: np.ndarray) -> bool:
    whole = (values >= 0).all() and (values % 1 == 0).all()
    return bool(whole) and len(np.unique(values)) == len(values) >= _FEWEST_COUNTED
