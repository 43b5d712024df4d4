"""The target as all nodes and the fitted model see it: its family, classes and helper columns."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from fedmix.core.families.target_types import (
    CLASSES,
    COUNTS,
    MAX_CLASSES,
    NUMBERS,
    TARGET_TYPES,
    FamilyName,
    TargetType,
)
from fedmix.errors import FedmixError, require
from fedmix.schema.cells import BOOLEANS, label_key
from fedmix.schema.encoding import Note
from fedmix.schema.limits import Checked, Count, Text
from fedmix.schema.numbers import read_number
from fedmix.schema.pooling import commonest
from fedmix.schema.target_column import Measure, Source, TargetColumn
from fedmix.schema.text import counted, listed, quoted

Label = bool | int | float | str
Kind = Literal["number", "boolean", "text"]


class TargetSurvey(Checked):
    """What one node tells of its targets. It lists labels only if they are to be classes."""

    has_words: bool
    is_text: bool
    exact: bool
    sources: dict[Measure, Source]
    labels: Annotated[dict[Text, Count], Field(max_length=MAX_CLASSES)]  # with their rows
    withholds: bool
    left_out: Count

    @classmethod
    def of(cls, column: TargetColumn, labels: Mapping[str, int], withholds: bool) -> Self:
        return cls(
            has_words=column.has_words,
            is_text=column.is_text,
            exact=column.exact,
            sources=column.sources,
            labels=dict(sorted(labels.items())),
            withholds=withholds,
            left_out=column.left_out,
        )


class Target(Checked):
    family: FamilyName = NUMBERS.name
    labels: Annotated[tuple[Text, ...], Field(max_length=MAX_CLASSES)] = ()  # as written, sorted
    kind: Kind = "number"  # of the labels
    exact: bool = False
    sources: dict[Measure, Source] = {}  # noqa: RUF012 (pydantic copies it)
    attributes: tuple[Count, ...] = ()  # the encoded columns that predict a client's group
    time: Count | None = None  # the one that orders a client's rows
    notes: Annotated[tuple[Note, ...], Field(max_length=10)] = ()

    @classmethod
    def agree(
        cls, surveys: Sequence[TargetSurvey], asked: FamilyName | None, outputs: int | None = None
    ) -> Self:
        """The nodes' targets taken together, in any order. A head's `outputs` fix the classes."""
        agreed, sources = TARGET_TYPES[asked] if asked else _type(surveys), _sources(surveys)
        require(
            agreed.whole or "exposure" not in sources,
            f"an exposure is for counts only; {COUNTS.hint}, or no exposure",
        )
        classes: dict[str, Any] = {}
        if agreed.labelled:
            classes = _classes(surveys) if outputs is None else _outputs(surveys, outputs)
        return cls(family=agreed.name, sources=sources, **classes)

    @property
    def type(self) -> TargetType:
        return TARGET_TYPES[self.family]

    @property
    def likelihood(self) -> str:
        """Its key in `FAMILIES`."""
        return self.type.likelihood(len(self.labels))

    @property
    def classes(self) -> tuple[Label, ...]:
        """The labels in the user's own type."""
        if self.kind == "text":
            return self.labels
        numbers = [_key(label) for label in self.labels]
        if self.kind == "boolean":
            return tuple(map(bool, numbers))
        return tuple(numbers if all(isinstance(n, int) for n in numbers) else map(float, numbers))

    def positions(self, labels: Iterable[str]) -> np.ndarray:
        """Each label's class, or NaN if it is none of them."""
        known = {_key(label, self.exact): place for place, label in enumerate(self.labels)}
        return np.array([known.get(_key(label, self.exact), np.nan) for label in labels], float)

    def recode(self, y: np.ndarray, column: TargetColumn) -> np.ndarray:
        """A node's `y` as classes, NaN where its label is none of them."""
        positions = self.positions(label for _, label in column.labels)
        return positions[pd.Index([value for value, _ in column.labels]).get_indexer(pd.Index(y))]

    def positions_in(self, spare_columns: int) -> dict[Measure, int]:
        """Where an array holds its measures, if it is as much wider than its features as it was."""
        positions = {name: place for name, place in self.sources.items() if isinstance(place, int)}
        return positions if len(set(positions.values())) == spare_columns else {}

    def to_stored(self) -> dict[str, Any]:
        """As JSON values, for a model file or a checkpoint."""
        return {
            "family": self.family,
            "labels": list(self.labels),
            "kind": self.kind,
            "exact": self.exact,
            "sources": dict(self.sources),
            "attributes": list(self.attributes),
            "notes": list(self.notes),
            **({} if self.time is None else {"time": self.time}),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls.model_validate(stored)

    @model_validator(mode="after")
    def _has_classes_or_none(self) -> Self:
        keys = {_key(label, self.exact) for label in self.labels}
        if len(keys) < len(self.labels) or self.type.labelled != (len(keys) >= 2):
            raise ValueError("classes need two or more distinct labels, and other families none")
        if self.kind != "text" and any(isinstance(key, str) for key in keys):
            raise ValueError("the labels are not of their kind")
        return self


def plain_label(label: str) -> str:
    """A number in one spelling, however it was written. Any other label stays."""
    return label if isinstance(key := _key(label), str) else str(key)


def _key(label: str, exact: bool = False) -> int | float | str:
    """What the spellings of one class share: `1`, `1.0` and `TRUE`, or `Yes` and `yes`."""
    if label.lower() in BOOLEANS:
        return BOOLEANS.index(label.lower())
    number = read_number(label)
    value = number.values.get(".", number.values.get(",", np.inf))
    if number.unit or not np.isfinite(value):
        return label if exact else label_key(label)
    if label.isdecimal():
        return int(label)  # a long code has more digits than a float
    return int(value) if value.is_integer() else value


def _type(surveys: Sequence[TargetSurvey]) -> TargetType:
    """Words mean classes. A few nodes with words will refuse the next question, and be named."""
    words = sum(survey.has_words for survey in surveys)
    if words == len(surveys):
        return CLASSES
    if 2 * words >= len(surveys):
        raise _disagreement(surveys)
    return NUMBERS


def _disagreement(surveys: Sequence[TargetSurvey]) -> FedmixError:
    words = sum(survey.has_words for survey in surveys)
    return FedmixError(
        f"the target is text on {counted(words, 'node')} and numbers on {len(surveys) - words:,}; "
        f"write it alike, or {CLASSES.hint} and name it in --categorical on every node"
    )


def _sources(surveys: Sequence[TargetSurvey]) -> dict[Measure, Source]:
    sources = {}
    for measure in get_args(Measure):
        given = Counter(survey.sources[measure] for survey in surveys if measure in survey.sources)
        require(
            given.total() in (0, len(surveys)),
            f"`{measure}` is given on only {given.total():,} of {counted(len(surveys), 'node')}; "
            "give it on every node, or on none",
        )
        if given:
            sources[measure] = min(given, key=lambda source: (-given[source], str(source)))
    return sources


def _classes(surveys: Sequence[TargetSurvey]) -> dict[str, Any]:
    """The fields of a `Target` that describe its classes."""
    if any(s.has_words for s in surveys) and not all(s.has_words or s.is_text for s in surveys):
        raise _disagreement(surveys)
    exact = any(survey.exact for survey in surveys)
    spellings: defaultdict[Any, Counter[str]] = defaultdict(Counter)
    for survey in surveys:
        for label, rows in survey.labels.items():
            spellings[_key(label, exact)][label] += rows
    _check_count(len(spellings), any(survey.withholds for survey in surveys))

    words = [key for key in spellings if isinstance(key, str)]
    if words or all(survey.is_text for survey in surveys):
        kind, labels = "text", sorted(map(commonest, spellings.values()))
    else:
        labels = [commonest(spellings[key]) for key in sorted(spellings)]
        truths = spellings.keys() == {0, 1} and any(label.lower() in BOOLEANS for label in labels)
        kind = "boolean" if truths else "number"
    merged = sum(len(spellings[key]) - 1 for key in words)
    notes = []
    if merged:
        notes.append(
            f"the target: merged {counted(merged, 'spelling')} that differed from another in "
            "letter case or a final full stop; --categorical keeps them apart"
        )
    if 0 < len(words) < len(spellings) and not exact:
        named = listed(quoted(commonest(spellings[key])) for key in sorted(words))
        notes.append(
            f"the target's classes are numbers, and also {named}; check that this is meant"
        )
    notes += _left_out(surveys)
    return {"labels": labels, "kind": kind, "exact": exact, "notes": notes}


def _outputs(surveys: Sequence[TargetSurvey], count: int) -> dict[str, Any]:
    """The classes of a head, whether or not a node holds them."""
    held = {label for survey in surveys for label in survey.labels}
    others = sorted(label for label in held if _key(label) not in range(count))
    require(
        not others,
        f"with a head, the labels are its outputs 0 to {count - 1}, but the target has "
        f"{listed(map(quoted, others))}; give each class as its position among the outputs",
    )
    return {"labels": [*map(str, range(count))], "notes": _left_out(surveys)}


def _left_out(surveys: Sequence[TargetSurvey]) -> list[str]:
    rows = sum(survey.left_out for survey in surveys)
    why = "as no node has min-batches clients of their class"
    return [f"rows left out, {why}: {rows:,}"] if rows else []


def _check_count(classes: int, withheld: bool) -> None:
    require(
        classes >= 2 or not withheld,
        "fewer than two classes are held by min-batches clients of one node; lower min-batches",
    )
    require(classes >= 2, "the target has a single class in every row; it needs two or more")
    require(
        classes <= MAX_CLASSES,
        f"the nodes hold {classes:,} classes in all, and the limit is {MAX_CLASSES:,}; merge some",
    )
