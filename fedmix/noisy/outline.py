"""The first exchange of a private fit: what is public of each node's columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd
from pydantic import ValidationError

from fedmix.data.rows import Rows
from fedmix.data.targets import target_column
from fedmix.errors import FedmixError, require
from fedmix.noisy.noise import Noise
from fedmix.noisy.question import NoisyKnown, NoisyQuestion, NoisyStage
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.tables import Table, TargetSurvey
from fedmix.tables.cells import BOOLEANS
from fedmix.tables.limits import Checked, Count, Text
from fedmix.tables.spelling import Facts, Spelling
from fedmix.tables.survey import ColumnSurvey, Kind
from fedmix.tables.target import plain_label
from fedmix.tables.target_column import FamilyName, Measure
from fedmix.tables.text import folded


@dataclass(frozen=True)
class Texts:
    texts: list[str]


class Outline(Checked):
    """All that a node tells without noise. No count and no value is in it."""

    names: tuple[Text, Text] | None = None  # of a table's clients and target
    width: Count = 0  # of an array
    columns: tuple[ColumnSurvey, ...] = ()
    outcome: ColumnSurvey | None = None
    measures: dict[Measure, ColumnSurvey] = {}  # noqa: RUF012 (pydantic copies it)
    target: TargetSurvey  # it lists classes only if they are 0 and 1, or false and true


def kind_of(column: pd.Series) -> Kind | None:
    """Of a table's feature. None if it is empty, whichever rows the table kept."""
    if Facts.of(column)[column.name].empty:
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    return "number" if column.dtype.kind == "f" else "date" if column.dtype.kind == "M" else "text"


@dataclass(frozen=True)
class AskOutline(NoisyQuestion):
    family: FamilyName | None
    kind: Literal["outline"] = "outline"
    answer_type = Texts
    for_all = True

    def release(self, holding: Holding, noise: Noise) -> Texts:
        data = holding.data()
        column = target_column(data)
        family = self.family or ("classes" if column.has_words else "gaussian")
        column.check(family)
        classes = family == "classes"
        target = TargetSurvey.of(column, _truths(data) if classes else {}, False)
        if isinstance(data, Rows):
            return Texts([Outline(width=data.x.shape[1], target=target).model_dump_json()])

        def outlined(name: str, kind: Kind | None, spelling: Spelling | None) -> ColumnSurvey:
            traits = {"kind": kind or "number", "spelling": spelling or Spelling()}
            return ColumnSurvey.model_validate(
                {"name": name, "present": int(bool(kind)), "missing": 0, **traits}
            )

        outline = Outline(
            names=(data.client, data.target),
            columns=tuple(
                outlined(str(name), kind_of(cells), data.spellings.get(str(name)))
                for name, cells in data.features.items()
            ),
            outcome=outlined(data.target, "number", None if classes else data.target_spelling),
            measures={
                measure: outlined(str(name), "number", data.spellings[str(name)])
                for measure, name in column.sources.items()
                if name
            },
            target=target,
        )
        return Texts([outline.model_dump_json(exclude_defaults=True)])


def _truths(data: Table | Rows) -> dict[str, int]:
    """Both classes of a target that is of the kind 0/1 or true/false, whichever the node holds."""
    written = {label.lower() for _, label in target_column(data).labels}
    if not written or not set(map(plain_label, written)) <= {"0", "1"}:
        return {}
    return dict.fromkeys(("False", "True") if written <= set(BOOLEANS) else ("0", "1"), 1)


@dataclass(frozen=True)
class Outlining(NoisyStage):
    outlines: tuple[str, ...] | None = None  # one for each node
    name = "survey"

    def cost(self, known: NoisyKnown) -> float:
        return 0.0

    def ask(self, known: Known) -> AskOutline:
        return AskOutline(known.settings.family)

    def advance(self, answer: Texts, known: Known) -> "Outlining":
        return Outlining(tuple(sorted(answer.texts)))

    @property
    def done(self) -> bool:
        return self.outlines is not None


def read(texts: Sequence[str]) -> list[Outline]:
    """The nodes' outlines, if they are of one table."""
    try:
        outlines = [Outline.model_validate_json(text) for text in texts]
    except ValidationError:
        raise FedmixError("a node's outline of its columns is malformed") from None
    shapes = {
        (one.names and folded(one.names[1]), one.width, *sorted(column_names(one)))
        for one in outlines
    }
    require(
        len(shapes) == 1,
        "the nodes differ in their target or their columns; a private fit needs the same on all",
    )
    return outlines


def column_names(outline: Outline) -> list[str]:
    return [folded(column.name) for column in outline.columns] or [*map(str, range(outline.width))]
