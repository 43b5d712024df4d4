"""The one encoding of the columns that all the nodes and the fitted model share."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, model_validator

from fedmix.errors import FedmixError
from fedmix.schema.categories import Categories, Indicators
from fedmix.schema.cells import bad_cells
from fedmix.schema.columns import Columns
from fedmix.schema.filling import Kin, expected
from fedmix.schema.limits import MAX_COLUMNS, Checked, Text
from fedmix.schema.pooling import commonest, pool, pool_target
from fedmix.schema.quantity import Quantity, Reading
from fedmix.schema.spelling import Facts, Mark
from fedmix.schema.stored import (
    feature_from_stored,
    feature_to_stored,
    quantity_from_stored,
    quantity_to_stored,
)
from fedmix.schema.survey import ColumnSurvey, Survey
from fedmix.schema.table import FILLED
from fedmix.schema.target_column import Measure
from fedmix.schema.text import counted, folded, listed, plain_text, quoted, tally
from fedmix.schema.threads import each
from fedmix.schema.value_labels import as_categories, as_dates, as_numbers

_MAX_NOTES = 100
_CACHED_ROWS = 4096
_UNSEEN = "values in unseen categories given the pooled frequencies"
_DRAWN = "such values then drawn towards their client's own, as the column is steady within clients"
Note = Annotated[str, Field(max_length=10_000), AfterValidator(plain_text)]
Feature = Annotated[Quantity | Categories, Field(discriminator="kind")]


class Encoded(NamedTuple):
    x: np.ndarray  # (rows, encoded columns)
    notes: list[str]  # on what was filled in, guessed or found unlikely
    marks: dict[str, Mark | None]  # the decimal mark that read each column of numbers or dates


class Encoding(Checked):
    """How a table's columns become a matrix of numbers, neither centred nor scaled."""

    client: Text
    target: Text
    features: Annotated[tuple[Feature, ...], Field(max_length=MAX_COLUMNS)]
    notes: Annotated[tuple[Note, ...], Field(max_length=_MAX_NOTES)] = ()
    outcome: Quantity | None = None  # how the target was written, if that is known
    measures: tuple[tuple[Measure, Quantity], ...] = ()  # those that are columns
    time: Text | None = None  # the feature that orders a client's rows, and so may not be missing

    @classmethod
    def agree(cls, surveys: Sequence[Survey], earlier_notes: Sequence[str] = ()) -> Self:
        """The encoding of the nodes' tables taken together, whatever the order of the surveys."""
        if not surveys:
            raise FedmixError("no node described its table; check that the nodes are running")
        targets = Counter(survey.target for survey in surveys)
        if len(set(map(folded, targets))) > 1:
            raise FedmixError(
                f"the nodes name different targets ({listed(map(quoted, sorted(targets)))}); "
                "give them all the same --target"
            )
        features: list[Feature] = []
        notes: list[str] = []
        missing = {}
        for columns in _matched_columns(surveys):
            name = commonest(Counter(column.name for column in columns))
            feature, column_notes = pool(name, columns)
            notes += column_notes
            if feature is None:
                continue
            if len(columns) < len(surveys):
                raise FedmixError(
                    f"column {quoted(name)} is absent from {len(surveys) - len(columns):,} of "
                    f"{counted(len(surveys), 'node')}; add it there, even empty, "
                    "or leave it out with --features or --exclude"
                )
            features.append(feature)
            missing[name] = sum(column.missing for column in columns)
        _check_width(features)
        notes = [*earlier_notes, *_on_filling(features, missing), *notes]
        if len(notes) > _MAX_NOTES:
            notes[_MAX_NOTES - 1 :] = [f"and {len(notes) - _MAX_NOTES + 1:,} more notes on columns"]
        return cls(
            client=commonest(Counter(survey.client for survey in surveys)),
            target=commonest(targets),
            features=tuple(features),
            notes=tuple(notes),
            outcome=pool_target(commonest(targets), (survey.outcome for survey in surveys)),
            measures=_pooled_measures(surveys),
        )

    def to_stored(self) -> dict[str, Any]:
        """The encoding as JSON values, for a model file or a checkpoint."""
        return {
            "client": self.client,
            "target": self.target,
            "features": [feature_to_stored(feature) for feature in self.features],
            "notes": list(self.notes),
            "outcome": self.outcome and quantity_to_stored(self.outcome),
            "measures": {name: quantity_to_stored(q) for name, q in self.measures},
            **({} if self.time is None else {"time": self.time}),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """The encoding that `to_stored` gave, in this release or an earlier one."""
        try:
            outcome, measures = stored.get("outcome"), stored.get("measures", {})
            return cls(
                client=stored["client"],
                target=stored["target"],
                features=tuple(map(feature_from_stored, stored["features"])),
                notes=stored["notes"],
                outcome=None if outcome is None else quantity_from_stored(outcome),
                measures=tuple((name, quantity_from_stored(q)) for name, q in measures.items()),
                time=stored.get("time"),
            )
        except (AttributeError, LookupError, TypeError, ValueError):
            raise FedmixError("the stored encoding of the columns is damaged") from None

    @property
    def columns(self) -> list[str]:
        """The columns that a frame must have to be encoded."""
        return [feature.name for feature in self.features]

    @property
    def names(self) -> list[str]:
        """The name of each encoded column."""
        return [name for feature in self.features for name in feature.names]

    @property
    def means(self) -> list[float]:
        """The pooled mean of each encoded column."""
        return [mean for feature in self.features for mean in feature.means]

    def encode(self, frame: pd.DataFrame, kin: Kin | None = None) -> np.ndarray:
        """A raw frame or a Table's features as a (rows, len(names)) float64 matrix."""
        return self.read(frame, kin=kin).x

    def read(
        self, frame: pd.DataFrame, *, day_first: bool | None = None, kin: Kin | None = None
    ) -> Encoded:
        """Read each column as in training. Only `day_first` overrides the order of dates."""
        columns, facts = Columns(frame), Facts.of(frame)
        blocks, gaps, unseen, marks, notes = [np.empty((len(frame), 0))], {}, {}, {}, []
        needs = {self.time: "the model needs each row's time"}
        usual = "the model needs it, so add it, even empty"
        cells = {name: columns.get(name, needs.get(name, usual)) for name in self.columns}

        def read(feature: Feature) -> Indicators | Reading:
            column, names = cells[feature.name], facts[feature.name].labels
            if isinstance(feature, Categories):
                return feature.encode(as_categories(column, names, feature.labels))
            if feature.kind == "date":
                return feature.read(columns, as_dates(column, names), day_first)
            column, on_labels = as_numbers(column, names, feature.scale)
            reading = feature.read(columns, column)
            return reading._replace(notes=on_labels + reading.notes)

        for feature, found in zip(
            self.features, each(read, self.features, len(frame)), strict=True
        ):
            name = feature.name
            if isinstance(found, Indicators):
                indicators, gaps[name], unseen[name] = found
                blocks.append(indicators)
            else:
                values, column_notes, marks[name] = found
                gaps[name] = blank = np.isnan(values)
                if name == self.time and blank.any():
                    raise bad_cells(cells[name], blank, "is no time", "give one, or remove the row")
                values = np.where(blank, feature.means[0], values) if blank.any() else values
                blocks.append(values[:, None])
                notes += column_notes
        x, missing = _side_by_side(blocks), {name: int(own.sum()) for name, own in gaps.items()}
        if kin is not None:
            self._draw_to_own(x, gaps, kin)
        filled = _on_filling(self.features if kin else (), missing)
        return Encoded(x, [*filled, *tally(_UNSEEN, unseen), *notes], marks)

    def _draw_to_own(self, x: np.ndarray, gaps: dict[str, np.ndarray], kin: Kin) -> None:
        end = 0
        for feature in self.features:
            own, blank = slice(end, end := end + len(feature.means)), gaps[feature.name]
            if feature.steady and blank.any():
                known, holders = kin.history or (x, kin.owners)
                held = slice(None) if kin.history else ~blank
                sources = known[held, own], holders[held], np.array(feature.means)
                x[blank, own] = expected(kin.owners[blank], *sources, feature.steady)

    def targets(self, frame: pd.DataFrame, name: object = None) -> tuple[np.ndarray, list[str]]:
        """A history's targets, read as in training and NaN where missing, and notes on them."""
        columns = Columns(frame)
        column = columns.get(self.target if name is None else name, "personalising needs it")
        if self.outcome is None:
            return np.array(columns.numbers(column).values), []
        reading = self.outcome.read(columns, column)
        return np.array(reading.values), reading.notes

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        _check_width(self.features)
        return self


def _on_filling(features: Sequence[Feature], missing: dict[str, int]) -> list[str]:
    steady = {feature.name: missing[feature.name] for feature in features if feature.steady}
    return [*tally(FILLED, missing), *tally(_DRAWN, steady)]


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    """A few rows at a time, which stay in the cache while their columns are filled."""
    x = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)))
    for start in range(0, len(x), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        np.concatenate([block[rows] for block in blocks], axis=1, out=x[rows])
    return x


def _matched_columns(surveys: Sequence[Survey]) -> list[list[ColumnSurvey]]:
    """Each column's surveys, in the nodes' common order of columns, or else by name."""
    matched = defaultdict(list)
    orders = set()
    for survey in surveys:
        order = tuple(folded(column.name) for column in survey.columns)
        orders.add(order)
        for key, column in zip(order, survey.columns, strict=True):
            matched[key].append(column)
    return [matched[key] for key in (matched if len(orders) == 1 else sorted(matched))]


def _pooled_measures(surveys: Sequence[Survey]) -> tuple[tuple[Measure, Quantity], ...]:
    pooled = {}
    for measure in sorted({measure for survey in surveys for measure in survey.measures}):
        columns = [survey.measures[measure] for survey in surveys if measure in survey.measures]
        pooled[measure] = pool_target(commonest(Counter(c.name for c in columns)), columns, measure)
    return tuple((measure, quantity) for measure, quantity in pooled.items() if quantity)


def _check_width(features: Sequence[Feature]) -> None:
    if (width := sum(len(feature.means) for feature in features)) > MAX_COLUMNS:
        raise FedmixError(
            f"the features expand to {width:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "leave out columns with many categories with --exclude"
        )
