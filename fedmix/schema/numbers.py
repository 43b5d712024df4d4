"""Numbers as people write them: `1,234.5`, `1.234,5`, `(12)`, `$3`, `5 kg`."""

import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fedmix.schema.cells import (
    MISSING_LABELS,
    MISSING_VALUES,
    TRIED_CELLS,
    as_text,
    bad_cells,
    may_hold,
)
from fedmix.schema.spelling import Mark, Parsed, Spelling
from fedmix.schema.text import tidy
from fedmix.schema.units import OTHER_UNIT, is_other

_SIGNS = str.maketrans("−–－＋．，’％", "---+.,'%")
_CURRENCY = "[$€£¥₹₩₽]"
# Letters count as a unit after a space, or if they are a common one: `3rd` and `2B` are labels.
_UNIT = rf" ?(?:{_CURRENCY}|%|°[CF]?|[kmµ]?g|[kcm]?m|ml|ms|lbs?)| [^\W\d_]{{1,8}}(?:/\w{{1,4}})?"
_WRITTEN = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<currency>{_CURRENCY}) ?(?P<inner_sign>-?))?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<last_sign>-?)(?P<unit>{_UNIT})?"
)
_DIGITS: dict[Mark, re.Pattern[str]] = {
    ".": re.compile(r"(\d*|(?!0)\d{1,3}(?:[,' ]\d{3})+|(?!0)\d\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|(?!0)\d{1,3}(?:[.' ]\d{3})+)(?:,(\d*))?"),
}
_MISSING = pa.array(sorted(MISSING_LABELS))
_CLEAR = re.compile(r"-?[0-9]+([.,])(?:[0-9]{1,2}|[0-9]{4,})")  # the commonest case
_EITHER_MARK = r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*"
# Words and dates: neither a number, nor a word for a missing one.
_WORDS = r"[A-Za-z].*(?:\d| [A-Za-z])|\d+[-/:]\d"


class Written(NamedTuple):
    """One cell's value under each decimal mark that can read it."""

    text: str
    values: dict[Mark, float]
    unit: str = ""

    @property
    def ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def read_number(cell: str) -> Written:
    """Read one cell. It has no values if it is not a number."""
    if plain := _CLEAR.fullmatch(cell):
        return Written(cell, {"." if plain[1] == "." else ",": float(cell.replace(",", "."))})
    text = tidy(cell)
    if text.lower() in MISSING_VALUES:
        return Written("", {})
    text = text.translate(_SIGNS)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return Written(text, dict.fromkeys(_DIGITS, np.inf))
    if not (match := _WRITTEN.fullmatch(text)):
        return Written(text, {})
    part = match.groupdict("")
    sign = part["sign"] + part["inner_sign"] + part["last_sign"]
    values = {}
    for mark, pattern in _DIGITS.items():
        if len(sign) < 2 and (digits := pattern.fullmatch(part["digits"])):
            whole = re.sub(r"\D", "", digits[1])
            values[mark] = float(f"{sign}{whole}.{digits[2] or ''}{part['exponent']}")
    return Written(text, values, part["currency"] + part["unit"].strip())


def is_number(cell: object) -> bool:
    return bool(read_number(str(cell)).values)


def shown_mark(cells: Iterable[str]) -> Mark | None:
    """The decimal mark that most of these cells need."""
    numbers = map(read_number, set(cells))
    votes = Counter(
        mark for n in numbers for mark in n.values if len(n.values) == 1 and mark in n.text
    )
    return votes.most_common(1)[0][0] if votes["."] != votes[","] else None


def usual_mark(cells: Iterable[str], separator: str | None) -> Mark | None:
    """The decimal mark of a table that shows none. None if `1,234` could be either."""
    commas = any(read_number(cell).ambiguous for cell in cells if "," in cell)
    return "." if separator == "," or (separator != ";" and not commas) else None


def is_ambiguous(column: pd.Series) -> bool:
    """Whether a column has numbers such as `1,234`, and none that shows what the mark is."""
    text = as_text(column.mask(_typed(column)) if column.dtype == object else column)
    if not may_hold(text, "[.,]"):
        return False
    marked = text[text.str.contains(r"[.,]\d")]
    return bool(len(marked) and marked.str.fullmatch(_EITHER_MARK).all())


