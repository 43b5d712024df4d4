"""Clipped gradients, and ClipEst (the paper's Algorithm 4)."""

import torch
from torch import Tensor

from fedmix.core.block import Block

CLIP_FACTOR = 1.25  # κ over the anchor's root-mean-square residual
ROWS_FOR_THREE_PARTS, ROWS_FOR_FIVE_PARTS = 48, 160


def clipped_residuals(pulls: Tensor, clips: Tensor) -> Tensor:
    """(B, N, A) the factors c for which c·x is a row's clipped gradient, at each of A weights.

    The `pulls` are the residuals, or for another family what takes their place in the gradient.
    """
    clips = clips.to(pulls)
    return (-pulls).clamp(-clips, clips)


def part_count(rows: int) -> int:
    """How many parts a median of means cuts so many rows into. Odd, so that the median is one."""
    return 1 if rows < ROWS_FOR_THREE_PARTS else 3 if rows < ROWS_FOR_FIVE_PARTS else 5


def membership(block: Block, parts: int) -> Tensor:
    """(B, parts, n) ones where a row belongs to a part. Rows are dealt out in turn."""
    part = torch.arange(parts)[:, None]
    return (block.present[:, None] & (block.ranks % parts == part)).to(block.x)


def median_of_means(block: Block, values: Tensor, parts: int) -> Tensor:
    """(B, A) from (B, n, A) values. Parts without rows are left out."""
    member = membership(block, parts)
    means = member @ values / member.sum(2, keepdim=True)
    return means.nanmedian(1).values.nan_to_num()


def clip_estimate(block: Block, pulls: Tensor, parts: int) -> Tensor:
    """(B, A) the clipping parameter κ that each batch gives at each of A weights."""
    squares = block.by_row(pulls).square().sum(2)
    return CLIP_FACTOR * median_of_means(block, squares, parts).sqrt()
