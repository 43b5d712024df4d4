"""What a budget of (ε, δ) buys.

Every release is a Gaussian mechanism of sensitivity 1, and its cost is one over the noise's
variance. Such mechanisms compose exactly into one whose cost is the sum of theirs (Dong, Roth and
Su 2022), even if each cost is chosen after the last reply (Smith and Thakurta 2022).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

GAUSSIAN_PART = 0.9  # of δ. The rest is for a rare label that passes its threshold by chance.
MOST_LABELS = 1000  # that one client puts forward
ROUNDING = 1e-6  # of the capacity is left unspent, for the accountant's own tolerance


@dataclass(frozen=True)
class Budget:
    epsilon: float
    delta: float

    @property
    def capacity(self) -> float:
        """The most that all releases may cost together."""
        return (1 - ROUNDING) / gaussian_sigma(self.epsilon, GAUSSIAN_PART * self.delta) ** 2

    def spent(self, cost: float) -> dict[str, float]:
        """What releases of so much cost in all have spent, beside the ε that is proved.

        Each cost was chosen after the last reply, so only the limit on their sum gives a proof.
        """
        epsilon = gaussian_epsilon(cost**-0.5, GAUSSIAN_PART * self.delta) if cost else 0.0
        delta = self.delta if cost else 0.0
        return {"epsilon": epsilon, "delta": delta, "epsilon_asked": self.epsilon}

    def label_margin(self, cost: float) -> float:
        """The standard deviations that keep in the labels which one more client would add.

        The chance that any slips out counts e^ε times in δ. Each release takes as much of that
        allowance as it takes of the capacity, so repeats cannot overdraw it.
        """
        from scipy.special import ndtri_exp

        allowance = (1 - GAUSSIAN_PART) * self.delta * min(1, cost / self.capacity)
        return -float(ndtri_exp(math.log(allowance / MOST_LABELS) - self.epsilon))


@cache
def gaussian_sigma(epsilon: float, delta: float) -> float:
    """The least noise that makes a sum of sensitivity 1 (ε, δ)-private."""
    return _least(lambda sigma: _gaussian_delta(epsilon, sigma) > delta)


def gaussian_epsilon(sigma: float, delta: float) -> float:
    """The least ε at which so much noise makes that sum (ε, δ)-private."""
    if _gaussian_delta(0, sigma) <= delta:
        return 0.0
    return _least(lambda epsilon: _gaussian_delta(epsilon, sigma) > delta)


def _gaussian_delta(epsilon: float, sigma: float) -> float:
    """Φ(−a) − e^ε Φ(−b), for a and b = εσ ∓ 1 / 2σ (Balle and Wang 2018, theorem 8).

    As e^ε φ(b) = φ(a), the second term over the first is a ratio of scaled tails, free of e^ε.
    """
    from scipy.special import erfcx  # slow to import, and few fits need it

    a, b = ((epsilon * sigma + side / sigma) / math.sqrt(2) for side in (-0.5, 0.5))
    return math.erfc(a) / 2 * (1 - float(erfcx(b) / erfcx(a)))


def _least(too_small: Callable[[float], bool]) -> float:
    """The least positive float that is not too small, by bisection."""
    low, high = 0.0, 1.0
    while too_small(high):
        low, high = high, 2 * high
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if too_small(middle) else (low, middle)
    return high
