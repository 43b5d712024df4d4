"""Tables written in the format that a file's name says, and safe to open in a spreadsheet."""

import bz2
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fedmix.errors import FedmixError, require
from fedmix.schema.cells import map_distinct
from fedmix.schema.spelling import Facts
from fedmix.schema.text import plain_text

_FORMULA = r"^(?:[\t\r]|[\s\pZ\x00\x0b\x1c-\x1f\x85]*[-=+@＝＋－＠])"
_HARMLESS = r"^ *[-+](?:[$€£]?[\d.,'’ \x{a0}\x{202f}]*(?:\d[eE][-+]?\d+)?[%€]?|inf) *$"
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_TEXT, _SHEET_DIGITS = 1_048_575, 16_384, 32_767, 15
_ROWS_PER_BLOCK = 100_000
_GZIP_LEVEL = 6  # the gzip program's; Python's 9 is several times slower


class Writer(NamedTuple):
    content: Callable[[pd.DataFrame], bytes]
    typed: bool  # whether the format tells numbers from text


def writer_for(path: PurePath) -> Writer:
    """How to write a file of this name. One that names no format gets CSV."""
    suffix = path.suffix.lower()
    if suffix in _PACKERS:
        inner = writer_for(PurePath(path.stem))
        name = path.stem if PurePath(path.stem).suffix else f"{path.stem}.csv"
        return inner._replace(content=lambda frame: _PACKERS[suffix](inner.content(frame), name))
    if suffix in _UNWRITTEN:
        raise FedmixError(
            f"cannot write {suffix} files; end the name in .csv, .tsv, .xlsx, .parquet or .feather"
        )
    return _WRITERS.get(suffix, _WRITERS[".csv"])


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, without its index. Text that would run as a formula gets a leading `'`."""
    return _delimited(frame, ",").decode()


def _delimited(frame: pd.DataFrame, separator: str) -> bytes:
    names = _fields(pd.Series(map(str, frame.columns), dtype="str"), separator)
    parts = [f"{separator.join(names.to_pylist())}\n".encode()]
    for start in range(0, len(frame), _ROWS_PER_BLOCK):
        block = frame.iloc[start : start + _ROWS_PER_BLOCK]
        columns = [_fields(column, separator) for _, column in block.items()]
        lines = pc.binary_join_element_wise(*columns, separator, null_handling="replace")
        if len(columns) == 1:  # an empty line is no row
            lines = pc.if_else(pc.equal(lines, ""), '""', lines)
        text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
        parts += [text[0].as_buffer(), b"\n"]
    return b"".join(parts)


def _fields(column: pd.Series, separator: str) -> pa.Array:
    if column.dtype.kind in "iuf":
        text = _array(column).cast(pa.string())
        if column.dtype.kind != "f":
            return text
        whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        return pc.if_else(whole, pc.binary_join_element_wise(text, ".0", ""), text)
    text = _array(_text(column)).cast(pa.string())
    if pc.any(risky := pc.match_substring_regex(text, _FORMULA)).as_py():
        risky = pc.and_not(risky, pc.match_substring_regex(text, _HARMLESS))
        text = pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
    cells = text.buffers()[2].to_pybytes()
    if any(special.encode() in cells for special in f'{separator}"\r\n'):
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(pc.match_substring_regex(text, f'[{separator}"\r\n]'), quoted, text)
    return text


def _text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.StringDtype) or column.dtype.kind in "bmM":
        return column.astype("str")
    return map_distinct(column.astype(object).map(str, na_action="ignore"), str)


def _array(column: pd.Series) -> pa.Array:
    """A column as Arrow has it. One of mixed types becomes text."""
    try:
        array = pa.array(column)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        array = pa.array(_text(column))
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _arrow_table(frame: pd.DataFrame) -> pa.Table:
    names = list(map(str, frame.columns))
    require(len(set(names)) == len(names), "two columns have one name; rename one, or write CSV")
    return pa.table([_array(column) for _, column in frame.items()], names=names)


def _parquet(frame: pd.DataFrame) -> bytes:
    pq.write_table(_arrow_table(frame), sink := io.BytesIO())
    return sink.getvalue()


def _feather(frame: pd.DataFrame) -> bytes:
    table = _arrow_table(frame)
    with pa.ipc.new_file(sink := io.BytesIO(), table.schema) as file:
        file.write_table(table)
    return sink.getvalue()


def _xlsx(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook  # slow to import
    from openpyxl.cell import WriteOnlyCell

    require(
        len(frame) <= _SHEET_ROWS and frame.shape[1] <= _SHEET_COLUMNS,
        f"a sheet holds {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} columns; write CSV or Parquet",
    )
    rows = [list(map(str, frame.columns)), *frame.to_numpy(dtype=object)]
    values = [list(map(_sheet_value, row)) for row in rows]
    percent = [Facts.of(frame)[name].spelling.fraction for name in frame.columns]
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any, is_percent: bool) -> Any:
        written = WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            written.data_type = "s"  # or `=1+1` would be a formula
        elif is_percent:
            written.number_format = "0.00%"
        return written

    for row in values:
        sheet.append(list(map(cell, row, percent)))
    book.save(sink := io.BytesIO())
    return sink.getvalue()


def _sheet_value(value: Any) -> Any:
    """What a sheet cannot hold as it is, such as a long id or a time zone, becomes text."""
    if pd.api.types.is_scalar(value) and not isinstance(value, bytes):
        if pd.isna(value) or value == "":
            return None
        is_long = isinstance(value, int) and abs(value) >= 10**_SHEET_DIGITS
        is_inf = isinstance(value, float) and math.isinf(value)
        if not (isinstance(value, str) or is_long or is_inf or getattr(value, "tzinfo", None)):
            return value
    text = _NOT_XML.sub(lambda match: plain_text(match[0]), str(value))
    require(len(text) <= _SHEET_TEXT, "a cell is too long for a sheet; write CSV or Parquet")
    return text


def _zipped(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(sink := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return sink.getvalue()


_WRITERS = {
    ".csv": Writer(partial(_delimited, separator=","), typed=False),
    **dict.fromkeys((".tsv", ".tab"), Writer(partial(_delimited, separator="\t"), typed=False)),
    ".xlsx": Writer(_xlsx, typed=True),
    **dict.fromkeys((".parquet", ".pq"), Writer(_parquet, typed=True)),
    **dict.fromkeys((".feather", ".arrow"), Writer(_feather, typed=True)),
}
_PACKERS: dict[str, Callable[[bytes, str], bytes]] = {
    ".gz": lambda content, _: gzip.compress(content, _GZIP_LEVEL, mtime=0),
    ".bz2": lambda content, _: bz2.compress(content),
    ".xz": lambda content, _: lzma.compress(content),
    ".zip": _zipped,
}
_UNWRITTEN = {
    *(".xls", ".xlsb", ".xlsm", ".ods", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".rds"),
    *(".json", ".jsonl", ".xml", ".html", ".pdf", ".pkl", ".npy", ".zst", ".7z", ".tar", ".fedmix"),
}
