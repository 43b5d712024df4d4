"""What the stages of a private fit share: their questions' form, and what the server knows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from torch import Tensor

from fedmix.noisy.budget import Budget
from fedmix.noisy.noise import Noise, Released
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.protocol.question import Question, Stage

LEAST_PART = 1e-4  # of what is left of the budget, that a release costs
COUNTED_ROWS = 64  # the most that a client counts for: noise would hide how many more it has
TOO_SMALL = "the privacy budget is too small for this data"


@dataclass(frozen=True)
class NoisyQuestion(Question[Any]):
    """It has no exact `answer` to give."""

    answer_type: ClassVar[Any] = Released

    def sums(self, holding: Holding) -> tuple[Tensor, ...]:
        """Adding or removing any one client moves each of these by a norm of at most 1."""
        raise NotImplementedError

    def shares(self) -> Sequence[float]:
        """Of the cost, for each of the sums, in any unit."""
        return (1.0,)

    def release(self, holding: Holding, noise: Noise) -> Any:
        return noise.added(self.sums(holding), self.shares())

    @property
    def surveyed(self) -> int:
        """How many columns it reads before they are whitened."""
        return 0


@dataclass(frozen=True)
class Population:
    """Estimates, from noisy sums."""

    clients: float = 1.0
    paired: float = 0.0  # the clients with two rows or more
    inverse_root: float = 1.0  # the mean over clients of one over the root of their rows
    inflation: float = 1.0  # a sum's variance over what one node alone would add

    @property
    def typical_rows(self) -> float:
        return self.inverse_root**-2


@dataclass(frozen=True)
class NoisyKnown(Known):
    spent: float = 0.0  # the cost of every question that was sent
    population: Population = Population()
    remarks: tuple[str, ...] = ()  # on what the budget did not allow
    line: Tensor | None = None  # (p,) the pooled model's weights, if the family is linear
    line_error: float = 0.0  # their squared error, from the noise and from chance

    @property
    def budget(self) -> Budget:
        assert self.settings.epsilon is not None
        return Budget(self.settings.epsilon, self.settings.delta)

    @property
    def privacy(self) -> dict[str, float]:
        return self.budget.spent(self.spent)

    @property
    def unspent(self) -> float:
        return self.budget.capacity - self.spent

    @property
    def notes(self) -> list[str]:
        return [*super().notes, *self.remarks]

    def remarked(self, *remarks: str) -> Self:
        return replace(self, remarks=(*self.remarks, *remarks))

    def price(self, deviation: float, most: float) -> float:
        """Of a sum with so much noise, or else the part `most` of what is left."""
        wanted = self.population.inflation / deviation**2
        return min(max(wanted, LEAST_PART * self.unspent), most * self.unspent)

    def deviation(self, cost: float) -> float:
        """Of the noise in a sum of this cost."""
        return math.sqrt(self.population.inflation / cost)


@dataclass(frozen=True)
class NoisyStage(Stage[Any]):
    def cost(self, known: NoisyKnown) -> float:
        """Of its next question."""
        raise NotImplementedError
