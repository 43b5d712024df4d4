"""The rates of rare events: of a class that few rows have, or of counts that are mostly zero.

The clients with an event have the longest gradients, so clipping takes most from them, and noise
and shrinkage move a small rate by a large part of itself. So the gradient's bound leaves room for
one event, and a last stage sets the intercepts until the model expects as many as there are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.parameters import Mixture
from fedmix.federation.context import FitContext
from fedmix.federation.dp.clipping import clipped, summed
from fedmix.federation.dp.ledger import TOO_SMALL
from fedmix.federation.dp.noise import Released
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import Stage, expect_mixtures, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.private.policy import NOISY_STEPS, SPENDING
from fedmix.schema.text import listed, quoted

RARE = 0.05  # of the rows
ROOM = 1.5  # the least bound on a gradient, over the norm that an event in a typical row gives it
RATE_STEPS, WHOLE_STEPS = 6, 2
LEFT_OVER = 0.02  # of what the stage may spend, for the last exchange
SHOWN = 11.0  # deviations of the noise: fewer events may leave their rate a quarter off


@dataclass(frozen=True)
class Events:
    """Rough estimates for a target of classes or counts. Any other has no `chances`."""

    chances: tuple[float, ...] = ()  # of each class, or of a count above zero
    reach: float = 1.0  # about the largest response
    weight: float = 1.0  # of a typical row

    @property
    def rare(self) -> Tensor:
        return torch.tensor(self.chances) < RARE

    def least_bound(self, context: FitContext) -> float:
        """On a gradient, over the root of the dispersion. Clipping is fair to even chances."""
        skew = max(0.0, 1 - 2 * min(self.chances, default=1))
        length = math.sqrt(context.frame.width / context.population.typical_rows)
        return ROOM * skew * self.weight * (1 + self.reach) / 2 * length

    def reserve(self, context: FitContext) -> float:
        """The part of the unspent budget that is kept for the rates."""
        if not self.rare.any():
            return 0.0
        noise = SPENDING.rate_noise * min(self.chances) * context.population.clients
        cost = min(
            context.ledger.price(noise, most=1),
            SPENDING.rates_part * context.ledger.budget.capacity,
        )
        return min(cost / context.ledger.unspent, 1 - SPENDING.rates_part)

    def remarks(self, context: FitContext) -> list[str]:
        least = SHOWN * context.ledger.deviation(
            SPENDING.rates_part * context.ledger.budget.capacity
        )
        names = [f"class {quoted(str(one))}" for one in context.classes] or ["counts above zero"]
        few = [
            name
            for name, chance in zip(names, self.chances, strict=False)
            if chance * context.population.clients < least
        ]
        note = f"{TOO_SMALL} to show the rate of {listed(few)}, so its predictions may be far off"
        return [note] if few else []


@dataclass(frozen=True)
class AskRates(NoisyQuestion):
    mixture: Mixture
    emphases: Tensor  # (C,) 1 for each rare outcome, and 0 for the others
    rows: float  # a client of less weight than this counts for less than one
    reach: float
    kind: Literal["rates"] = "rates"

    def check(self, width: int) -> None:
        family = self.mixture.family
        expect_mixtures([self.mixture], width)
        expect_shapes((self.emphases, family.predictions(torch.zeros(family.outputs)).shape))

    def shares(self) -> Sequence[float]:
        return 1.0, 5.0

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        """Of the clients' mean responses, and of their excess over a newcomer's predictions."""
        return summed(self._summed, view, self.mixture)

    def _summed(self, block: Block) -> tuple[Tensor, ...]:
        family, no_history = self.mixture.family, block.keep_rows(~block.present)
        means = ClientPosterior.of(no_history, self.mixture).predict(block).means
        rows = block.weighed(torch.ones_like(block.y)[..., None]).sum(1).clamp(min=self.rows)
        seen, expected = (
            block.weighed(family.predictions(one)).sum(1) / rows * self.emphases
            for one in (family.responses(block.y), block.by_row(means)[..., 0])
        )
        return clipped(seen, self.reach).sum, clipped(seen - expected, self.reach).sum


@dataclass(frozen=True)
class Levelling(Stage[Any]):
    """Ever shorter steps of iterative scaling, on the intercepts of the rare outcomes."""

    mixture: Mixture
    events: Events
    steps: int
    taken: int = 0
    seen: Tensor | None = None  # (C,) the mean of the noisy sums of the responses
    name = "rates"

    @property
    def done(self) -> bool:
        return self.taken >= self.steps

    def cost(self, context: FitContext) -> float:
        return (1 - LEFT_OVER) * context.ledger.unspent / (self.steps - self.taken)

    def ask(self, context: FitContext) -> AskRates:
        rows = self.events.weight * context.rows / context.population.clients
        return AskRates(self.mixture, self.events.rare.double(), rows, self._reach(context))

    def _reach(self, context: FitContext) -> float:
        """Of a client's mean response. Its rows may all be events, but seldom all large ones."""
        return max(1.0, self.events.reach * context.population.inverse_root)

    def advance(self, answer: Released, context: FitContext) -> "Levelling":
        (seen, _), (excess, error) = answer.estimates
        seen = seen if self.seen is None else self.seen.lerp(seen, 1 / (1 + self.taken))
        least = NOISY_STEPS.doubt * error  # or noise would take long steps
        found = seen.maximum(excess).clamp(min=least)
        shifts = (found / (found - excess).clamp(min=error)).log() * self.events.rare
        if len(shifts) > self.mixture.family.outputs:  # two classes have one log odds
            shifts = shifts.diff()
        weights = self.mixture.weights.clone()
        weights[:, self.mixture.intercepts] += min(1, WHOLE_STEPS / (1 + self.taken)) * shifts
        mixture = replace(self.mixture, weights=weights)
        return replace(self, mixture=mixture, taken=self.taken + 1, seen=seen)

    def remarks(self, context: FitContext) -> list[str]:
        events = self.events
        if self.seen is not None:
            chances = torch.tensor(events.chances).double()
            chances = chances.where(~events.rare, self.seen / context.population.clients)
            events = replace(events, chances=tuple(chances.tolist()))
        return events.remarks(context)
