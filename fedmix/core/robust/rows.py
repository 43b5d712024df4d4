"""Rows so far from a model that a likelihood with light tails would follow them anywhere."""

import math

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import ROBUST


def far_rows(block: Block, mixture: Mixture, limit: float) -> Tensor:
    """(B, n) the rows that lie over `limit` standard deviations from every component."""
    excess = (block.residuals(mixture.weights) / limit).square() - mixture.dispersions
    far = excess.amin(2) > 0
    if far.any():
        far[far.clone()] = (excess[far] > mixture.effect_variances(block.x[far])).all(1)
    return far


def wild_targets(block: Block, mixture: Mixture, limit: float) -> Tensor:
    """(B, n) the far rows whose target is to blame, and not the model's own extrapolation."""
    far = far_rows(block, mixture, limit)
    if far.any():
        predictors = block.x[far] @ mixture.weights.T
        far[far.clone()] = (block.y[far][:, None].abs() > predictors.abs()).all(1)
    return far


def tamed(block: Block, mixture: Mixture, *, selecting: bool = False) -> Block:
    """Without the odd row that the family calls wild. A fit still answers for its extrapolation."""
    if math.isinf(mixture.family.wild):
        return block
    wild = (far_rows if selecting else wild_targets)(block, mixture, mixture.family.wild)
    wild &= ROBUST.odd_rows * wild.sum(1, keepdim=True) <= block.sizes[:, None]
    return block.keep_rows(~wild) if wild.any() else block


def near_batches(block: Block, explained: Explanation) -> Tensor:
    """(B, K) false where a whole batch is wild, as a component sees it."""
    limit = ROBUST.batch_slack * explained.mixture.family.wild**2
    if math.isinf(limit):
        return torch.ones_like(explained.joint, dtype=torch.bool)
    return explained.distances < limit * (block.sizes[:, None] + ROBUST.spare_rows)
