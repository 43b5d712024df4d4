"""A prior over all the weights of a head, whose size does not grow with the number of classes.

Each predictor's weights vary between clients in the same way: its level by one variance, and its
slopes on whitened columns by another. A client's shares of the labels follow Dirichlet's law.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.features.rotation import Rotation
from fedmix.errors import require

LEVEL, SLOPES, SKEW = range(3)


@dataclass(frozen=True)
class HeadPrior:
    # (3,) the two variances over the dispersion, and 1 / the concentration of the label shares
    scales: Tensor
    usual: Tensor  # (C,) shares of the labels, or (0,) if the target has none
    rotation: Rotation  # whitens a row's columns

    def __post_init__(self) -> None:
        require(
            (self.scales.shape, self.usual.dim(), self.rotation.factor.dim()) == ((3,), 1, 2)
            and bool((self.scales >= 0).all() and (self.usual > 0).all()),
            "the prior over a client's head is malformed",
        )

    def rows(self, x: Tensor) -> Tensor:
        """Of (..., p) rows. The product of two is the prior covariance of their predictors."""
        level, slopes = self.scales[:SKEW].sqrt().tolist()
        return torch.cat([level * x[..., :1], slopes * self.rotation(x[..., 1:])], -1)

    def weights(self, effects: Tensor) -> Tensor:
        """(..., p) on the rows themselves, from weights on their `rows`."""
        level, slopes = self.scales[:SKEW].sqrt().tolist()
        return torch.cat(
            [level * effects[..., :1], slopes * self.rotation.back(effects[..., 1:])], -1
        )

    @property
    def loadings(self) -> Tensor:
        """(p, ·) a root of the covariance of one predictor's weights, over the dispersion."""
        return self.rows(torch.eye(1 + len(self.rotation.factor)).double())

    def log_shares(self, counts: Tensor) -> Tensor:
        """Of a client who has shown (..., C) labels, over the usual shares. Less a constant."""
        return (counts * (self.scales[SKEW] / self.usual).to(counts)).log1p()

    def scaled(self, factors: Tensor) -> "HeadPrior":
        return replace(self, scales=self.scales * factors)
