"""Student's t noise, which acts as a smooth clip on every row."""

import math

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Working
from fedmix.core.families.linear import TAILS, Linear
from fedmix.core.policy import ROBUST

LOG_PEAK = math.lgamma((TAILS + 1) / 2) - math.lgamma(TAILS / 2) - math.log(TAILS * math.pi) / 2


class Student(Linear):
    reweightings = 8
    sharpness = (TAILS + 1) / (TAILS + 3)

    def noise(self, scales: Tensor) -> Tensor:
        return math.sqrt(TAILS / (TAILS - 2)) * scales

    def terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        residuals = block.y[..., None] - predictors
        squares = residuals.square() if variances is None else residuals.square() + variances
        damping = squares.div_((TAILS * dispersions).to(residuals)).add_(1)
        peaks = block.sizes.to(residuals).outer((LOG_PEAK - dispersions.log() / 2).to(residuals))
        log_likelihood = peaks.sub(block.masked(damping.log()).sum(1), alpha=(TAILS + 1) / 2)
        weights = damping.reciprocal_().mul_((TAILS + 1) / TAILS)
        return log_likelihood, Working(residuals, block.masked(weights))

    def selection_terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        """Some rows follow Cauchy's law, so that a wild one turns no client from its group."""
        working = self.working(block, predictors, dispersions, variances)
        squares = working.residuals.square() / dispersions
        student = torch.exp(LOG_PEAK - (TAILS + 1) / 2 * (squares / TAILS).log1p())
        density = (1 - ROBUST.cauchy_rows) * student + ROBUST.cauchy_rows / math.pi / (1 + squares)
        rows = density.log() - dispersions.log() / 2
        return block.masked(rows).sum(1), working
