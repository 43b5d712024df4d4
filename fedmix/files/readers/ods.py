"""The cells of an OpenDocument spreadsheet.

The libraries that read one drop its percentages and merges, and expand its runs of empty cells.
"""

import re
from bisect import bisect
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from fedmix.errors import require
from fedmix.files.readers.packed import ZIP, Limit, open_workbook
from fedmix.files.readers.workbook import Cell, Merge, Sheet

NAME = "an ods workbook"
_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_ERROR = re.compile(r"#[¡¿]?[^\W\d].*|[^\W\d]+\W{1,3}5\d\d")  # #N/A or Err:502, in any language
_DURATION = re.compile(
    r"(?P<sign>-?)P(?:0+Y)?(?:0+M)?(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?)?"
)
_SIGNATURE = b"application/vnd.oasis.opendocument.spreadsheet"
_SIGNED_BYTES = 200
_CELL_COST = 16  # a cell that is kept takes as much memory as so many numbers


class _Run(NamedTuple):
    """Equal cells side by side, which the file holds once."""

    cell: Cell
    columns: int
    merged_rows: int


class _Styles:
    """Which cells are shown as durations. The file keeps them as it keeps times of day."""

    def __init__(self) -> None:
        self._elapsed: set[str | None] = set()
        self._ends, self._defaults = [0], list[str | None]()  # of each run of columns

    def add(self, element: Element) -> None:
        """A style comes after those that it builds on."""
        if element.tag == f"{_TABLE}table-column":
            self._ends.append(self._ends[-1] + _count(element, "number-columns-repeated"))
            self._defaults.append(element.get(f"{_TABLE}default-cell-style-name"))
        elif element.tag == f"{_TABLE}table":
            self._ends, self._defaults = [0], []
        elif name := element.get(f"{_STYLE}name"):
            base = element.get(
                f"{_STYLE}data-style-name", element.get(f"{_STYLE}parent-style-name")
            )
            if base in self._elapsed or element.get(f"{_NUMBER}truncate-on-overflow") == "false":
                self._elapsed.add(name)

    def is_elapsed(self, cell: Element, column: int) -> bool:
        default = (
            self._defaults[bisect(self._ends, column) - 1] if column < self._ends[-1] else None
        )
        return cell.get(f"{_TABLE}style-name", default) in self._elapsed


def is_format(data: bytes, suffix: str) -> bool:
    return data.startswith(ZIP) and (_SIGNATURE in data[:_SIGNED_BYTES] or suffix == ".ods")


def sheets(data: bytes, limit: Limit) -> Iterator[Sheet]:
    rows: list[tuple[range, list[_Run]]] = []
    row, cells, styles = 1, 0, _Styles()
    with open_workbook(data, limit) as archive, archive.open("content.xml") as content:
        manifest = archive.read("META-INF/manifest.xml")
        require(b"encryption-data" not in manifest, "the workbook has a password; remove it")
        if "styles.xml" in archive.namelist():
            for element in fromstring(archive.read("styles.xml")).iter():
                styles.add(element)
        for _, element in iterparse(content):
            styles.add(element)
            if element.tag == f"{_TABLE}table-row":
                repeats = _count(element, "number-rows-repeated")
                if runs := list(_runs(element, styles)):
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


def _runs(row: Element, styles: _Styles) -> Iterator[_Run]:
    column = 0
    for element in row:
        repeats = _count(element, "number-columns-repeated")
        kind = element.get(f"{_OFFICE}value-type")
        is_error = _is_error(element, kind)
        value = None if is_error else _value(element, kind)
        if kind == "time" and value is not None:
            is_clock = not (value.days or styles.is_elapsed(element, column))
            value = (datetime.min + value).time() if is_clock else value
        unsaved = value is None and not is_error and f"{_TABLE}formula" in element.attrib
        if value is not None or unsaved:
            cell = Cell(0, column, value, kind == "percentage", unsaved)
            yield _Run(cell, repeats, _count(element, "number-rows-spanned"))
        column += repeats


def _count(element: Element, name: str) -> int:
    return max(1, int(element.get(_TABLE + name, 1)))


def _is_error(cell: Element, kind: str | None) -> bool:
    """Programs mark an error in their own ways, or save it as 0 and only show it."""
    for name, value in cell.items():
        if name.endswith("}error-value") or (value == "error" and name.endswith("}value-type")):
            return True
    return kind != "string" and bool(_ERROR.fullmatch(cell.findtext(f"{_TEXT}p", "")))


def _value(cell: Element, kind: str | None) -> Any:
    if kind in ("float", "percentage", "currency"):
        text = cell.attrib[f"{_OFFICE}value"]
        return int(text) if text.lstrip("-").isdigit() else float(text)
    if kind == "date":
        return datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value") == "true"
    if kind == "time":
        return _duration(cell.attrib[f"{_OFFICE}time-value"])
    paragraphs = [_text(paragraph) for paragraph in cell.findall(f"{_TEXT}p")]
    return "\n".join(paragraphs) if paragraphs else cell.get(f"{_OFFICE}string-value")


def _duration(text: str) -> timedelta:
    if not (match := _DURATION.fullmatch(text)):
        raise ValueError(text)
    parts = match.groupdict("0")
    sign = -1 if parts.pop("sign") else 1
    return sign * timedelta(**{unit: float(number) for unit, number in parts.items()})


def _text(element: Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
