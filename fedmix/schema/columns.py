"""A frame's columns, found by name and read as the kind of value that they hold."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_complex_dtype, is_datetime64_any_dtype, is_numeric_dtype

from fedmix.errors import FedmixError
from fedmix.schema.cells import (
    TRIED_CELLS,
    as_text,
    bad_cells,
    ids_as_text,
    labels,
    may_hold,
    spaced_cells,
)
from fedmix.schema.dates import parse_dates, parse_iso, typed_dates
from fedmix.schema.limits import MAX_MAGNITUDE
from fedmix.schema.numbers import is_ambiguous, parse_numbers, read_number, shown_mark, usual_mark
from fedmix.schema.spelling import POINTS, Facts, Mark, Parsed, Spelling
from fedmix.schema.text import folded, listed, quoted, tidy
from fedmix.schema.units import OTHER_UNIT

_FIX = "correct or empty the cell"
_FIX_FEATURE = f"{_FIX}, or name the column in --categorical or --exclude"
_SAMPLED_CELLS = 5_000
_RANGE = r"\s*(?:\d{1,3} ?(?:\+|or more|[-–] ?\d{1,3})|(?:[<>]=?|[≤≥]) ?\d{1,3})\s*"
_MOST_BINS = 12  # more are measurements, of which some lay beyond a limit


def has_column(frame: pd.DataFrame, name: object) -> bool:
    """Whether the frame has this column, whatever its letter case and stray space."""
    return name in Columns(frame)


def client_ids(frame: pd.DataFrame, name: object) -> np.ndarray:
    """A column of client ids as text, "" where missing."""
    return ids_as_text(Columns(frame).get(name, "check --client"))


def target_values(frame: pd.DataFrame, name: object) -> np.ndarray:
    """A column of targets as float64, NaN where missing. A model has `Encoding.targets`."""
    columns = Columns(frame)
    return np.array(columns.numbers(columns.get(name, "check --target")).values)


def assumed_mark(name: object, mark: Mark | None) -> str:
    """The note for a decimal mark that the table did not show."""
    return (
        f"column {quoted(name)} does not show its decimal mark, and was read with '{mark}'; "
        "--decimal sets it"
    )


class Columns:
    """One frame, whether its cells are text from a file or already typed."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self._facts = frame, Facts.of(frame)
        self._positions = defaultdict(list)
        for position, name in enumerate(frame.columns.tolist()):
            self._positions[folded(name)].append(position)

    def __contains__(self, name: object) -> bool:
        return folded(name) in self._positions

    def header(self, name: object, fix: str) -> str:
        """The tidy header of the column with this name."""
        if name not in self:
            problem = f"the table has no column {quoted(name)}"
            # Without a header row these names are cells, so they stay out of the cause.
            found = listed(map(quoted, self._frame.columns), most=12)
            raise FedmixError(f"{problem}, only {found}; {fix}", cause=f"{problem}; {fix}")
        return tidy(self._frame.columns[self._positions[folded(name)][0]])

    def get(self, name: object, fix: str) -> pd.Series:
        """The column with this name. A fault of a column matters only once it is asked for."""
        header = self.header(name, fix)
        position, *twins = self._positions[folded(name)]
        if twins:
            where = f"columns {position + 1} and {twins[0] + 1}"
            fix = "rename one (letter case and spaces do not tell names apart)"
            raise FedmixError(
                f"{where} are both named {quoted(header)}; {fix}",
                cause=f"{where} have the same name; {fix}",
            )
        if row := self._facts[name].unsaved:
            raise FedmixError(
                f"column {quoted(header)} has formulas that were saved without their values, "
                f"from row {row}; open the workbook in a spreadsheet program, and save it again"
            )
        column = self._frame.iloc[:, position]
        column.name = header
        return column

    @cached_property
    def shown_mark(self) -> Mark | None:
        """The decimal mark that was given for the table, or that its text shows."""
        return self._frame.attrs.get("decimal") or shown_mark(self._sample)

    @cached_property
    def usual_mark(self) -> Mark | None:
        """The mark that such a table has if it shows none. None if that is anyone's guess."""
        return usual_mark(self._sample, self._frame.attrs.get("separator"))

    def leaves_mark_open(self, column: pd.Series) -> bool:
        """Whether the column's values depend on a decimal mark that the table does not show."""
        return not (is_numeric_dtype(column.dtype) or self.shown_mark) and is_ambiguous(column)

    def numbers(self, column: pd.Series, unit: str = "", decimal: Mark | None = None) -> Parsed:
        """A column that must hold numbers. True and false count as 1 and 0."""
        column = self.coded(column)
        parsed = self._numbers_or_truths(column, unit, decimal)
        if parsed.stray.any():
            named = "the unit of training" if unit == OTHER_UNIT else quoted(unit)
            problem = f"is not a number in {named}" if unit else "is not a number"
            raise bad_cells(column, parsed.stray, problem, _FIX)
        return _finite(column, parsed)

    def coded(self, column: pd.Series) -> pd.Series:
        """The numbers behind a column's value labels, if its file had any."""
        codes = self._facts[column.name].codes
        return column.map(codes).astype(float) if codes and column.dtype != float else column

    def holds_words(self, column: pd.Series, fix: str) -> bool:
        """Whether a target is text. Among numbers a word is an error, unless it is a category."""
        if is_datetime64_any_dtype(column.dtype):
            return False
        parsed = self._numbers_or_truths(self.coded(column))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return bool(parsed.stray.any())
        return not _is_meant(column, parsed, "is not a number", fix)

    def dates(self, column: pd.Series, day_first: bool | None) -> np.ndarray:
        """A column that must hold dates."""
        if is_datetime64_any_dtype(column.dtype):
            return typed_dates(column)
        parsed = parse_dates(as_text(column), day_first)
        if parsed.stray.any():
            raise bad_cells(column, parsed.stray, "is not a date", "write it as 2024-01-31")
        return parsed.values

    def infer(self, column: pd.Series, day_first: bool | None) -> Parsed | None:
        """A column of unknown kind as numbers or dates, or None if it is text."""
        if is_datetime64_any_dtype(column.dtype):
            return Parsed(typed_dates(column), np.zeros(len(column), dtype=bool))
        if pd.api.types.infer_dtype(column) == "boolean":
            return None
        if isinstance(column.dtype, pd.StringDtype):
            if plain := parse_iso(column):
                return plain
            if _is_words(as_text(column)):
                return None
        numbers = self._parse_numbers(column)
        if _are_bins(column, numbers):
            return None
        if _is_meant(column, numbers, "is not a number"):
            return _finite(column, numbers)
        dates = parse_dates(as_text(column), day_first, or_labels=True)
        return dates if _is_meant(column, dates, "is not a date") else None

    @cached_property
    def _sample(self) -> list[str]:
        """Text cells with a point or a comma, from all over the table."""
        step = max(1, self._frame.size // _SAMPLED_CELLS)
        texts = (column for _, column in self._frame.items() if column.dtype.kind == "O")
        cells = (cell for column in texts for cell in spaced_cells(column, step))
        return [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]

    def _numbers_or_truths(
        self, column: pd.Series, unit: str = "", decimal: Mark | None = None
    ) -> Parsed:
        parsed = self._parse_numbers(column, unit, decimal)
        if not parsed.stray.any():
            return parsed
        words = labels(column)
        truths = words.map({"true": 1.0, "false": 0.0}).to_numpy(dtype=float)
        if np.isnan(truths).all():
            return parsed
        bits = np.where(np.isin(parsed.values, (0, 1)), parsed.values, truths)  # as after a join
        stray = np.isnan(bits) & (parsed.stray | ~np.isnan(parsed.values))
        return Parsed(bits, stray) if stray.sum() < parsed.stray.sum() else parsed

    def _parse_numbers(
        self, column: pd.Series, unit: str = "", decimal: Mark | None = None
    ) -> Parsed:
        if is_complex_dtype(column.dtype):
            raise FedmixError(f"column {quoted(column.name)} is complex; give real numbers")
        known = self._facts[column.name].spelling
        if column.dtype.kind == "m":
            column, known = pd.to_timedelta(column) / pd.Timedelta(days=1), Spelling(unit="days")
        if is_numeric_dtype(column.dtype):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            return Parsed(values, np.zeros(len(values), dtype=bool), known)

        mark = decimal or self.shown_mark or self.usual_mark
        values, stray, spelling = parse_numbers(column, mark, "%" if known.fraction else unit)
        if known.fraction:  # a workbook's percentages, some of which were typed as text
            signed = as_text(column).str.contains("[%％]").to_numpy(dtype=bool)
            return Parsed(np.where(signed, values / POINTS, values), stray, known)
        if not self.shown_mark:
            is_open = is_ambiguous(column)
            assumed = is_open and self._frame.attrs.get("separator") != ","
            update = {"decimal": mark if is_open else None, "assumed": assumed}
            spelling = spelling.model_copy(update=update)
        return Parsed(values, stray, spelling)


def _is_words(text: pd.Series) -> bool:
    """The fast way to tell text: it starts with some word, and has no digit anywhere."""
    first = text.iloc[:TRIED_CELLS].tolist()
    return any(read_number(cell).text for cell in first) and not may_hold(text, r"\pN|inf|∞")


def _are_bins(column: pd.Series, numbers: Parsed) -> bool:
    """Whether a few whole numbers stand beside ranges, as in `0`, `1`, `2-4` and `5+`."""
    if not numbers.stray.any() or not as_text(column[numbers.stray]).str.fullmatch(_RANGE).all():
        return False
    values = numbers.values[~np.isnan(numbers.values)]
    return 0 < len(np.unique(values)) <= _MOST_BINS and bool((values % 1 == 0).all())


def _is_meant(column: pd.Series, parsed: Parsed, problem: str, fix: str = _FIX_FEATURE) -> bool:
    """Whether the column is of the parsed kind. If it mostly is, its stray cells are errors."""
    if not parsed.stray.any():
        return True
    read = ~pd.isna(parsed.values)
    if read.any() and (
        read.sum() >= parsed.stray.sum() or column[read].nunique() > column[parsed.stray].nunique()
    ):
        raise bad_cells(column, parsed.stray, problem, fix)
    return False


def _finite(column: pd.Series, parsed: Parsed) -> Parsed:
    if (huge := np.abs(parsed.values) > MAX_MAGNITUDE).any():
        raise bad_cells(column, huge, f"is infinite or beyond {MAX_MAGNITUDE:g}", _FIX)
    return parsed
