"""A node's targets, read before the node knows which family they are for."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from fedmix.core.families.target_types import (
    CLASSES,
    MAX_CLASSES,
    TARGET_TYPES,
    FamilyName,
    TargetType,
    target_type,
)
from fedmix.errors import FedmixError
from fedmix.schema.cells import MISSING_LABELS, as_text, bad_cells, map_distinct
from fedmix.schema.columns import Columns
from fedmix.schema.limits import MAX_TEXT, Checked, Text
from fedmix.schema.spelling import Spelling
from fedmix.schema.text import tidy

Measure = Literal["exposure", "sample_weight"]  # what a row may have beside its target
Source = Text | int  # of a measure: a column's name or position, or "" if it was given as values

_FIRST_ROWS = 10_000  # in which most columns of measurements show that they are no classes
_NO_CLASS = MISSING_LABELS - {"None"}  # as in None, Mild and Severe


class Refusal(NamedTuple):
    message: str
    cause: str


class Words(NamedTuple):
    codes: np.ndarray  # a number for each distinct label, and NaN where it is missing
    stray: FedmixError | None  # a word among numbers is a slip, unless classes are asked for


class TargetColumn(Checked):
    """What the numbers in `y` stand for, and why a family cannot take them.

    The reasons are worked out while the rows still have their names, and raised once it matters.
    """

    labels: tuple[tuple[float, Text], ...] = ()  # each distinct y as it was written, if few
    has_words: bool = False  # so it means classes, if no family is given
    is_text: bool = False  # the user wants text back, even if it reads as a number
    exact: bool = False  # labels that differ in letter case are different classes
    refusals: dict[FamilyName, Refusal] = {}  # noqa: RUF012 (pydantic copies it)
    sources: dict[Measure, Source] = {}  # noqa: RUF012
    left_out: int = 0  # rows whose label no node listed

    @classmethod
    def of(
        cls,
        column: pd.Series,
        y: np.ndarray,
        words: Words | None = None,
        clients: np.ndarray | None = None,
    ) -> Self:
        """`y` has the column's numbers, or a code for each of its `words`."""
        errors: dict[FamilyName, FedmixError] = {}
        for one in TARGET_TYPES.values():
            if words and not one.labelled:
                every, fix = np.ones(len(y), bool), f"correct the cell, or {CLASSES.hint}"
                errors[one.name] = words.stray or bad_cells(column, every, "is not a number", fix)
            elif (bad := one.refuses(y)).any():
                errors[one.name] = bad_cells(column, bad, *one.refusal)
        firsts = _first_of_each(y)
        if len(firsts) > MAX_CLASSES:
            problem = f"is one class more than the limit of {MAX_CLASSES:,}"
            beyond = np.arange(len(y)) == firsts[MAX_CLASSES]
            errors[CLASSES.name] = bad_cells(column, beyond, problem, "merge some, or fit numbers")
            firsts = firsts[:0]
        labels = dict(zip(y[firsts].tolist(), written(column.iloc[firsts]), strict=True))
        if labels and not words and column.dtype.kind == "O":
            labels |= _usual_spellings(written(column), y, clients, len(labels))
        return cls(
            labels=tuple(labels.items()),
            has_words=words is not None and words.stray is None,
            refusals={name: Refusal(str(error), error.cause) for name, error in errors.items()},
        )

    def checked(self, family: FamilyName | None) -> TargetType:
        """The type that is asked for, or else the one that the cells show, if it takes them all."""
        taken_as = target_type(family, self.has_words)
        if refusal := self.refusals.get(taken_as.name):
            raise FedmixError(refusal.message, cause=refusal.cause)
        return taken_as


class TargetCells(NamedTuple):
    """A table's targets, before any row is left out."""

    cells: pd.Series
    y: np.ndarray  # NaN where missing
    spelling: Spelling
    words: Words | None
    is_text: bool

    def column(
        self, clients: np.ndarray, checked: np.ndarray, sources: Mapping[Measure, str]
    ) -> TargetColumn:
        """The labels are those of all rows. Only the `checked` ones must suit the family."""

        def of(rows: np.ndarray) -> TargetColumn:
            if rows.all():
                return TargetColumn.of(self.cells, self.y, self.words, clients)
            return TargetColumn.of(self.cells[rows], self.y[rows], self.words, clients[rows])

        whole = of(present := ~np.isnan(self.y))
        part = whole if checked[present].all() else of(checked & present)
        exact = isinstance(self.cells.dtype, pd.CategoricalDtype)
        update = {"is_text": self.is_text, "exact": exact, "sources": sources}
        return part.model_copy(update=update | {"labels": whole.labels or part.labels})


def read_targets(
    columns: Columns, cells: pd.Series, categorical: bool, from_file: bool
) -> TargetCells:
    """Every cell of a text file is text, so there its type does not tell what the user meant."""
    cells = columns.coded(cells)
    is_category = isinstance(cells.dtype, pd.CategoricalDtype)
    kind = pd.api.types.infer_dtype(cells.cat.categories if is_category else cells)
    is_text = categorical or (kind == "string" and not from_file)
    if categorical:
        cells = (as_text(cells) if kind.startswith("mixed") else cells).astype("category")
    try:
        y, _, spelling = columns.numbers(cells)
        return TargetCells(cells, y, spelling, None, is_text)
    except FedmixError:
        if (words := read_words(columns, cells, categorical or is_category)) is None:
            raise
    return TargetCells(cells, words.codes, Spelling(), words, True)


def written(column: pd.Series) -> pd.Series:
    """Each cell as a label, without the differences that nobody can see; "" where empty."""
    return map_distinct(as_text(column), lambda cell: tidy(cell)[:MAX_TEXT].rstrip())


def read_words(columns: Columns, cells: pd.Series, exact: bool) -> Words | None:
    """Targets that are not all numbers as labels, or None if they cannot be labels either."""
    stray = None
    try:
        if not columns.holds_words(cells, f"correct it, or {CLASSES.hint} if it is one"):
            return None
    except FedmixError as error:
        stray = error
    labels = written(cells)
    codes, distinct = pd.factorize(labels.mask(labels.isin({""} if exact else _NO_CLASS)))
    if stray and len(distinct) > MAX_CLASSES:
        raise stray
    return Words(np.where(codes < 0, np.nan, codes), stray)


def _usual_spellings(
    labels: pd.Series, y: np.ndarray, clients: np.ndarray | None, values: int
) -> dict[float, str]:
    """Each number as most clients write it, such as `1` or `True`, and at a tie most briefly."""
    if labels.nunique() == values:
        return {}
    owners = np.arange(len(y)) if clients is None else clients
    holders = pd.Series(owners).groupby([y, labels.to_numpy()]).nunique()
    return dict(sorted(holders.index, key=lambda pair: (holders[pair], -len(pair[1]), pair[1])))


def _first_of_each(y: np.ndarray) -> np.ndarray:
    """The rows at which a new value appears. It may stop once they are too many for classes."""
    firsts = np.flatnonzero(~pd.Series(y[:_FIRST_ROWS]).duplicated())
    return firsts if len(firsts) > MAX_CLASSES else np.flatnonzero(~pd.Series(y).duplicated())
