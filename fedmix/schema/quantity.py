"""A column of numbers or dates, read at prediction as it was read in training."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fedmix.schema.columns import Columns, assumed_mark
from fedmix.schema.dates import days
from fedmix.schema.limits import Checked, Mean, Share, Spread, Text
from fedmix.schema.scale import Scale
from fedmix.schema.spelling import POINTS, Mark, Parsed, Spelling
from fedmix.schema.text import quoted
from fedmix.schema.units import OTHER_UNIT

_EXAMPLE = {True: "12", False: "0.12"}


class Reading(NamedTuple):
    values: np.ndarray  # on the scale of training, and NaN where missing
    notes: list[str]
    decimal: Mark | None = None  # the mark that read the column


class Quantity(Checked):
    """A number or a date: one encoded column."""

    kind: Literal["number", "date"]
    name: Text
    mean: Mean
    spread: Spread | None = None
    spelling: Spelling = Spelling()
    steady: Share = 0.0  # the part of its variance that lies between clients

    @property
    def names(self) -> list[str]:
        unit = "days" if self.kind == "date" else self.spelling.unit
        return [f"{self.name} ({unit})" if unit not in ("", OTHER_UNIT) else self.name]

    @property
    def means(self) -> list[float]:
        return [self.mean]

    @property
    def scale(self) -> Scale:
        return Scale(self.mean, self.spread)

    def read(self, columns: Columns, column: pd.Series, day_first: bool | None = None) -> Reading:
        if self.kind == "date":
            order = self.spelling.day_first if day_first is None else day_first
            values = days(columns.dates(column, order))
            return Reading(values, self._outside(values))
        parsed, on_mark = self._numbers(columns, column)
        values, on_scale = self._rescaled(parsed)
        notes = on_mark + on_scale + self._outside(values)
        return Reading(values, notes, parsed.spelling.decimal)

    def _numbers(self, columns: Columns, column: pd.Series) -> tuple[Parsed, list[str]]:
        """Where the table leaves `2.499` open, training decides: by its mark, or by its scale."""
        unit, trained = self.spelling.unit, self.spelling.decimal
        if not columns.leaves_mark_open(column):
            return columns.numbers(column, unit), []
        mark = trained or columns.usual_mark
        parsed = columns.numbers(column, unit, mark)
        if trained != columns.usual_mark and not self.scale.resembles(Scale.of(parsed.values)):
            other = columns.numbers(column, unit, "," if mark == "." else ".")
            if self.scale.resembles(Scale.of(other.values)):
                return other, [assumed_mark(self.name, other.spelling.decimal)]
        is_guess = trained is None and parsed.spelling.assumed
        return parsed, [assumed_mark(self.name, mark)] if is_guess else []

    def _rescaled(self, parsed: Parsed) -> tuple[np.ndarray, list[str]]:
        """Percentages on the scale of training, which had either 12 or 0.12 for 12%."""
        values, given, trained = parsed.values, parsed.spelling.whole, self.spelling.whole
        column, notes = f"column {quoted(self.name)}", []
        if given and not trained:
            trained = self.scale.likely_whole(Scale.of(values), given)
            if POINTS in (given, trained):
                example = _EXAMPLE[trained == POINTS]
                notes = [f"{column} had no % in training; to match it, 12% is read as {example}"]
        elif trained and not given:
            scale, factor = Scale.of(values), POINTS if trained == POINTS else 1 / POINTS
            if not self.scale.resembles(scale) and self.scale.resembles(scale.times(factor)):
                example = _EXAMPLE[trained == POINTS]
                notes = [
                    f"{column} looks 100 times off: training had {example} for 12%, "
                    "and its bare numbers are read as they stand; write them with %"
                ]
        if given and trained and given != trained:
            values = values * trained / given
        return values, notes

    def _outside(self, values: np.ndarray) -> list[str]:
        """The last guard, for a change of unit or of format that nothing else has shown."""
        if self.kind == "date":
            centre = str(np.datetime64(int(self.mean), "D"))
            outside = self.scale.is_far_from(values)
        else:
            centre = f"{self.mean:.4g}"
            outside = self.scale.is_far_from(values) or self.scale.dwarfs(values)
        note = (
            f"column {quoted(self.name)} lies wholly outside its scale in training, around "
            f"{centre}, so predictions may be far off; check its unit and how it is written"
        )
        return [note] if outside else []
