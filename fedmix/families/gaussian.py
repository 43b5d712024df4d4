"""Gaussian noise: least squares, and with random effects the linear mixed model."""

import math

from torch import Tensor

from fedmix.data.block import Block
from fedmix.families.family import Family, Terms
from fedmix.families.student import TAILS, student_cdf


class Gaussian(Family):
    reweightings = 1
    wild = 16.0  # by Chebyshev's inequality at most 1 row in 256, whatever the noise's true shape

    def terms(self, block: Block, predictors: Tensor, dispersions: Tensor) -> Terms:
        residuals = block.masked(block.y[..., None] - predictors)
        constants = block.sizes[:, None] * (2 * math.pi * dispersions).log()
        log_likelihood = -(constants + residuals.square().sum(1) / dispersions) / 2
        return Terms(log_likelihood, residuals, block.present[..., None].to(residuals))

    def own_dispersion(self, distances: Tensor, rows: Tensor) -> Tensor:
        """Real clients differ in noise. This is the conjugate update, whose predictions are t."""
        return (TAILS - 2 + distances) / (TAILS + rows)

    def cdf(self, y: Tensor, predictors: Tensor, dispersions: Tensor) -> Tensor:
        return student_cdf((y - predictors) / dispersions.sqrt())
