"""A client's choice among the candidates, from its own rows."""

import torch
from torch import Tensor

from fedmix.data.block import Block
from fedmix.paper.clipping import median_of_means, part_count


def least_loss(block: Block, candidates: Tensor) -> Tensor:
    """(B,) the candidate with the least squared error on each batch."""
    return block.residuals(candidates).square().sum(1).argmin(1)


def tournament(block: Block, candidates: Tensor, gaps: Tensor) -> Tensor:
    """(B,) the survivor of the paper's Algorithm 3. `gaps` are the (L, L) squared distances.

    The holder w meets each challenger w′ in turn, and falls if the gradient at w, projected on
    w − w′, exceeds ‖w − w′‖² / 4.
    """
    residuals = block.residuals(candidates)
    parts = part_count(block.y.shape[1])
    batches = torch.arange(len(block), device=residuals.device)
    holders = torch.zeros_like(batches)
    for challenger in range(1, len(candidates)):
        held = residuals[batches, :, holders]
        projected = held * (held - residuals[..., challenger])
        falls = (
            median_of_means(block, projected[..., None], parts)[:, 0]
            > gaps[holders, challenger] / 4
        )
        holders = holders.masked_fill(falls, challenger)
    return holders
