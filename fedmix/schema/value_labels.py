"""The names that a Stata or SPSS file gives to a column's codes.

A frame holds the codes, which tell clients apart and are a target's or a weight's numbers. Only a
feature is read by its labels, and each of its values by itself.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fedmix.schema.cells import as_text, labels, map_distinct
from fedmix.schema.numbers import parse_numbers
from fedmix.schema.scale import Scale
from fedmix.schema.text import quoted, tally

ValueLabels = Mapping[Any, str]  # by code

_CATEGORIES = "labelled values read as categories"
_NUMBERS = (
    "labelled values read as numbers, as their column is mostly unlabelled "
    "(if they mean missing, declare that in the file; --categorical makes categories)"
)
_ROUNDING = 1.01  # of a stored spread


def is_categorical(column: pd.Series, names: ValueLabels) -> bool:
    """Whether most distinct values have a label. An age whose 99 is `refused` stays a number."""
    if not names:
        return False
    values = [value for value in column.dropna().unique().tolist() if value != ""]
    return 2 * sum(value in names for value in values) > len(values)


def labelled(column: pd.Series, names: ValueLabels) -> pd.Series:
    """Each value's label, or else its code, which must not pass for another value's label."""
    if not names:
        return column
    by_code = dict(zip(as_text(pd.Series(list(names), dtype=object)), names.values(), strict=True))
    text_of = {label: f"{label} (no label)" for label in _spelt(names.values())} | by_code
    return map_distinct(as_text(column), lambda code: code and text_of.get(code, code))


def notes_on(
    features: Iterable[tuple[pd.Series, ValueLabels]], numbers: Collection[str]
) -> list[str]:
    """Which features became categories, and which of the `numbers` hold labelled codes."""
    held = [(str(c.name), int(c.isin(list(names)).sum())) for c, names in features if names]
    return [
        *tally(_CATEGORIES, {name: count for name, count in held if name not in numbers}),
        *tally(_NUMBERS, {name: count for name, count in held if name in numbers}),
    ]


def as_categories(column: pd.Series, names: ValueLabels, known: Collection[str]) -> pd.Series:
    """The labels, unless the `known` categories of training were the codes."""
    if names and len(_spelt(names) & set(known)) > len(_spelt(names.values()) & set(known)):
        return column
    return labelled(column, names)


def as_dates(column: pd.Series, names: ValueLabels) -> pd.Series:
    """Codes that stand for dates have them as labels, such as `Jan 2024`."""
    return column if column.dtype.kind == "M" else labelled(column, names)


def as_numbers(
    column: pd.Series, names: ValueLabels, trained: Scale
) -> tuple[pd.Series, list[str]]:
    """The codes, unless the labels are other numbers, and training had those."""
    if not names:
        return column, []
    numbers = parse_numbers(pd.Series(list(names.values()), dtype="str"), ".").values
    pairs = zip(names, numbers.tolist(), strict=True)
    meant = {code: number for code, number in pairs if not np.isnan(number)}
    if len(meant) < 2 or all(code == number for code, number in meant.items()):
        return column, []
    use = _can_give(np.array(list(meant.values())), trained)
    note = (
        f"column {quoted(column.name)} has numbers as value labels; to match training, "
        f"its {'labels' if use else 'codes'} are read"
    )
    return column.map(meant) if use else column, [note]


def _can_give(values: np.ndarray, scale: Scale) -> bool:
    """Whether a column of these values can have this mean, and so small a spread."""
    below, above = values[values <= scale.mean], values[values >= scale.mean]
    if not (len(below) and len(above)):
        return False
    least = np.sqrt((scale.mean - below.max()) * (above.min() - scale.mean))
    return scale.spread is None or bool(least <= _ROUNDING * scale.spread)


def _spelt(cells: Iterable[Any]) -> set[str]:
    return set(labels(pd.Series(list(cells), dtype=object)))
