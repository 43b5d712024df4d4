"""Trust a fitted spread less. Its q(q + 1)/2 entries overfit, and a few odd clients inflate it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.matrices import power
from fedmix.core.mixture import Mixture


@dataclass(frozen=True)
class Temper:
    blend: float = 0.0  # the part of each spread that gives way to a simpler one
    scale: float = 1.0

    def apply(self, mixture: Mixture, columns: Tensor) -> Mixture:
        """`columns` is the (1 + d, q) matrix that takes a deviation to the input's own columns."""
        spreads = mixture.spreads
        simpler = (_uncorrelated(spreads, columns) + _intercept_alone(spreads)) / 2
        tempered = self.scale * spreads.lerp(simpler, self.blend)
        return replace(mixture, factors=power(tempered, 0.5))


TEMPERS = (Temper(0.2), Temper(), Temper(0.7), Temper(0.1, 0.5))  # the first is the default


def _uncorrelated(spreads: Tensor, columns: Tensor) -> Tensor:
    """Each column's weight varies independently of the others, and the total does not grow."""
    columns = torch.nn.functional.normalize(columns, dim=1, eps=1e-300)  # so units do not matter
    variances = (columns @ spreads * columns).sum(2)
    inverse = torch.linalg.pinv(columns)
    apart = inverse * variances[:, None] @ inverse.T
    # The weights of nearly collinear columns have huge variances, which cancel only together.
    return apart * (_total(spreads) / _total(apart)).clamp(max=1)[:, None, None]


def _intercept_alone(spreads: Tensor) -> Tensor:
    """The intercept, which is the first direction, takes all the variance."""
    alone = torch.zeros_like(spreads)
    alone[:, 0, 0] = _total(spreads)
    return alone


def _total(spreads: Tensor) -> Tensor:
    """(K,) the variance that deviation adds to a whitened row's target."""
    return spreads.diagonal(dim1=1, dim2=2).sum(1)
