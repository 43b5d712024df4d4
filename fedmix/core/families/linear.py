"""What all families share whose predictor is the target's mean."""

import math
from dataclasses import replace

from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family

TAILS = 8  # degrees of freedom: 96% efficient on Gaussian noise, and bounded influence on any


class Linear(Family):
    linear = True

    def pulls(self, block: Block, predictors: Tensor) -> Tensor:
        return block.y[..., None] - predictors

    def dispersion(self, old: Tensor, pearson: Tensor, terms: Tensor) -> Tensor:
        return pearson

    def weighted(self, block: Block) -> Block:
        """A weight divides its row's noise variance, so scaled rows are all alike."""
        if block.weights is None:
            return block
        roots = block.weights.sqrt()
        return replace(block, x=block.x * roots[..., None], y=block.y * roots, weights=None)

    def row_dispersions(self, block: Block, dispersions: Tensor) -> Tensor:
        return dispersions if block.weights is None else dispersions / block.weights[..., None]

    def mean(self, predictors: Tensor, dispersions: Tensor, variances: Tensor | None) -> Tensor:
        return predictors

    def loss(self, y: Tensor, means: Tensor) -> Tensor:
        return (y[..., None] - means).square()

    def cdf(
        self, y: Tensor, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """Student's t, which is a finite sum for an even TAILS."""
        noise = dispersions if variances is None else dispersions + variances
        standardised = (y - predictors) / noise.sqrt()
        cosine_squared = TAILS / (TAILS + standardised.square())
        series = sum(math.comb(2 * j, j) / 4**j * cosine_squared**j for j in range(TAILS // 2))
        return (1 + standardised * (cosine_squared / TAILS).sqrt() * series) / 2
