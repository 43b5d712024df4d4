"""Student's t noise, which acts as a smooth clip on every row."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fedmix.data.block import Block
from fedmix.families.family import Family, Terms

TAILS = 8  # degrees of freedom: 96% efficient on Gaussian noise, and bounded influence on any
LOG_PEAK = math.lgamma((TAILS + 1) / 2) - math.lgamma(TAILS / 2) - math.log(TAILS * math.pi) / 2
CAUCHY_ROWS = 0.02  # the part of a selecting client's rows that may be anything


class Student(Family):
    reweightings = 8
    deviation_per_scale = math.sqrt(TAILS / (TAILS - 2))

    def terms(self, block: Block, predictors: Tensor, dispersions: Tensor) -> Terms:
        residuals = block.y[..., None] - predictors
        damping = residuals.square().div_((TAILS * dispersions).to(residuals)).add_(1)
        peaks = block.sizes.to(residuals).outer((LOG_PEAK - dispersions.log() / 2).to(residuals))
        log_likelihood = peaks.sub_(block.masked(damping.log()).sum(1), alpha=(TAILS + 1) / 2)
        weights = damping.reciprocal_().mul_((TAILS + 1) / TAILS)
        return Terms(log_likelihood, residuals, block.masked(weights))

    def selection_terms(self, block: Block, predictors: Tensor, dispersions: Tensor) -> Terms:
        """Some rows follow Cauchy's law, so that a wild one turns no client from its group."""
        terms = self.terms(block, predictors, dispersions)
        squares = terms.residuals.square() / dispersions
        student = torch.exp(LOG_PEAK - (TAILS + 1) / 2 * (squares / TAILS).log1p())
        density = (1 - CAUCHY_ROWS) * student + CAUCHY_ROWS / math.pi / (1 + squares)
        rows = density.log() - dispersions.log() / 2
        return replace(terms, log_likelihood=block.masked(rows).sum(1))

    def cdf(self, y: Tensor, predictors: Tensor, dispersions: Tensor) -> Tensor:
        return student_cdf((y - predictors) / dispersions.sqrt())


def student_cdf(standardised: Tensor) -> Tensor:
    """The distribution function, which is a finite sum for an even TAILS."""
    cosine_squared = TAILS / (TAILS + standardised.square())
    series = sum(math.comb(2 * j, j) / 4**j * cosine_squared**j for j in range(TAILS // 2))
    return (1 + standardised * (cosine_squared / TAILS).sqrt() * series) / 2