def parse_numbers(column: pd.Series, decimal: Mark | None, unit: str = "") -> Parsed:
    """Read a column of text, or of text among numbers. Cells may share one unit."""
    if column.dtype != object:
        return _parse_text(as_text(column), decimal, unit)
    typed = _typed(column)
    parsed = _parse_text(as_text(column.mask(typed)), decimal, unit)
    values = parsed.values.copy()
    values[typed] = column[typed].to_numpy(dtype=float)
    return parsed._replace(values=values)


def with_decimal_point(cell: str) -> str:
    """A number with a decimal comma, rewritten with a point. Any other text stays."""
    if "," not in read_number(cell).values:
        return cell
    return cell.replace(".", "").replace(",", ".")


def _typed(column: pd.Series) -> np.ndarray:
    return np.array([isinstance(cell, Real | Decimal) for cell in column], dtype=bool)


def _parse_text(text: pd.Series, decimal: Mark | None, unit: str) -> Parsed:
    if (plain := _parse_plain(text, decimal)) is not None:
        return Parsed(plain, np.zeros(len(text), dtype=bool), Spelling(decimal=decimal))
    codes, distinct = pd.factorize(text)
    read = ~distinct.str.match(_WORDS)
    cells = [read_number(cell) for cell in distinct[read].tolist()]
    mark = _column_decimal(cells, decimal)
    units = Counter(cell.unit for cell in cells if cell.values and cell.unit)
    if unit == OTHER_UNIT:
        unit = max(filter(is_other, units), key=units.__getitem__, default=unit)
    # A unit on a few cells only is a remark, or means another scale than the bare numbers have.
    if not unit and 2 * units.total() > sum(bool(c.values) and not _is_zero(c) for c in cells):
        unit = units.most_common(1)[0][0]
    values, filled = np.full(len(distinct), np.nan), ~read
    values[read] = [
        c.values.get(mark or ".", np.nan) if c.unit in ("", unit) else np.nan for c in cells
    ]
    filled[read] = [bool(cell.text) for cell in cells]
    stray = np.isnan(values) & filled
    if mark is None and not stray.any():
        ambiguous = np.array([cell.ambiguous for cell in cells], dtype=bool)
        if ambiguous.any():
            problem = "has a mark that could be a decimal or a thousands mark"
            raise bad_cells(text, ambiguous[codes], problem, "give --decimal . or --decimal ,")
    spelling = Spelling(unit=unit if unit in units else "", decimal=mark)
    return Parsed(values[codes], stray[codes], spelling)


def _is_zero(cell: Written) -> bool:
    """Zero is often written without the unit of the other cells."""
    return not cell.unit and not any(cell.values.values())


def _parse_plain(text: pd.Series, decimal: Mark | None) -> np.ndarray | None:
    """The fast way, for a column of nothing but ordinary numbers and missing cells."""
    if len(text) > TRIED_CELLS and _parse_plain(text.iloc[:TRIED_CELLS], decimal) is None:
        return None
    cells = pa.array(text)
    if decimal != "." and may_hold(text, r"\.") and text.str.contains(".", regex=False).any():
        return None
    if decimal == ",":
        cells = pc.replace_substring(cells, ",", ".")
    if _cast(cells[:TRIED_CELLS]) is not None and (values := _cast(cells)) is not None:
        return values
    cells = pc.ascii_trim_whitespace(cells)
    return _cast(pc.if_else(pc.is_in(cells, _MISSING), None, cells))


def _cast(cells: pa.Array) -> np.ndarray | None:
    try:
        return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _column_decimal(cells: list[Written], decimal: Mark | None) -> Mark | None:
    """The table's mark, unless most of this column can only be read with the other one."""
    votes = Counter(mark for cell in cells if len(cell.values) == 1 for mark in cell.values)
    if not votes:
        return decimal
    mark, count = votes.most_common(1)[0]
    return mark if decimal is None or count > sum(cell.ambiguous for cell in cells) else decimal
