"""The cells of an xlsx workbook."""

import io
import re
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

from fedmix.errors import require
from fedmix.files.readers.packed import ZIP, Limit, open_workbook
from fedmix.files.readers.workbook import Cell, Merge, Sheet, shows_percent

NAME = "an xlsx workbook"


def is_format(data: bytes, suffix: str) -> bool:
    return data.startswith(ZIP) or suffix == ".xlsx"


def sheets(data: bytes, limit: Limit) -> Iterator[Sheet]:
    import openpyxl  # slow to import

    with open_workbook(data, limit) as archive:
        parts = archive.namelist()
        require("xl/workbook.bin" not in parts, "the file is an xlsb workbook; save it as xlsx")
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in parts else b""
    # Libraries that do not calculate save 0 for each formula, and ask Excel to work it out.
    uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        contents = partial(_contents, sheet, uncalculated)
        yield Sheet(sheet.title, sheet.sheet_state == "visible", contents)


def _contents(sheet: Any, uncalculated: bool) -> Iterator[Cell | Merge]:
    """openpyxl's public rows are padded out to the last formatted cell, and show neither merges
    nor formulas beside their values. So this drives the parser that lies under them."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            value = cell["value"]
            lacks_value = (value is None and element.get("t") != "str") or (
                uncalculated and value == 0
            )
            cell["unsaved"] = lacks_value and element.find(FORMULA_TAG) is not None
            if element.get("t") == "e":  # an error, such as #DIV/0!
                cell["value"] = None
            return cell

    @cache
    def is_percent(style: int) -> bool:
        return shows_percent(ReadOnlyCell(sheet, 1, 1, None, style_id=style).number_format)

    book = sheet.parent
    with sheet._get_source() as source:
        parser = Parser(
            source,
            sheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for row, cells in parser.parse():
            for cell in cells:
                if cell["value"] is not None or cell["unsaved"]:
                    style = cell["style_id"]
                    percent = bool(style) and cell["data_type"] == "n" and is_percent(style)
                    yield Cell(row, cell["column"] - 1, cell["value"], percent, cell["unsaved"])
    for merged in parser.merged_cells.mergeCell if parser.merged_cells else ():
        yield Merge(merged.min_col - 1, merged.min_row, merged.max_row)
