"""The server's count of a private fit's budget, and what that budget has shown of the clients."""

import math
from dataclasses import dataclass, replace

from fedmix.errors import require
from fedmix.federation.dp.budget import Budget

LEAST_PART = 1e-4  # of what is left of the budget, that a release costs
TOO_SMALL = "the privacy budget is too small for this data"
COUNTED_ROWS = 64  # the most that a client counts for: noise would hide how many more it has


@dataclass(frozen=True)
class Population:
    """What a private fit has in place of a census: estimates, from noisy sums."""

    clients: float = 1.0
    paired: float = 0.0  # the clients with two rows or more
    inverse_root: float = 1.0  # the mean over clients of one over the root of their rows

    @property
    def typical_rows(self) -> float:
        return self.inverse_root**-2


@dataclass(frozen=True)
class Ledger:
    budget: Budget
    spent: float = 0.0  # the cost of every question that was sent
    inflation: float = 1.0  # a sum's variance over what one node alone would add

    @property
    def unspent(self) -> float:
        return self.budget.capacity - self.spent

    def charged(self, cost: float) -> "Ledger":
        spent = self.spent + cost
        require(spent <= self.budget.capacity, "repeats have used up the privacy budget")
        return replace(self, spent=spent)

    def price(self, deviation: float, most: float) -> float:
        """Of a sum with so much noise, or else the part `most` of what is left."""
        wanted = self.inflation / deviation**2
        return min(max(wanted, LEAST_PART * self.unspent), most * self.unspent)

    def deviation(self, cost: float) -> float:
        """Of the noise in a sum of this cost."""
        return math.sqrt(self.inflation / cost)
