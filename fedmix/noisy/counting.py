"""How many clients and rows a private fit has, under noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.data.block import trials_in
from fedmix.data.rows import numbered_clients
from fedmix.noisy.noise import Released
from fedmix.noisy.outline import read
from fedmix.noisy.question import COUNTED_ROWS, NoisyKnown, NoisyQuestion, NoisyStage, Population
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known

COUNTING_PART = 0.01  # of the budget


@dataclass(frozen=True)
class AskCounts(NoisyQuestion):
    weights_count_rows: bool = False
    kind: Literal["counts"] = "counts"

    def shares(self) -> Sequence[float]:
        return 1.0, 1.0, 1.0, 1.0

    def sums(self, holding: Holding) -> tuple[Tensor, ...]:
        data, trials = holding.data(), None
        if self.weights_count_rows and data.sample_weights is not None:
            trials = trials_in(torch.as_tensor(data.sample_weights)).double()
        sizes = numbered_clients(data)[0].bincount(trials).double().clamp(max=COUNTED_ROWS)
        terms = sizes > 0, sizes > 1, sizes.rsqrt(), sizes / COUNTED_ROWS
        return tuple(term.double().sum() for term in terms)


@dataclass(frozen=True)
class Counting(NoisyStage):
    outlines: tuple[str, ...]
    counts: Released | None = None
    name = "count"

    def cost(self, known: NoisyKnown) -> float:
        return COUNTING_PART * known.unspent

    def ask(self, known: Known) -> AskCounts:
        asked, targets = known.settings.family, (one.target for one in read(self.outlines))
        return AskCounts(asked != "gaussian" if asked else any(one.has_words for one in targets))

    def advance(self, answer: Released, known: Known) -> "Counting":
        return replace(self, counts=answer)

    @property
    def done(self) -> bool:
        return self.counts is not None


def counted(known: NoisyKnown, counts: Released) -> NoisyKnown:
    clients, paired, inverse_roots, rows = counts.estimates
    count = max(float(clients.value), clients.error, 1)
    inverse_root = min(max(float(inverse_roots.value) / count, COUNTED_ROWS**-0.5), 1)
    # This stage's own cost, if it was not asked twice. Otherwise noise is taken for dearer.
    inflation = clients.error**2 * known.spent / len(counts.sums)
    population = Population(count, float(paired.at_least(0)), inverse_root, inflation)
    all_rows = round(max(count, COUNTED_ROWS * float(rows.value)))
    return replace(known, population=population, rows=all_rows)
