"""What one node tells the server about its columns."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from fedmix.errors import FedmixError
from fedmix.schema.dates import days
from fedmix.schema.filling import labels_within_clients, within_clients
from fedmix.schema.limits import (
    MAX_CATEGORIES,
    MAX_COLUMNS,
    MAX_LABELS,
    Checked,
    Count,
    Mean,
    Spread,
    Text,
)
from fedmix.schema.scale import Scale
from fedmix.schema.spelling import Spelling
from fedmix.schema.table import Table
from fedmix.schema.target_column import Measure
from fedmix.schema.text import folded, listed, quoted
from fedmix.schema.threads import each

# Spellings of a label are merged in "text", and kept apart in "category".
Kind = Literal["number", "date", "text", "category"]

_FREE_TEXT_LABELS = 100  # fewer may be a small node's share of an ordinary column


class ColumnSurvey(Checked):
    """One column on one node. Its kind says nothing if no value is present."""

    name: Text
    kind: Kind
    present: Count
    missing: Count
    mean: Mean = 0.0
    spread: Spread = 0.0  # the standard deviation
    spelling: Spelling = Spelling()
    categories: dict[Text, Count] = Field(default_factory=dict, max_length=MAX_CATEGORIES)
    unlisted: Count = 0  # the number of categories, when they are too many to list
    within: tuple[Count, Spread] = (0, 0.0)  # as `within_clients` gives it, of a feature

    @model_validator(mode="after")
    def _counts_add_up(self) -> Self:
        if 0 in self.categories.values():
            raise ValueError("a listed category has no rows")
        if sum(self.categories.values()) + self.unlisted > self.present:
            raise ValueError("the categories have more rows than the column")
        return self


class Survey(Checked):
    """Names, kinds, counts and scales: enough for the nodes to agree on an encoding."""

    client: Text
    target: Text
    rows: Count
    columns: Annotated[tuple[ColumnSurvey, ...], Field(max_length=MAX_COLUMNS)]
    outcome: ColumnSurvey | None = None  # the target's own column, unless it holds classes
    measures: dict[Measure, ColumnSurvey] = Field(default_factory=dict)  # those that are columns

    @classmethod
    def of(cls, table: Table, min_clients: int = 1, *, classes: bool = False) -> Self:
        """Describe a table. A column or category held by under `min_clients` is withheld."""

        owners = pd.factorize(table.clients)[0]

        def survey(column: pd.Series) -> ColumnSurvey:
            name = str(column.name)
            own = _survey_column(name, column, table.spellings.get(name), table, min_clients)
            return own.model_copy(update={"within": _within(column, owners, min_clients)})

        columns = tuple(each(survey, (c for _, c in table.features.items()), len(table.y)))
        if sum(len(column.categories) for column in columns) > MAX_LABELS:
            raise FedmixError(
                f"the text columns hold over {MAX_LABELS:,} categories in all; "
                "leave some out with --exclude"
            )

        def numbers(name: str, values: np.ndarray | None, spelling: Spelling) -> ColumnSurvey:
            return _survey_column(name, pd.Series(values), spelling, table, min_clients)

        sources = table.target_column.sources if table.target_column else {}
        values = {"exposure": table.exposures, "sample_weight": table.sample_weights}
        return cls(
            client=table.client,
            target=table.target,
            rows=len(table.y),
            columns=columns,
            outcome=None if classes else numbers(table.target, table.y, table.target_spelling),
            measures={
                measure: numbers(str(name), values[measure], table.spellings[str(name)])
                for measure, name in sources.items()
                if name
            },
        )

    @model_validator(mode="after")
    def _is_one_table(self) -> Self:
        if len({folded(column.name) for column in self.columns}) < len(self.columns):
            raise ValueError("two columns have the same name")
        if any(column.present + column.missing != self.rows for column in self.columns):
            raise ValueError("a column's counts do not add up to the number of rows")
        if sum(len(column.categories) for column in self.columns) > MAX_LABELS:
            raise ValueError("too many categories")
        return self


def majority(surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys with the target and columns that most nodes have, or all if none do."""
    outlines = [
        (folded(survey.target), frozenset(folded(c.name) for c in survey.columns))
        for survey in surveys
    ]
    usual, count = Counter(outlines).most_common(1)[0]
    pairs = zip(surveys, outlines, strict=True)
    return [survey for survey, outline in pairs if outline == usual or 2 * count <= len(surveys)]


def minority_notes(surveys: Sequence[Survey], usual: Sequence[Survey]) -> list[str]:
    """A note on the columns that the `majority` lacks. A node with another target takes no part."""
    shared = {folded(column.name) for survey in usual for column in survey.columns}
    alike = (survey for survey in surveys if folded(survey.target) == folded(usual[0].target))
    names = sorted(column.name for survey in alike for column in survey.columns)
    extra = {folded(name): quoted(name) for name in names if folded(name) not in shared}
    note = (
        f"columns skipped, as most nodes lack them: {listed(extra.values())}. A category that "
        "only their nodes hold counts as unseen; give all nodes the same columns, or use --exclude"
    )
    return [note] if extra else []


def column_kinds(surveys: Sequence[Survey]) -> tuple[tuple[str, str], ...]:
    """Each column's folded name and its kind, "" if no node has a value in it."""
    kinds = {folded(surveys[0].target): "target"}
    for column in (column for survey in surveys for column in survey.columns):
        kind = column.kind.replace("category", "text") if column.present else ""
        kinds[folded(column.name)] = kind or kinds.get(folded(column.name), "")
    return tuple(sorted(kinds.items()))


def _within(column: pd.Series, owners: np.ndarray, min_clients: int) -> tuple[int, float]:
    present = column.notna().to_numpy()
    if (np.bincount(owners[present]) > 1).sum() < min_clients:
        return 0, 0.0
    if (values := numbers_in(column)) is None:
        return labels_within_clients(pd.factorize(column)[0][present], owners[present])
    return within_clients(values[present], owners[present])


def numbers_in(column: pd.Series) -> np.ndarray | None:
    """Of a table's feature, with dates as days. None if it holds labels."""
    if column.dtype.kind not in "fM":
        return None
    return days(column.to_numpy()) if column.dtype.kind == "M" else column.to_numpy()


def _survey_column(
    name: str, column: pd.Series, spelling: Spelling | None, table: Table, min_clients: int
) -> ColumnSurvey:
    if min_clients > 1 and len(set(table.clients[column.notna()])) < min_clients:
        return ColumnSurvey(name=name, kind="number", present=0, missing=len(column))
    present = int(column.count())
    missing = len(column) - present
    if (values := numbers_in(column)) is not None:
        scale = Scale.of(values)
        return ColumnSurvey(
            name=name,
            kind="date" if column.dtype.kind == "M" else "number",
            present=present,
            missing=missing,
            mean=scale.mean,
            spread=scale.spread or 0.0,
            spelling=spelling or Spelling(),
        )
    counts = column.value_counts(sort=False)
    if min_clients > 1:
        holders = pd.Series(table.clients).groupby(column.array).nunique()
        counts = counts[holders.index[holders >= min_clients]]
    counts = counts[counts > 0]
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    # Free text would only be skipped, so it need not leave the node.
    free_text = not is_category and len(counts) > max(present / 2, _FREE_TEXT_LABELS)
    too_many = free_text or len(counts) > MAX_CATEGORIES
    categories = {} if too_many else {str(label): int(n) for label, n in counts.items()}
    return ColumnSurvey(
        name=name,
        kind="category" if is_category else "text",
        present=present,
        missing=missing,
        categories=dict(sorted(categories.items())),
        unlisted=len(counts) if too_many else 0,
    )
