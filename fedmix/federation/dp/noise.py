"""The noise that a node adds, from the operating system's entropy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import urandom
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedmix.errors import require
from fedmix.federation.dp.budget import Budget

WORD_BITS, FEWEST_BITS = 64, 32  # of a uniform draw, and of those that must be significant
GRID_BITS = 20  # a noisy sum keeps so many below its noise, since a float's last bits tell tales


class Estimate(NamedTuple):
    value: Tensor
    error: float  # the standard deviation of the noise in each entry

    def times(self, bound: float | Tensor) -> "Estimate":
        return Estimate(self.value * bound, self.error * float(bound))

    def at_least(self, errors: float) -> Tensor:
        """Of a sum that cannot be negative, raised by so many errors: safe to divide by."""
        return self.value.clamp(min=0) + errors * self.error


@dataclass(frozen=True)
class Released:
    sums: tuple[Tensor, ...]
    variances: Tensor  # of the noise in each. They add up over nodes, and tell nothing of the data.

    def __post_init__(self) -> None:
        require((self.variances > 0).all(), "it claims a sum without noise")

    @property
    def estimates(self) -> list[Estimate]:
        return [*map(Estimate, self.sums, self.variances.sqrt().tolist())]


@dataclass(frozen=True)
class Noise:
    """For one release."""

    cost: float
    budgets: tuple[Budget, ...]  # the run's, and the node's own
    sharers: int = 1  # the fewest nodes whose noise is in the sum that the server reads

    def added(self, sums: Sequence[Tensor], shares: Sequence[float]) -> Released:
        """To sums that a client moves by at most 1 each, which divide the cost by `shares`."""
        variances = [sum(shares) / (share * self.cost * self.sharers) for share in shares]
        noisy = (
            _perturbed(one.double(), math.sqrt(variance))
            for one, variance in zip(sums, variances, strict=True)
        )
        return Released(tuple(noisy), torch.tensor(variances, dtype=torch.float64))

    def passing(self, weights: Tensor, least: int, share: float) -> Tensor:
        """Which labels may leave, of those that `least` clients hold, by their summed weights.

        A label that one client brings to `least` holders weighs no more than that. Labels are no
        sum over nodes, so each node adds the whole noise.
        """
        cost = share * self.cost
        margin = max(budget.label_margin(cost) for budget in self.budgets)
        return weights + standard_normal(weights.shape) / math.sqrt(cost) > (
            least + margin / math.sqrt(cost)
        )


def standard_normal(shape: Sequence[int]) -> Tensor:
    """Finer than the grid far into both tails: a value that noise cannot reach counts in δ."""
    words = _words(math.prod(shape))
    upper = words >= 2 ** (WORD_BITS - 1)
    tails = np.where(upper, ~words, words).astype(np.float64) + 0.5
    if (far := tails < 2**FEWEST_BITS).any():
        tails[far] = np.floor(tails[far]) + (_words(int(far.sum())) + 0.5) / 2.0**WORD_BITS
    lower: Tensor = torch.special.ndtri(torch.from_numpy(tails / 2.0**WORD_BITS))
    return lower.where(torch.from_numpy(~upper), -lower).view(tuple(shape))


def _words(count: int) -> np.ndarray:
    return np.frombuffer(urandom(count * WORD_BITS // 8), np.uint64)


def _perturbed(exact: Tensor, deviation: float) -> Tensor:
    grid = 2.0 ** (math.frexp(deviation)[1] - GRID_BITS)
    return ((exact + deviation * standard_normal(exact.shape)) / grid).round() * grid
