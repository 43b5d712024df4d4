"""Which model wins a private fit, by each client's error on rows that it has not revealed.

No client is held out. A model that noise keeps from learning any one client cannot overfit it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.choice import Leads
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import unseen_errors
from fedmix.core.policy import CHOICE
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.dp.clipping import clipped, sums_of
from fedmix.federation.dp.noise import Released
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import Stage, expect_mixtures, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.common.compared import INTERCEPT, typical_loss
from fedmix.recipes.private.policy import SPENDING
from fedmix.recipes.private.steps import NoisyEM

REACH = 2.0  # the most that one client's gain counts for, over the worse model's typical loss


@dataclass(frozen=True)
class AskGains(NoisyQuestion):
    models: tuple[Mixture, ...]
    losses: Tensor  # (M,) about each one's mean loss
    kind: Literal["gains"] = "gains"

    def check(self, width: int) -> None:
        expect_mixtures(self.models, width)
        expect_shapes((self.losses, (len(self.models),)))

    def shares(self) -> Sequence[float]:
        return 4.0, 1.0

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        """For each pair of models, the later one's gains and their squares."""
        cells = (
            CHOICE.turns * max(one.cells(block) for one in self.models) for block in view.blocks()
        )
        return total(
            sums_of(self._summed, piece)
            for block, own in zip(view.blocks(), cells, strict=True)
            for piece in block.take(block.lengths >= 2).pieces(
                own + CHOICE.turns * block.x[:1].numel()
            )
        )

    def _summed(self, block: Block) -> tuple[Tensor, ...]:
        errors = unseen_errors(block.shuffled(0), self.models)
        first, second = torch.combinations(torch.arange(len(self.models))).T
        reaches = REACH * self.losses[first].maximum(self.losses[second])
        gains = ((errors[:, first] - errors[:, second]) / reaches).clamp(-1, 1)
        bound = math.sqrt(len(first))
        return clipped(gains, bound).sum, clipped(gains.square(), bound).sum


def price(models: int, part: float, context: FitContext) -> float:
    """Of comparing so many, but at most this part of the unspent budget."""
    noise = SPENDING.choice_noise * context.population.clients / math.sqrt(math.comb(models, 2))
    return context.ledger.price(noise, part)


def leads_in(answer: Released, models: int, context: FitContext) -> Leads:
    """In units of the clients' reach."""
    first, second = torch.combinations(torch.arange(models)).T
    gains, squares = (one.times(math.sqrt(len(first))) for one in answer.estimates)
    errors = (gains.error**2 + squares.at_least(0)).sqrt()  # from the noise, and from chance
    ahead, doubts = errors.new_zeros(2, models, models)
    ahead[first, second], doubts[first, second] = gains.value, errors
    losses = errors.new_full((models,), context.population.paired / REACH)
    return Leads(ahead - ahead.T, doubts + doubts.T, losses)


@dataclass(frozen=True)
class Choosing(Stage[Any]):
    fits: tuple[NoisyEM, ...]  # simplest first, and only the winner once it is chosen

    name = "compare"

    @property
    def done(self) -> bool:
        return len(self.fits) == 1

    def cost(self, context: FitContext) -> float:
        return price(len(self.fits), SPENDING.choice_part, context)

    def ask(self, context: FitContext) -> AskGains:
        models = tuple(one.mixture for one in self.fits)
        losses = [typical_loss(one, context) for one in models]
        return AskGains(models, torch.tensor(losses, dtype=torch.float64))

    def advance(self, answer: Released, context: FitContext) -> "Choosing":
        # No likelihood is sent. An intercept comes first, as it is the pooled model if need be.
        preferred = sorted(range(len(self.fits)), key=lambda at: self.fits[at].name != INTERCEPT)
        winner = leads_in(answer, len(self.fits), context).first_unbeaten(preferred)
        return replace(self, fits=(self.fits[winner],))
