"""How a column was written, apart from its values."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from fedmix.schema.limits import Checked, Text
from fedmix.schema.text import folded

Mark = Literal[".", ","]
POINTS, FRACTION = 100, 1  # the number that stands for 100%


class Spelling(Checked):
    """What it takes to read later rows of a column in the same way."""

    unit: Text = ""
    day_first: bool | None = None
    decimal: Mark | None = None
    assumed: bool = False  # nothing in the table showed the decimal mark, and it mattered
    fraction: bool = False  # percentages as a workbook keeps them: 12% is 0.12

    @property
    def whole(self) -> int | None:
        """The number that stands for 100%, or None if the column is not marked as percentages."""
        return FRACTION if self.fraction else POINTS if self.unit == "%" else None


class Parsed(NamedTuple):
    """A column read as numbers or dates. Both missing and stray cells have no value."""

    values: np.ndarray
    stray: np.ndarray
    spelling: Spelling = Spelling()


class Fact(NamedTuple):
    """What a file says of a column, and its cells do not show."""

    spelling: Spelling = Spelling()  # of the cells that are numbers already
    codes: Mapping[str, float] | None = None  # the number behind each value label
    labels: Mapping[Any, str] = {}  # Stata's or SPSS's value labels, by code
    unsaved: int | None = None  # the first row whose formula was saved without its value
    empty: bool = False  # it has no value, even in the rows that a table left out


class Facts:
    """Each column's `Fact`, which travels with a frame in its `attrs`."""

    def __init__(self, by_name: Mapping[str, Fact]) -> None:
        self._facts = {folded(name): fact for name, fact in by_name.items()}

    @classmethod
    def of(cls, frame: pd.DataFrame | pd.Series) -> Self:
        return frame.attrs.get("facts") or cls({})

    def attach(self, frame: pd.DataFrame) -> None:
        if self._facts:
            frame.attrs["facts"] = self

    def __getitem__(self, name: object) -> Fact:
        return self._facts.get(folded(name), Fact())

    def __deepcopy__(self, _: object) -> Self:
        return self  # pandas copies `attrs` each time that a column is taken
