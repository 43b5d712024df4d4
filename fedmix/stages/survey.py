"""The first exchange: count the clients, and agree on the columns and the target."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fedmix.data.attributes import encoded_positions
from fedmix.data.rows import CHUNK_ROWS, numbered_clients
from fedmix.data.targets import survey_target, targets_of
from fedmix.errors import require
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.protocol.question import Question, Stage
from fedmix.stages.units import Magnitude, magnitudes
from fedmix.tables import Encoding, Survey, Table, Target, TargetSurvey
from fedmix.tables.limits import MAX_MAGNITUDE, MAX_ROWS
from fedmix.tables.survey import column_kinds, majority, minority_notes
from fedmix.tables.target_column import FamilyName, not_counts

# Whole numbers look like counts if they pile up at zero as a Poisson with a mean of 4 or less does.
COUNT_ZEROS, COUNT_SKEWNESS = 0.018, 0.5
YES_OR_NO = (
    "the target is 0 or 1, and is fitted as a number; for probabilities, give "
    "family='classes' (--family classes). The family 'gaussian' silences this note"
)
COUNTS = (
    "the target looks like counts, and is fitted as a number; for rates, give "
    "family='count' (--family count). The family 'gaussian' silences this note"
)


@dataclass(frozen=True)
class Census:
    sizes: Tensor  # (LONGEST_COUNTED + 1,) how many batches have each size
    totals: Tensor  # (3,) rows, Σ y unless they are classes, and 1 for a sums-only node
    counts: Tensor  # (4,) rows, zeros, Σ y² and Σ y³, if no family is given and all y are counts
    targets: list[TargetSurvey]
    tables: list[Survey]  # from a node that holds a table
    arrays: list[list[float]]  # from a node that holds arrays: its rows, then Σ x
    magnitudes: list[Magnitude]

    def __post_init__(self) -> None:
        counts = torch.cat([self.sizes.flatten(), self.totals.flatten()[:1]])
        require(
            ((counts >= 0) & (counts < MAX_ROWS)).all() and all(self.arrays),
            "its counts are absurd",
        )
        sums = [
            *self.totals.flatten().tolist(),
            *self.counts.flatten().tolist(),
            *(value for array in self.arrays for value in array),
        ]
        require(all(abs(value) < MAX_ROWS * MAX_MAGNITUDE for value in sums), "its sums are absurd")


@dataclass(frozen=True)
class AskCensus(Question[Census]):
    family: FamilyName | None = None
    recount: bool = False  # whether the classes are agreed already
    kind: Literal["census"] = "census"
    answer_type = Census
    for_all = True

    def answer(self, holding: Holding) -> Census:
        data, least = holding.data(), holding.min_batches
        target = survey_target(
            data, self.family, least if holding.sends_labels else len(data.y) + 1
        )
        if target.withholds and not self.recount:
            # Sums with and without the rows that the recount leaves out would give those away.
            blank = self.answer(Holding.empty(0, 1))
            return replace(blank, targets=[target], arrays=[])
        classes = self.family == "classes" or target.has_words
        owners, _ = numbered_clients(data)
        tables, arrays = [], []
        if isinstance(data, Table):
            survey = Survey.of(data, least, classes=classes)
            tables.append(survey if holding.sends_labels else _without_labels(survey))
        else:
            columns = sum(chunk.double().sum(0) for chunk in data.x.split(CHUNK_ROWS))
            arrays.append([float(len(owners)), *torch.as_tensor(columns).tolist()])
        y = np.zeros(0) if classes else targets_of(data)
        totals = [len(owners), y.sum(), holding.sums_only]
        counts = y[:0] if self.family or not_counts(y).any() else y
        powers = [len(counts), (counts == 0).sum(), counts @ counts, counts**2 @ counts]
        sums = (torch.tensor([*map(float, part)], dtype=torch.float64) for part in (totals, powers))
        # A count's size may follow its exposure. A sample of rows might cover too few clients.
        sizes = magnitudes(
            data, tables, target=not classes and self.family != "count", sample=least == 1
        )
        size_counts = holding.size_counts(owners.bincount())
        return Census(size_counts, next(sums), next(sums), [target], tables, arrays, sizes)


def _without_labels(survey: Survey) -> Survey:
    withheld = {"categories": {}, "unlisted": 0}
    columns = tuple(column.model_copy(update=withheld) for column in survey.columns)
    return survey.model_copy(update={"columns": columns})


@dataclass(frozen=True)
class Surveying(Stage[Census]):
    name = "survey"
    census: Census | None = None
    listed: Target | None = None  # if set, nodes count only the rows of its classes

    def ask(self, known: Known) -> AskCensus:
        return AskCensus(known.settings.family, recount=self.listed is not None)

    def advance(self, answer: Census, known: Known) -> "Surveying":
        """If a node withheld labels, it counts again once it knows which the others listed."""
        if self.listed is None and any(survey.withholds for survey in answer.targets):
            target = Target.agree(answer.targets, known.settings.family)
            if target.family == "classes":
                return replace(self, listed=target)
        return replace(self, census=answer)

    @property
    def done(self) -> bool:
        return self.census is not None


def agree(census: Census, known: Known) -> tuple[Known, Tensor]:
    """What the census tells, and the mean of (x, y) around which to take moments.

    Most nodes set the columns. A node that lacks one, or has an array of another width, will refuse
    the next question and be named then. A table's extra columns are skipped, with a note.
    """
    require(not (census.tables and census.arrays), "some nodes hold tables and others hold arrays")
    rows, target_sum, sums_only = census.totals.tolist()
    known = replace(known, sizes=census.sizes, rows=int(rows), sums_only=sums_only > 0)
    require(
        known.clients >= 2, f"too few clients: a fit needs at least 2, and found {known.clients}"
    )
    target = Target.agree(census.targets, known.settings.family)
    if census.tables:
        surveys = majority(census.tables)
        encoding = Encoding.agree(surveys, minority_notes(census.tables, surveys))
        known = replace(known, encoding=encoding, columns=column_kinds(surveys))
        means = encoding.means
    else:
        width = Counter(map(len, census.arrays)).most_common(1)[0][0]
        sums = torch.tensor([a for a in census.arrays if len(a) == width], dtype=torch.float64).sum(
            0
        )
        means = (sums[1:] / sums[0]).tolist()
        known = replace(
            known, columns=tuple((str(column), "number") for column in range(width - 1))
        )
    attributes = encoded_positions(known.settings.attributes, known.encoding, target, len(means))
    update = {"attributes": attributes, "notes": (*target.notes, *_advice(census))}
    known = replace(known, target=target.model_copy(update=update))
    level = (len(target.labels) - 1) / 2 if target.labels else target_sum / rows
    return known, torch.tensor([*means, level], dtype=torch.float64)


def _advice(census: Census) -> list[str]:
    """A note, if no family was given and another may suit the target better."""
    rows, total, _ = census.totals.tolist()
    counts, zeros, squares, cubes = census.counts.tolist()
    if counts < rows or not 0 < zeros < rows:
        return []
    if squares == total:
        return [YES_OR_NO]
    mean = total / rows
    variance = squares / rows - mean**2
    third = cubes / rows - 3 * mean * variance - mean**3
    skewed = third >= COUNT_SKEWNESS * abs(variance) ** 1.5
    return [COUNTS] if skewed and zeros >= COUNT_ZEROS * rows else []
