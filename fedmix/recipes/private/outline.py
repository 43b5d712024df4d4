"""The first exchange of a private fit: what is public of each node's columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import ValidationError

from fedmix.core.families.target_types import FamilyName
from fedmix.errors import FedmixError, require
from fedmix.federation.context import FitContext
from fedmix.federation.dp.noise import Noise
from fedmix.federation.dp.question import TextQuestion
from fedmix.federation.dp.rows import kind_of
from fedmix.federation.question import Stage
from fedmix.federation.secure_sum.forms import Texts
from fedmix.federation.view import NodeView
from fedmix.schema import Table, TargetSurvey
from fedmix.schema.arrays import Arrays
from fedmix.schema.cells import BOOLEANS
from fedmix.schema.limits import Checked, Count, Text
from fedmix.schema.node_targets import target_column
from fedmix.schema.spelling import Spelling
from fedmix.schema.survey import ColumnSurvey, Kind
from fedmix.schema.target import plain_label
from fedmix.schema.target_column import Measure
from fedmix.schema.text import folded


class Outline(Checked):
    """All that a node tells without noise. No count and no value is in it."""

    names: tuple[Text, Text] | None = None  # of a table's clients and target
    width: Count = 0  # of an array
    columns: tuple[ColumnSurvey, ...] = ()
    outcome: ColumnSurvey | None = None
    measures: dict[Measure, ColumnSurvey] = {}  # noqa: RUF012 (pydantic copies it)
    target: TargetSurvey  # it lists classes only if they are 0 and 1, or false and true


@dataclass(frozen=True)
class AskOutline(TextQuestion):
    family: FamilyName | None
    kind: Literal["outline"] = "outline"
    free = True
    for_all = True

    def release(self, view: NodeView, noise: Noise) -> Texts:
        data = view.data()
        column = target_column(data)
        classes = column.checked(self.family).labelled
        target = TargetSurvey.of(column, _truths(data) if classes else {}, False)
        if isinstance(data, Arrays):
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


def _truths(data: Table | Arrays) -> dict[str, int]:
    """Both classes of a target that is of the kind 0/1 or true/false, whichever the node holds."""
    written = {label.lower() for _, label in target_column(data).labels}
    if not written or not set(map(plain_label, written)) <= {"0", "1"}:
        return {}
    return dict.fromkeys(("False", "True") if written <= set(BOOLEANS) else ("0", "1"), 1)


@dataclass(frozen=True)
class Outlining(Stage[Any]):
    outlines: tuple[str, ...] | None = None  # one for each node
    name = "survey"

    def ask(self, context: FitContext) -> AskOutline:
        return AskOutline(context.settings.family)

    def advance(self, answer: Texts, context: FitContext) -> "Outlining":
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
