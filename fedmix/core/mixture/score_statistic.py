"""A score test for random effects: do the rows of a group's client share their residuals?"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.e_step import Explanation, responsibilities
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import CHOICE


@dataclass(frozen=True)
class ScoreTest:
    """Sums of products of two rows' residuals within a batch, which are zero on average if not.

    Of each two entries, the first is for the intercept and the second for the slopes.
    """

    products: Tensor  # (2,)
    squares: Tensor  # (2,) of the batches' terms
    rows: Tensor  # () that had a partner
    matrix: Tensor  # (p, p) the products times x·x′ᵀ, in the units of the weights

    @staticmethod
    def of(block: Block, plain: Mixture, groups: Tensor) -> "ScoreTest":
        """Around the components where the (K,) `groups` are 1."""
        if (block.lengths > CHOICE.paired_rows).any():
            block = block.shuffled(0)
        block = block.unrolled(CHOICE.paired_rows)
        explained = Explanation.of(block, plain)
        posterior = responsibilities(explained.joint)[0] * groups.to(block.x)
        x, pulls = (
            block.x[:, : CHOICE.paired_rows],
            block.by_row(explained.working.pulls)[:, : CHOICE.paired_rows],
        )
        sizes = block.sizes.clamp(max=CHOICE.paired_rows)
        distinct = (1 - torch.eye(x.shape[1]).to(x)) / (sizes - 1).clamp(min=1)[:, None, None]
        shared, standardised = (
            (pulls * weight[:, None, None]).flatten(2) @ pulls.flatten(2).mT * distinct
            for weight in (posterior, posterior / plain.dispersions.to(x))
        )
        slopes = x[..., 1:] @ x[..., 1:].mT
        terms = torch.stack([standardised.sum((1, 2)), (standardised * slopes).sum((1, 2))])
        matrix = x.flatten(0, 1).T @ (shared @ x).flatten(0, 1)
        return ScoreTest(terms.sum(1), terms.square().sum(1), sizes.sum().to(x), matrix)

    @property
    def significant(self) -> Tensor:
        """(2,)"""
        return self.products > CHOICE.effects_shown * self.squares.sqrt()
