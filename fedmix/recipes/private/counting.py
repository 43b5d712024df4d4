"""How many clients and rows a private fit has, under noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import trials_in
from fedmix.core.families.target_types import target_type
from fedmix.federation.context import FitContext
from fedmix.federation.dp.ledger import COUNTED_ROWS, Population
from fedmix.federation.dp.noise import Released
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import Stage
from fedmix.federation.view import NodeView
from fedmix.recipes.private.outline import read
from fedmix.recipes.private.policy import SPENDING
from fedmix.schema.arrays import numbered_clients


@dataclass(frozen=True)
class AskCounts(NoisyQuestion):
    weights_count_rows: bool = False
    kind: Literal["counts"] = "counts"

    def shares(self) -> Sequence[float]:
        return 1.0, 1.0, 1.0, 1.0

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        data, trials = view.data(), None
        if self.weights_count_rows and data.sample_weights is not None:
            trials = trials_in(torch.as_tensor(data.sample_weights)).double()
        sizes = numbered_clients(data)[0].bincount(trials).double().clamp(max=COUNTED_ROWS)
        terms = sizes > 0, sizes > 1, sizes.rsqrt(), sizes / COUNTED_ROWS
        return tuple(term.double().sum() for term in terms)


@dataclass(frozen=True)
class Counting(Stage[Any]):
    outlines: tuple[str, ...]
    counts: Released | None = None
    name = "count"

    def cost(self, context: FitContext) -> float:
        return SPENDING.counting_part * context.ledger.unspent

    def ask(self, context: FitContext) -> AskCounts:
        has_words = any(one.target.has_words for one in read(self.outlines))
        return AskCounts(not target_type(context.settings.family, has_words).measured)

    def advance(self, answer: Released, context: FitContext) -> "Counting":
        return replace(self, counts=answer)

    @property
    def done(self) -> bool:
        return self.counts is not None


def counted(context: FitContext, counts: Released) -> FitContext:
    clients, paired, inverse_roots, rows = counts.estimates
    count = max(float(clients.value), clients.error, 1)
    inverse_root = min(max(float(inverse_roots.value) / count, COUNTED_ROWS**-0.5), 1)
    # This stage's own cost, if it was not asked twice. Otherwise noise is taken for dearer.
    inflation = clients.error**2 * context.ledger.spent / len(counts.sums)
    ledger = replace(context.ledger, inflation=inflation)
    population = Population(count, float(paired.at_least(0)), inverse_root)
    all_rows = round(max(count, COUNTED_ROWS * float(rows.value)))
    return replace(context, population=population, rows=all_rows, spending=ledger)
