"""Workbooks of any format: choosing the sheet, and making a table of its cells."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedmix.errors import FedmixError
from fedmix.files.header import HEAD_ROWS, find_header, is_blank, names_found, read_header
from fedmix.files.layout import framed
from fedmix.files.readers.libraries import reading
from fedmix.files.readers.packed import Limit
from fedmix.schema.spelling import Fact, Facts, Spelling
from fedmix.schema.text import counted, folded, listed, quoted


class Cell(NamedTuple):
    """A cell with contents. Only these are kept, so formatting far away costs nothing."""

    row: int  # from 1
    column: int  # from 0
    value: Any
    percent: bool = False  # it is a number, and shown as a percentage
    unsaved: bool = False  # it is a formula, and its value was not saved


class Merge(NamedTuple):
    """Cells that are merged down a column."""

    column: int
    first: int
    last: int


class Sheet(NamedTuple):
    title: str
    visible: bool
    contents: Callable[[], Iterator[Cell | Merge]]  # cells come in the order of their rows


def read_workbook(
    book: Iterable[Sheet], kind: str, expect: Sequence[str], sheet: str | None, limit: Limit
) -> pd.DataFrame:
    """One sheet's cells with the types that they were saved with, indexed by row."""
    with reading(kind):
        sheets = list(book)
        chosen = _likeliest(sheets, expect) if sheet is None else _named(sheets, sheet)
        page = _Page(chosen.contents())
    grid, merged = page.grid(limit)
    top = grid.reindex(range(1, HEAD_ROWS + 1))
    head = top.where(top.notna(), None).to_numpy().tolist()
    header = read_header(head, find_header(head, expect), expect)
    frame = framed(grid.loc[header.end + 1 :], header).infer_objects()
    for position, (_, cells) in enumerate(frame.items()):
        if cells.dtype == object and timedelta in set(map(type, cells)):
            frame.isetitem(position, cells.map(_days).array)

    notes = list(frame.attrs["notes"])
    if sheet is None and len(sheets) > 1:
        number = sheets.index(chosen) + 1
        notes.insert(0, f"read sheet {number} of {len(sheets)}; --sheet chooses another")
    if filled := sum(row > header.end for row in merged):
        notes.append(f"{counted(filled, 'merged cell')} filled from above")
    frame.attrs["notes"] = tuple(notes)
    rows = frame.index if len(frame) else grid.index[grid.index > header.end]
    names = zip(header.names, map(int, grid.columns), strict=True)
    facts = {name: page.fact(column, rows) for name, column in names if name}
    Facts({name: fact for name, fact in facts.items() if fact != Fact()}).attach(frame)
    return frame


class _Page:
    """A sheet's contents, by column and then by row."""

    def __init__(self, contents: Iterable[Cell | Merge]) -> None:
        self._values: defaultdict[int, dict[int, Any]] = defaultdict(dict)
        self._percent: defaultdict[int, list[int]] = defaultdict(list)
        self._unsaved: defaultdict[int, list[int]] = defaultdict(list)
        self._merges: list[Merge] = []
        for item in contents:
            if isinstance(item, Merge):
                self._merges.append(item)
                continue
            self._values[item.column][item.row] = None if item.unsaved else item.value
            if item.unsaved:
                self._unsaved[item.column].append(item.row)
            elif item.percent:
                self._percent[item.column].append(item.row)

    def grid(self, limit: Limit) -> tuple[pd.DataFrame, list[int]]:
        """The rows and columns that hold anything, and the row of each cell that a merge filled."""
        columns = {column: at for at, column in enumerate(sorted(self._values))}
        rows = np.array(sorted(set().union(*self._values.values())), dtype=int)
        limit.check_cells(len(rows) * len(columns))
        cells = np.full((len(rows), len(columns)), None, dtype=object)
        for column, values in self._values.items():
            cells[rows.searchsorted(list(values)), columns[column]] = list(values.values())
        merged = []
        for column, first, last in self._merges:
            if (value := self._values.get(column, {}).get(first)) is not None:
                below = slice(*rows.searchsorted([first, last], side="right"))
                cells[below, columns[column]] = value
                merged += rows[below].tolist()
        return pd.DataFrame(cells, index=rows, columns=list(columns), dtype=object), merged

    def fact(self, column: int, rows: pd.Index) -> Fact:
        """Percentages decide for their whole column, since its other cells hold fractions too."""
        unsaved = rows.intersection(self._unsaved[column])
        percent = len(rows.intersection(self._percent[column]))
        values = self._values[column]
        numbers = sum(isinstance(values.get(row), int | float) for row in rows) if percent else 0
        fraction = 2 * percent > numbers
        return Fact(Spelling(fraction=fraction), unsaved=unsaved.min() if len(unsaved) else None)


def _days(cell: Any) -> Any:
    """A duration among other cells, as the number that a sheet keeps. 08:00 is then one too."""
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    return cell / timedelta(days=1) if isinstance(cell, timedelta) else cell


def _named(sheets: list[Sheet], name: str) -> Sheet:
    for sheet in sheets:
        if folded(sheet.title) == folded(name):
            return sheet
    titles = listed(quoted(sheet.title) for sheet in sheets)
    raise FedmixError(
        f"the workbook has no sheet {quoted(name)}, only {titles}; check --sheet",
        cause="the workbook has no sheet of that name; check --sheet",
    )


def _likeliest(sheets: list[Sheet], expect: Sequence[str]) -> Sheet:
    """The first sheet with the expected names, or else the first that looks like a table."""

    def fitness(sheet: Sheet) -> tuple[int, bool, bool, bool]:
        head = defaultdict(list)
        for cell in (item for item in sheet.contents() if isinstance(item, Cell)):
            if cell.row > HEAD_ROWS:
                break
            if not is_blank(cell.value):
                head[cell.row].append(cell.value)
        found = max((names_found(row, expect) for row in head.values()), default=0)
        return found, sum(len(row) > 1 for row in head.values()) > 1, bool(head), sheet.visible

    return sheets[0] if len(sheets) == 1 else max(sheets, key=fitness)


def shows_percent(number_format: str) -> bool:
    """Whether an Excel format multiplies by 100. A quoted or escaped % is only a suffix."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", number_format)
