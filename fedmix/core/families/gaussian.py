"""Gaussian noise: least squares, and with random effects the linear mixed model."""

import math

from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Working
from fedmix.core.families.linear import TAILS, Linear


class Gaussian(Linear):
    listed_as: str = "student"
    reweightings = 1
    precise = True
    wild = 16.0  # by Chebyshev's inequality at most 1 row in 256, whatever the noise's true shape

    def terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        working = self.working(block, predictors, dispersions)
        squares = working.residuals.square()
        squares = squares if variances is None else squares + block.masked(variances)
        constants = block.sizes[:, None] * (2 * math.pi * dispersions).log()
        return -(constants + squares.sum(1) / dispersions) / 2, working

    def working(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> Working:
        residuals = block.masked(block.y[..., None] - predictors)
        return Working(residuals, block.present[..., None].to(residuals))

    def own_dispersion(self, distances: Tensor, rows: Tensor) -> Tensor:
        """Real clients differ in noise. This is the conjugate update, whose predictions are t."""
        return (TAILS - 2 + distances) / (TAILS + rows)
