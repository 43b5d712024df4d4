"""A client's choice among the candidates, from its own rows."""

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family
from fedmix.recipes.paper.clipping import median_of_means, part_count


def losses(block: Block, candidates: Tensor, family: Family) -> Tensor:
    """(B, L) each batch's summed loss: for the paper, its squared error."""
    dispersion = candidates.new_tensor(family.first_dispersion)
    means = family.mean(block.predictors(candidates), dispersion, None)
    return block.weighed(family.loss(block.y, means)).sum(1)


def least_loss(block: Block, candidates: Tensor, family: Family) -> Tensor:
    """(B,) the candidate with the least loss on each batch."""
    return losses(block, candidates, family).argmin(1)


def tournament(block: Block, candidates: Tensor, gaps: Tensor, family: Family) -> Tensor:
    """(B,) the survivor of the paper's Algorithm 3. `gaps` are the (L, L) squared distances.

    The holder w meets each challenger w′ in turn, and falls if the gradient at w, projected on
    w − w′, exceeds ‖w − w′‖² / 4, times the curvature of the loss between them. That is 1 for the
    squared error.
    """
    predictors = block.predictors(candidates)
    pulls, parts = family.pulls(block, predictors), part_count(block.y.shape[1])
    batches = torch.arange(len(block))
    holders = torch.zeros_like(batches)
    for challenger in range(1, len(candidates)):
        held = pulls[batches, :, holders]
        apart = predictors[..., challenger] - predictors[batches, :, holders]
        curvature = ((held - pulls[..., challenger]) * apart).sum(1) / apart.square().sum(1)
        projected = block.by_row((held * apart)[..., None]).sum(2)
        bar = curvature * gaps[holders, challenger] / 4
        holders = holders.masked_fill(
            median_of_means(block, projected, parts)[:, 0] > bar, challenger
        )
    return holders
