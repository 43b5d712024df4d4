"""Which model wins a private fit, by each client's error on rows that it has not revealed.

No client is held out. A model that noise keeps from learning any one client cannot overfit it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import TURNS, unseen_errors
from fedmix.errors import require
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.dp.clipping import clipped, sums_of
from fedmix.federation.dp.noise import Released
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import Stage, expect_modest, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.auto.choice import LENIENT, STRICT, USUAL, WORTHWHILE
from fedmix.recipes.common.compared import INTERCEPT, UNCORRELATED
from fedmix.recipes.private.steps import NoisyEM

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

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        """For each pair of models, the later one's gains and their squares."""
        cells = (TURNS * max(one.cells(block) for one in self.models) for block in view.blocks())
        return total(
            sums_of(self._summed, piece)
            for block, own in zip(view.blocks(), cells, strict=True)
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
class Choosing(Stage[Any]):
    fits: tuple[NoisyEM, ...]  # simplest first, and only the winner once it is chosen
    name = "compare"

    @property
    def done(self) -> bool:
        return len(self.fits) == 1

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [*combinations(range(len(self.fits)), 2)]

    def cost(self, context: FitContext) -> float:
        noise = WANTED_NOISE * context.population.clients / math.sqrt(len(self._pairs))
        return context.ledger.price(noise, CHOICE_PART)

    def ask(self, context: FitContext) -> AskGains:
        models = tuple(one.mixture for one in self.fits)
        losses = [typical_loss(one, context) for one in models]
        return AskGains(models, torch.tensor(losses, dtype=torch.float64))

    def advance(self, answer: Released, context: FitContext) -> "Choosing":
        gains, squares = (one.times(math.sqrt(len(self._pairs))) for one in answer.estimates)
        errors = (gains.error**2 + squares.at_least(0)).sqrt()  # from the noise, and from chance
        worthwhile, holder = WORTHWHILE / REACH * context.population.paired, 0
        for challenger, one in enumerate(self.fits[1:], 1):
            pair = self._pairs.index((holder, challenger))
            if gains.value[pair] > MARGINS.get(one.name, STRICT) * errors[pair] + worthwhile:
                holder = challenger
        return replace(self, fits=(self.fits[holder],))


def typical_loss(mixture: Mixture, context: FitContext) -> float:
    """In the fit's coordinates, for a client whose own regression is known."""
    own = mixture.shares @ mixture.dispersions
    return float(own) if mixture.family.linear else context.frame.response.loss
