"""A table file as a data frame, whichever format it has."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fedmix.errors import FedmixError
from fedmix.files.readers import arrow, ods, packed, statistical, xls, xlsx
from fedmix.files.readers.decoding import as_utf8
from fedmix.files.readers.delimited import read_delimited
from fedmix.files.readers.workbook import read_workbook
from fedmix.schema.text import plain_text


def read_table(
    path: str | os.PathLike[str],
    *,
    expect: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a file of any format in docs/tables.md. Its contents show which.

    Text files give their cells as untouched text. The index is each row's number in the file.
    `expect` names columns that should be there, which helps to find the header and the sheet.
    `attrs` holds the given `decimal` mark, and `notes` on anything that was skipped or guessed.
    """
    if decimal not in (None, ".", ","):
        raise FedmixError("the decimal mark must be . or , so check --decimal")
    try:
        frame = _read(Path(path), expect, encoding, sheet)
    except FedmixError as error:
        raise FedmixError(f"{plain_text(path)}: {error}", cause=error.cause) from None
    frame.attrs["decimal"] = decimal
    return frame


def _read(
    path: Path, expect: Sequence[str], encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    data = _contents(path)
    limit = packed.Limit(len(data))
    data, suffix = packed.unpack(data, path.name, limit)
    if not data:
        raise FedmixError("the file is empty; give a file with a header and rows")
    for book in (ods, xls, xlsx):
        if book.is_format(data, suffix):
            return read_workbook(book.sheets(data, limit), book.NAME, expect, sheet, limit)
    if arrow.is_parquet(data, suffix):
        return arrow.read_parquet(data, limit)
    if arrow.is_feather(data, suffix):
        return arrow.read_feather(data, limit)
    if kind := statistical.format_of(data, suffix):
        return statistical.read_statistical(data, kind, encoding, limit)
    text, notes = as_utf8(data, encoding)
    frame = read_delimited(text, expect)
    frame.attrs["notes"] = (*notes, *frame.attrs["notes"])
    return frame


def _contents(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise FedmixError("this is a folder; name a table file in it")
        return path.read_bytes()
    except FileNotFoundError:
        raise FedmixError("no such file; check the path") from None
    except OSError as error:
        raise FedmixError(f"cannot read the file ({error.strerror}); check the path") from None
