"""The cells of an Excel 97–2003 workbook."""

import io
import re
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from typing import Any

from fedmix.errors import FedmixError, require
from fedmix.files.readers.libraries import optional
from fedmix.files.readers.packed import Limit
from fedmix.files.readers.workbook import Cell, Merge, Sheet, shows_percent

NAME = "an xls workbook"
_ENCRYPTED_XLSX = "EncryptedPackage".encode("utf-16-le")
_ELAPSED = re.compile(r"\[(h+|m+|s+)]", re.I)  # the format of a duration, such as [h]:mm
_PASSWORD = "the workbook has a password; save it without one"


def is_format(data: bytes, suffix: str) -> bool:
    return data.startswith(b"\xd0\xcf\x11\xe0")


def sheets(data: bytes, limit: Limit) -> Iterator[Sheet]:
    require(_ENCRYPTED_XLSX not in data, _PASSWORD)
    xlrd = optional("xlrd", "xls", "xls")
    try:
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise FedmixError(_PASSWORD) from None
        raise
    for sheet in book.sheets():
        yield Sheet(sheet.name, not sheet.visibility, partial(_contents, xlrd, book, sheet))


def _contents(xlrd: Any, book: Any, sheet: Any) -> Iterator[Cell | Merge]:
    formats = (book.format_map.get(style.format_key) for style in book.xf_list)
    texts = [(form and form.format_str) or "" for form in formats]
    percent, elapsed = list(map(shows_percent, texts)), list(map(_ELAPSED.search, texts))
    values: dict[int, Callable[[Any], Any]] = {  # an error, such as #DIV/0!, has none
        xlrd.XL_CELL_TEXT: str,
        xlrd.XL_CELL_NUMBER: lambda number: int(number) if number.is_integer() else number,
        xlrd.XL_CELL_DATE: partial(_moment, xlrd, book),
        xlrd.XL_CELL_BOOLEAN: bool,
    }
    for row, cells in enumerate(sheet.get_rows(), 1):
        for column, cell in enumerate(cells):
            if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE) and elapsed[cell.xf_index]:
                yield Cell(row, column, timedelta(days=cell.value))
            elif cell.ctype in values:
                is_percent = cell.ctype == xlrd.XL_CELL_NUMBER and percent[cell.xf_index]
                yield Cell(row, column, values[cell.ctype](cell.value), is_percent)
    for top, bottom, left, _ in sheet.merged_cells:
        yield Merge(left, top + 1, bottom)


def _moment(xlrd: Any, book: Any, days: float) -> Any:
    moment = xlrd.xldate_as_datetime(days, book.datemode)
    return moment.time() if 0 <= days < 1 else moment
