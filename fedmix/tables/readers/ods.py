"""The cells of an OpenDocument spreadsheet.

The libraries that read one drop its percentages and merges, and expand its runs of empty cells.
"""

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

import pandas as pd

from fedmix.errors import require
from fedmix.tables.readers.packed import ZIP, Limit, open_workbook
from fedmix.tables.readers.workbook import Cell, Merge, Sheet

NAME = "an ods workbook"
_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text")
)
_SIGNATURE = b"application/vnd.oasis.opendocument.spreadsheet"
_SIGNED_BYTES = 200
_CELL_COST = 16  # a cell that is kept takes as much memory as so many numbers


class _Run(NamedTuple):
    """Equal cells side by side, which the file holds once."""

    cell: Cell
    columns: int
    merged_rows: int


def is_format(data: bytes, suffix: str) -> bool:
    return data.startswith(ZIP) and (_SIGNATURE in data[:_SIGNED_BYTES] or suffix == ".ods")


def sheets(data: bytes, limit: Limit) -> Iterator[Sheet]:
    rows: list[tuple[range, list[_Run]]] = []
    row, cells = 1, 0
    with open_workbook(data, limit) as archive, archive.open("content.xml") as content:
        manifest = archive.read("META-INF/manifest.xml")
        require(b"encryption-data" not in manifest, "the workbook has a password; remove it")
        for _, element in iterparse(content):
            if element.tag == f"{_TABLE}table-row":
                repeats = _count(element, "number-rows-repeated")
                if runs := list(_runs(element)):
                    rows.append((range(row, row + repeats), runs))
                    # Only repeats can make a sheet larger than its XML, which is checked.
                    cells += repeats * sum(run.columns for run in runs) - len(runs)
                    limit.check_cells(cells * _CELL_COST)
                row += repeats
                element.clear()
            elif element.tag == f"{_TABLE}table":
                yield Sheet(element.get(f"{_TABLE}name", ""), True, partial(_contents, rows))
                rows, row = [], 1


def _contents(rows: list[tuple[range, list[_Run]]]) -> Iterator[Cell | Merge]:
    for numbers, runs in rows:
        for row in numbers:
            for cell, columns, merged_rows in runs:
                for column in range(cell.column, cell.column + columns):
                    yield cell._replace(row=row, column=column)
                if merged_rows > 1:
                    yield Merge(cell.column, row, row + merged_rows - 1)


def _runs(row: Element) -> Iterator[_Run]:
    column = 0
    for element in row:
        repeats = _count(element, "number-columns-repeated")
        kind = element.get(f"{_OFFICE}value-type")
        value = _value(element, kind)
        unsaved = value is None and f"{_TABLE}formula" in element.attrib
        if value is not None or unsaved:
            cell = Cell(0, column, value, kind == "percentage", unsaved)
            yield _Run(cell, repeats, _count(element, "number-rows-spanned"))
        column += repeats


def _count(element: Element, name: str) -> int:
    return max(1, int(element.get(_TABLE + name, 1)))


def _value(cell: Element, kind: str | None) -> Any:
    if kind in ("float", "percentage", "currency"):
        text = cell.attrib[f"{_OFFICE}value"]
        return int(text) if text.lstrip("-").isdigit() else float(text)
    if kind == "date":
        return datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value") == "true"
    if kind == "time":
        length = pd.Timedelta(cell.attrib[f"{_OFFICE}time-value"]).to_pytimedelta()
        return length if length.days else (datetime.min + length).time()
    paragraphs = [_text(paragraph) for paragraph in cell.findall(f"{_TEXT}p")]
    return "\n".join(paragraphs) if paragraphs else cell.get(f"{_OFFICE}string-value")


def _text(element: Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
