"""Which of a frame's columns are the client, the target and the measures, and which features."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from fedmix.errors import FedmixError
from fedmix.schema.cells import as_column
from fedmix.schema.columns import Columns
from fedmix.schema.habits import is_saved_row_numbers, is_unnamed
from fedmix.schema.limits import MAX_COLUMNS
from fedmix.schema.text import counted, folded, listed, quoted, tidy

_NO_HEADER = "columns skipped for having no header, as saved row numbers do"
_ROW_NUMBERS = "columns skipped as the row numbers that R or pandas saved (--features keeps them)"


def role_column(
    frame: pd.DataFrame, columns: Columns, given: Any, role: str
) -> tuple[pd.Series, str | None]:
    """The values that have a role, and the header of the frame's column that holds them, if any."""
    if isinstance(given, tuple) or not is_list_like(given):
        column = columns.get(_header(columns, given, _flag(role)), "")
        return column, str(column.name)
    column = as_column(given)
    if len(column) != len(frame):
        raise FedmixError(
            f"got {counted(len(column), role)} for {counted(len(frame), 'row')}; give one per row"
        )
    name, header = column.name, None
    column = column.set_axis(frame.index).rename(role if name is None else tidy(name))
    if name is not None and name in columns:
        twin = columns.get(name, f"check {_flag(role)}")
        # Unrelated frames share the labels 0, 1, ..., so those alone prove nothing.
        if isinstance(name, str) or twin.equals(column):
            header = str(twin.name)
    return column, header


def _flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"


def distinct_roles(headers: Iterable[tuple[str, str | None]]) -> set[str]:
    """The headers of the columns that have a role. None may have two."""
    roles: dict[str, str] = {}
    for role, header in headers:
        if header is not None and roles.setdefault(header, role) != role:
            flags = f"{_flag(roles[header])} and {_flag(role)}"
            raise FedmixError(f"{flags} name the same column; choose two columns")
    return set(roles)


def headers_of(columns: Columns, names: Iterable[Any], option: str) -> list[str]:
    wanted = [names] if isinstance(names, str) else names
    return list(dict.fromkeys(_header(columns, name, option) for name in wanted))


def _header(columns: Columns, name: object, option: str) -> str:
    """A name that is no column's may be a cell's value, so the cause does not repeat it."""
    try:
        return columns.header(name, f"check {option}")
    except FedmixError as error:
        cause = f"the table lacks a column that {option} names"
        raise FedmixError(str(error), cause=cause) from None


def feature_names(
    frame: pd.DataFrame,
    columns: Columns,
    features: Iterable[Any] | None,
    exclude: Iterable[Any],
    roles: set[str],
) -> tuple[list[str], list[str]]:
    """The headers of the feature columns, and a note on any that were skipped unasked."""
    unwanted = set(map(folded, roles.union(headers_of(columns, exclude, "--exclude"))))
    skipped: dict[str, list[str]] = {}
    if features is None:
        names = [name for name in map(tidy, frame.columns) if folded(name) not in unwanted]
        skipped[_NO_HEADER] = [name for name in names if is_unnamed(name)]
        skipped[_ROW_NUMBERS] = [name for name in names if is_saved_row_numbers(columns, name)]
        unwanted.update(folded(name) for group in skipped.values() for name in group)
    else:
        names = headers_of(columns, features, "--features")
        if both := roles.intersection(names):
            raise FedmixError(
                f"column {quoted(min(both))} is the client or the target, an exposure or a weight; "
                "take it out of --features"
            )
    names = [name for name in names if folded(name) not in unwanted]
    if len(names) > MAX_COLUMNS:
        raise FedmixError(
            f"the table has {len(names):,} feature columns, and the limit is {MAX_COLUMNS:,}; "
            "choose some with --features or --exclude"
        )
    return names, [
        f"{why}: {len(group)} ({listed(map(quoted, group))})"
        for why, group in skipped.items()
        if group
    ]
