"""The input's columns, as they are written back beside the predictions."""

from collections.abc import Mapping

import pandas as pd

from fedmix.schema.cells import MISSING_LABELS, map_distinct
from fedmix.schema.columns import Columns
from fedmix.schema.numbers import parse_numbers, with_decimal_point
from fedmix.schema.spelling import Facts, Mark
from fedmix.schema.text import folded
from fedmix.schema.value_labels import is_categorical, labelled

# A number that loses nothing as a float: it has no leading zeros, and at most 15 whole digits.
_PLAIN_NUMBER = r"-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][-+]\d\d?)?"
_PLAIN_WITH_COMMA = r"-?\d*,?\d*"


def echoed(
    frame: pd.DataFrame, marks: Mapping[str, Mark | None], labels: list[str], *, typed: bool
) -> pd.DataFrame:
    """The frame with one decimal mark, the point. With `typed`, plain numbers cease to be text.

    `marks` has the mark that read each of the model's numbers. The `labels` stay as they are.
    Categories that a file keeps as codes get their value labels, if these tell them apart.
    """
    kept, facts = set(map(folded, labels)), Facts.of(frame)
    known = {folded(name): mark for name, mark in marks.items()}
    usual = Columns(frame).shown_mark or ("," if "," in known.values() else ".")
    result = frame.copy(deep=False)
    for position, (name, column) in enumerate(frame.items()):
        names = facts[name].labels
        are_distinct = len(set(names.values())) == len(names)
        if folded(name) not in known and are_distinct and is_categorical(column, names):
            result.isetitem(position, labelled(column, names).replace("", None).array)
            continue
        if folded(name) in kept or column.dtype.kind != "O":
            continue
        if known.get(folded(name), usual) == ",":
            column = _with_points(column)
        if typed and isinstance(column.dtype, pd.StringDtype):
            column = _as_numbers(column)
        result.isetitem(position, column.array)
    return result


def _with_points(column: pd.Series) -> pd.Series:
    is_text = isinstance(column.dtype, pd.StringDtype)
    if is_text and column.str.fullmatch(_PLAIN_WITH_COMMA).all():
        return column.str.replace(",", ".")
    if pd.api.types.infer_dtype(column) == "mixed" and not column.map(pd.api.types.is_scalar).all():
        return column
    _, stray, spelling = parse_numbers(column, ",")
    if stray.any() or spelling.decimal != ",":
        return column
    if is_text:
        return map_distinct(column, with_decimal_point)
    return column.map(lambda cell: with_decimal_point(cell) if isinstance(cell, str) else cell)


def _as_numbers(column: pd.Series) -> pd.Series:
    present = column.mask(column.isin(MISSING_LABELS))
    if not present.count() or not present.dropna().str.fullmatch(_PLAIN_NUMBER).all():
        return column
    return present.astype("float64" if present.str.contains("[.eE]").any() else "Int64")
