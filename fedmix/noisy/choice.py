"""Which model wins a private fit, by each client's error on rows that it has not revealed.

No client is held out. A model that noise keeps from learning any one client cannot overfit it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import torch
from torch import Tensor

from fedmix.data.block import Block
from fedmix.errors import require
from fedmix.mixture.parameters import Mixture
from fedmix.mixture.validation import TURNS, unseen_errors
from fedmix.noisy.clipping import clipped, sums_of
from fedmix.noisy.noise import Released
from fedmix.noisy.question import NoisyKnown, NoisyQuestion, NoisyStage
from fedmix.noisy.steps import Climber
from fedmix.protocol.aggregation import total
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.protocol.question import expect_modest, expect_shapes
from fedmix.stages.choice import LENIENT, STRICT, USUAL, WORTHWHILE
from fedmix.stages.contender import INTERCEPT, UNCORRELATED

REACH = 2.0  # the most that one client's gain counts for, over the worse model's typical loss
WANTED_NOISE, CHOICE_PART = 3e-4, 0.2  # in a mean gain, over that reach; and the most it may cost
MARGINS = {INTERCEPT: LENIENT, UNCORRELATED: USUAL}  # and groups must clear the strict one


@dataclass(frozen=True)
class AskGains(NoisyQuestion):
    models: tuple[Mixture, ...]
    losses: Tensor  # (M,) about each one's mean loss
    kind: Literal["gains"] = "gains"

    def check(self, width: int) -> None:
        expect_modest(sum(map(len, self.models)))
        expect_shapes((self.losses, (len(self.models),)))
        require(all(one.columns == width for one in self.models), "an array has the wrong shape")

    def shares(self) -> Sequence[float]:
        return 4.0, 1.0

    def sums(self, holding: Holding) -> tuple[Tensor, ...]:
        """For each pair of models, the later one's gains and their squares."""
        cells = (TURNS * max(one.cells(block) for one in self.models) for block in holding.blocks())
        return total(
            sums_of(self._summed, piece)
            for block, own in zip(holding.blocks(), cells, strict=True)
            for piece in block.take(block.lengths >= 2).pieces(own + TURNS * block.x[:1].numel())
        )

    def _summed(self, block: Block) -> tuple[Tensor, ...]:
        errors = unseen_errors(block.shuffled(0), self.models)
        first, second = torch.combinations(torch.arange(len(self.models))).T
        reaches = REACH * self.losses[first].maximum(self.losses[second])
        gains = ((errors[:, first] - errors[:, second]) / reaches).clamp(-1, 1)
        bound = math.sqrt(len(first))
        return clipped(gains, bound).sum, clipped(gains.square(), bound).sum


@dataclass(frozen=True)
class Choosing(NoisyStage):
    entrants: tuple[Climber, ...]  # simplest first, and only the winner once it is chosen
    name = "compare"

    @property
    def done(self) -> bool:
        return len(self.entrants) == 1

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [*combinations(range(len(self.entrants)), 2)]

    def cost(self, known: NoisyKnown) -> float:
        noise = WANTED_NOISE * known.population.clients / math.sqrt(len(self._pairs))
        return known.price(noise, CHOICE_PART)

    def ask(self, known: Known) -> AskGains:
        models = tuple(one.mixture for one in self.entrants)
        losses = [typical_loss(one, known) for one in models]
        return AskGains(models, torch.tensor(losses, dtype=torch.float64))

    def advance(self, answer: Released, known: Known) -> "Choosing":
        assert isinstance(known, NoisyKnown)
        gains, squares = (one.times(math.sqrt(len(self._pairs))) for one in answer.estimates)
        errors = (gains.error**2 + squares.at_least(0)).sqrt()  # from the noise, and from chance
        worthwhile, holder = WORTHWHILE / REACH * known.population.paired, 0
        for challenger, one in enumerate(self.entrants[1:], 1):
            pair = self._pairs.index((holder, challenger))
            if gains.value[pair] > MARGINS.get(one.name, STRICT) * errors[pair] + worthwhile:
                holder = challenger
        return replace(self, entrants=(self.entrants[holder],))


def typical_loss(mixture: Mixture, known: Known) -> float:
    """In the fit's coordinates, for a client whose own regression is known."""
    own = mixture.shares @ mixture.dispersions
    return float(own) if mixture.family.linear else known.frame.response.loss
