"""The first exchange: count the clients, and agree on the columns and the target."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fedmix.core.families.target_types import COUNTS, FamilyName, advice, target_type
from fedmix.core.policy import GAPS
from fedmix.core.rows import CHUNK_ROWS
from fedmix.errors import require
from fedmix.federation.context import FitContext
from fedmix.federation.question import Claim, Question, Stage, Verdict
from fedmix.federation.view import NodeView
from fedmix.recipes.common.audit import Column, far_columns, of_array, other_labels
from fedmix.recipes.common.census import Census
from fedmix.recipes.common.masked_census import Names
from fedmix.schema import Encoding, Survey, Table, Target
from fedmix.schema.arrays import numbered_clients
from fedmix.schema.attributes import encoded_positions
from fedmix.schema.limits import MAX_MAGNITUDE
from fedmix.schema.node_targets import survey_target, targets_of
from fedmix.schema.scale import Scale
from fedmix.schema.survey import column_kinds, majority, minority_notes
from fedmix.schema.text import tally
from fedmix.schema.times import timed

LEFT_OUT = "rows that nodes left out for a far value, and name in their own logs"


@dataclass(frozen=True)
class AskCensus(Question[Census]):
    family: FamilyName | None = None
    recount: bool = False  # whether the classes are agreed already
    outputs: int | None = None  # the classes of a head
    kind: Literal["census"] = "census"
    answer_type = Census
    for_all = asks_labels = True
    form = Names()

    def claim(self, answer: Census) -> Claim:
        mark = hashlib.sha256(repr((answer.totals.tolist(), answer.columns)).encode()).hexdigest()
        return Claim(float(answer.sizes.sum()), float(answer.totals[0]), mark[:16])

    def answer(self, view: NodeView) -> Census:
        data, least = view.data(), view.min_batches
        target = survey_target(data, self.family, least if view.sends_labels else len(data.y) + 1)
        if target.withholds and not self.recount:
            # Sums with and without the rows that the recount leaves out would give those away.
            blank = self.answer(NodeView.empty(0, 1))
            return replace(blank, targets=[target], arrays=[])
        taken_as = target_type(self.family, target.has_words)
        classes = taken_as.labelled
        owners, _ = numbered_clients(data)
        tables, arrays, columns = [], [], []
        if isinstance(data, Table):
            survey = Survey.of(data, least, classes=classes)
            tables.append(survey if view.sends_labels else _without_labels(survey))
            # The encoding itself brings percentages to one scale.
            numbers = (c for c in survey.columns if c.kind == "number" and not c.spelling.whole)
            columns = [Column(c.name, False, c.mean, c.spread) for c in numbers if c.present]
        else:
            summed, columns = _columns_in(data.x)
            arrays.append([float(len(owners)), *summed])
        y = np.zeros(0) if classes else targets_of(data)
        totals = [len(owners), y.sum(), view.sums_only]
        counts = y[:0] if self.family or COUNTS.refuses(y).any() else y
        powers = [len(counts), (counts == 0).sum(), counts @ counts, counts**2 @ counts]
        sums = (torch.tensor([*map(float, part)], dtype=torch.float64) for part in (totals, powers))
        # A count's size may follow its exposure.
        if (
            taken_as.measured
            and len(y)
            and not (isinstance(data, Table) and data.target_spelling.whole)
        ):
            scale = Scale.of(y)
            columns.append(
                Column(tables[0].target if tables else "y", True, scale.mean, scale.spread or 0)
            )
        sizes = view.size_counts(owners.bincount())
        return Census(
            sizes, next(sums), next(sums), [target], tables, arrays, columns, [*view.left_out]
        )


def _columns_in(x: Tensor) -> tuple[list[float], list[Column]]:
    chunks, (sums, squares) = x.split(CHUNK_ROWS), torch.zeros(2, x.shape[1]).double()
    for chunk in chunks:  # in place, as results kept apart would fragment the heap
        sums += chunk.sum(0, dtype=torch.float64)
    if not len(x):
        return sums.tolist(), []
    if x.shape[1] >= GAPS.many_columns:
        size = min(max(float(x.amax()), -float(x.amin())), MAX_MAGNITUDE)
        return sums.tolist(), [Column("x", False, 0, size)]
    means = (sums / len(x)).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    for chunk in chunks:
        squares += (chunk - means).square_().sum(0)
    pairs = zip(
        means.tolist(), (squares / len(x)).sqrt().clamp(max=MAX_MAGNITUDE).tolist(), strict=True
    )
    return sums.tolist(), of_array([Column("", False, *pair) for pair in pairs])


def _without_labels(survey: Survey) -> Survey:
    withheld = {"categories": {}, "unlisted": 0}
    columns = tuple(column.model_copy(update=withheld) for column in survey.columns)
    return survey.model_copy(update={"columns": columns})


@dataclass(frozen=True)
class Surveying(Stage[Census]):
    name = "survey"
    census: Census | None = None
    listed: Target | None = None  # if set, nodes count only the rows of its classes

    def ask(self, context: FitContext) -> AskCensus:
        settings, recount = context.settings, self.listed is not None
        return AskCensus(settings.family, recount, settings.labels)

    def audit(self, answers: Mapping[int, Census], context: FitContext) -> dict[int, Verdict]:
        targets = {node: own.targets[0] for node, own in answers.items() if own.targets}
        columns = far_columns({node: own.columns for node, own in answers.items()})
        return (
            other_labels(targets) if targets and context.settings.head is None else {}
        ) | columns

    def target(self, context: FitContext) -> Target | None:
        return self.listed

    def advance(self, answer: Census, context: FitContext) -> "Surveying":
        """If a node withheld labels, it counts again once it knows which the others listed."""
        if self.listed is None and any(survey.withholds for survey in answer.targets):
            target = Target.agree(answer.targets, context.settings.family, context.settings.labels)
            if target.labels:
                return replace(self, listed=target)
        return replace(self, census=answer)

    @property
    def done(self) -> bool:
        return self.census is not None


def agree(census: Census, context: FitContext) -> tuple[FitContext, Tensor]:
    """What the census tells, and the mean of (x, y) around which to take moments.

    Most nodes set the columns. A node that lacks one, or has an array of another width, will refuse
    the next question and be named then. A table's extra columns are skipped, with a note.
    """
    require(not (census.tables and census.arrays), "some nodes hold tables and others hold arrays")
    rows, target_sum, sums_only = census.totals.tolist()
    context = replace(context, sizes=census.sizes, rows=int(rows), sums_only=sums_only > 0)
    require(
        context.clients >= 2,
        f"too few clients: a fit needs at least 2, and found {context.clients}",
    )
    target = Target.agree(census.targets, context.settings.family, context.settings.labels)
    left_out: Counter[str] = Counter()
    for column, count in census.left_out:
        left_out[column] += count
    context = context.remarked(*tally(LEFT_OUT, dict(sorted(left_out.items()))))
    if census.tables:
        surveys = majority(census.tables)
        encoding = Encoding.agree(surveys, minority_notes(census.tables, surveys))
        context = replace(context, encoding=encoding, columns=column_kinds(surveys))
        means = encoding.means
    else:
        width = Counter(map(len, census.arrays)).most_common(1)[0][0]
        alike = [one for one in census.arrays if len(one) == width]
        sums = torch.tensor(alike, dtype=torch.float64).sum(0)
        means = (sums[1:] / sums[0]).tolist()
        context = replace(
            context, columns=tuple((str(column), "number") for column in range(width - 1))
        )
    attributes = encoded_positions(
        context.settings.attributes, context.encoding, target, len(means)
    )
    counts, zeros, squares, cubes = census.counts.tolist()
    advised = advice(rows, zeros, target_sum, squares, cubes) if counts == rows else []
    encoded, target = timed(context.settings.time, context.encoding, target, len(means))
    update = {"attributes": attributes, "notes": (*target.notes, *advised)}
    context = replace(context, encoding=encoded, target=target.model_copy(update=update))
    level = (len(target.labels) - 1) / 2 if target.labels else target_sum / rows
    return context, torch.tensor([*means, level], dtype=torch.float64)
