"""Cells of any type as text: client ids, category labels, and the message about a bad cell."""

import re
import unicodedata
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fedmix.errors import FedmixError
from fedmix.schema.limits import MAX_TEXT
from fedmix.schema.text import counted, folded, plain_text, quoted, tidy

# The words that pandas reads as missing, so that a file and its data frame agree.
MISSING_LABELS = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "-nan", "NULL", "null", "None"}
)
# Among numbers and dates these can mean nothing else, whatever their letter case.
MISSING_VALUES = frozenset(map(str.lower, MISSING_LABELS)) | {"-", "–", "—", ".", "?", "nat", "\\n"}
BOOLEANS = ("false", "true")
TRIED_CELLS = 200  # a failed cast of a whole column is slow, so the first cells go ahead

_TEXT = pd.api.types.pandas_dtype("str")
_ONE_SPELLING = "string", "integer", "floating", "boolean", "date", "empty"  # of equal cells
_WHOLE_WITH_POINT = r"-?(?:0|[1-9]\d*)\.0"
_PLAIN_ID = r"[!-~]+(?: [!-~]+)*"  # printable ASCII, without stray space
_PLAIN_LABEL = r"[A-Za-z][!-~]*(?: [!-~]+)*"


def as_column(values: Any) -> pd.Series:
    """A Series, list, array or tensor with one value per row, as a Series."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = np.asarray(values, dtype=object if isinstance(values, list) else None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise FedmixError(f"expected one value per row, but got an array of shape {array.shape}")
    return pd.Series(array.reshape(-1))


def as_text(column: pd.Series) -> pd.Series:
    """Every cell as text, and "" where it is missing. Text cells are not changed."""
    if isinstance(column.dtype, pd.StringDtype):
        is_ready = column.dtype == _TEXT and not pa.array(column.array).null_count
        return column if is_ready else column.fillna("").astype("str")
    try:
        return map_distinct(column, _cell_text)
    except (TypeError, NotImplementedError):
        raise FedmixError(
            f"column {quoted(column.name)} holds lists or other nested values; "
            "give each value a column of its own, or leave it out with --exclude"
        ) from None


def blanks(column: pd.Series) -> np.ndarray:
    text = as_text(column)
    return ((text == "") | text.str.isspace()).to_numpy()


def may_hold(text: pd.Series, pattern: str, *, words: bool = False) -> bool:
    """False if no cell matches. It searches the cells' bytes as one text, which is much faster.

    With `words`, the pattern needs a letter, so that a column of numbers takes no search at all.
    """
    for chunk in _chunks(text):
        data = chunk.buffers()[2]
        if not data or (words and np.frombuffer(data, np.uint8).max() < ord("A")):
            continue
        ends = pa.array([0, data.size], pa.int64()).buffers()[1]
        joined = pa.LargeStringArray.from_buffers(1, ends, data)
        if pc.match_substring_regex(joined, pattern, ignore_case=True)[0].as_py():
            return True
    return False


def spaced_cells(column: pd.Series, step: int) -> list[Any]:
    """About every so-manyth cell. Arrow would copy a whole column of text to pick them at once."""
    if column.dtype != _TEXT:
        return column.iloc[::step].tolist()
    return [cell for chunk in _chunks(column) for cell in chunk[::step].to_pylist()]


def _chunks(text: pd.Series) -> list[pa.Array]:
    cells = pa.array(text.array)
    return cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]


def map_distinct(column: pd.Series, convert: Callable[[Any], str]) -> pd.Series:
    """Convert each distinct cell once. Missing cells become ""."""
    codes, distinct = pd.factorize(column)
    cells = distinct.tolist()
    if column.dtype == object and pd.api.types.infer_dtype(column) not in _ONE_SPELLING:
        # `True` equals 1, so whichever came first would spell both.
        present = codes >= 0
        cells, codes = column[present].tolist(), np.where(present, present.cumsum() - 1, -1)
    texts = pd.array([*map(convert, cells), ""], dtype="str")
    return pd.Series(texts.take(codes), index=column.index, name=column.name)


def ids_as_text(values: Any) -> np.ndarray:
    """Client ids as text, "" where missing. `007` is not `7`, and `NA` is a name."""
    column = as_column(values)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return column.to_numpy().astype(str).astype(object)  # millions of ids, without a loop
    codes, distinct = pd.factorize(as_text(column))
    ids = _mend(distinct, distinct.str.fullmatch(_PLAIN_ID), _id_text)
    # One empty cell makes pandas write a whole column of integers as 7.0.
    if ids.str.fullmatch(f"(?:{_WHOLE_WITH_POINT})?").all():
        ids = ids.str.removesuffix(".0")
    return ids.to_numpy(dtype=object)[codes]


def labels(column: pd.Series) -> pd.Series:
    """Every cell as the label of a category, "" where it is empty."""
    codes, words = coded_labels(column)
    return pd.Series(words.array.take(codes), index=column.index, name=column.name)


def coded_labels(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each cell's position among the distinct cells, and the labels of those."""
    codes, distinct = pd.factorize(as_text(column))
    plain = distinct.str.fullmatch(_PLAIN_LABEL) & (distinct.str.len() <= MAX_TEXT)
    return codes, _mend(distinct, plain & ~distinct.str.lower().isin(BOOLEANS), _label)


def label_key(label: str) -> str:
    """What the spellings of one category share: `Male`, `male` and `male.` have one key."""
    return folded(label).rstrip(".") or label


def bad_cells(column: pd.Series, bad: np.ndarray, problem: str, fix: str) -> FedmixError:
    """The error for the first of a column's bad cells. Its cause names only the column."""
    first, others = int(bad.argmax()), int(bad.sum()) - 1
    where = f"row {plain_text(column.index[first])}, column {quoted(column.name)}"
    more = f" (and {counted(others, 'more cell')})" if others else ""
    return FedmixError(
        f"{where}: {quoted(column.iloc[first])} {problem}{more}; {fix}",
        cause=f"a cell in column {quoted(column.name)} {problem}; {fix}",
    )


def _mend(cells: pd.Index, sound: np.ndarray, convert: Callable[[str], str]) -> pd.Series:
    """Convert the cells that may need it. The sound ones can be millions, and skip the loop."""
    mended = pd.Series(cells, dtype="str", copy=True)
    if not sound.all():
        mended[~sound] = [convert(cell) for cell in cells[~sound].tolist()]
    return mended


def _cell_text(cell: object) -> str:
    if isinstance(cell, float | np.floating | Decimal) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return str(cell)


def _id_text(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\0", "").strip()


def _label(cell: str) -> str:
    label = tidy(cell)[:MAX_TEXT].rstrip()
    if label.lower() in BOOLEANS:
        return label.lower()
    return label.removesuffix(".0") if re.fullmatch(_WHOLE_WITH_POINT, label) else label
