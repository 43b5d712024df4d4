"""What people and programs leave in a table's columns, and a fit would take for data."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fedmix.errors import FedmixError
from fedmix.tables.columns import Columns
from fedmix.tables.text import folded, quoted

# What pandas and R's readr call a column without a header: usually saved row numbers.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|unnamed\.\.\d+")
# What such a column is called once it has been read and saved again. Data may be called so too.
_RENAMED = re.compile(r"X(\.\d+)?|X1|V1|index|level_0|rownames|row\.names|rowid|_c0|Obs")
_FEWEST_COUNTED = 10  # rows; fewer may count up by chance
_FIRST_ROWS = 10_000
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


def _counts_up(values: np.ndarray) -> bool:
    return len(values) >= _FEWEST_COUNTED and bool((np.diff(values) == 1).all())


def _are_distinct_counts(values: np.ndarray) -> bool:
    whole = (values >= 0).all() and (values % 1 == 0).all()
    return bool(whole) and len(np.unique(values)) == len(values) >= _FEWEST_COUNTED
