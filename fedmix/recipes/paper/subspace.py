"""GradSubEst (the paper's Algorithm 5): the subspace that holds the groups' gradients."""

from collections.abc import Iterable
from itertools import repeat

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.recipes.paper.clipping import membership

LONGEST = 32  # rows beyond which a batch gains no more weight


def half_weights(block: Block) -> Tensor:
    """(B, 2, n) averages each half of a batch's rows. Batches need two rows or more.

    A batch's term in A is weighted by its number of pairs, as its noise falls with them.
    """
    member = membership(block, 2)
    amplitude = block.sizes.clamp(max=LONGEST)[:, None, None] / 2
    return member / member.sum(2, keepdim=True) * amplitude


def gradient_pairs(block: Block, halves: Tensor, clipped: Tensor) -> Tensor:
    """(B, 2, p) the clipped gradients of the two halves, from one anchor's (B, N) factors."""
    by_row = block.by_row(clipped[..., None])
    if block.x.shape[1] == 2:  # each half is one row, and a batched product would be slower
        return (block.x[:, :, None] * by_row).flatten(2)
    factors = halves[:, :, None] * by_row[..., 0].mT[:, None]  # (B, 2, m, n)
    return (factors.flatten(1, 2) @ block.x).unflatten(1, (2, -1)).flatten(2)


def pair_matrix(pairs: Tensor, sketch: Tensor | None) -> Tensor:
    """A = Σ (u vᵀ + v uᵀ) / 2 over (B, 2, p) pairs; given a (p, m) sketch, A times it, unformed."""
    first, second = pairs.unbind(1)
    if sketch is None:
        product = first.T @ second
        return (product + product.T) / 2
    return (first.T @ (second @ sketch) + second.T @ (first @ sketch)) / 2


def pair_matrices(pairs: Iterable[Tensor], sketches: Tensor | None) -> Tensor:
    """(A, p, ·) `pair_matrix` for each anchor in turn, so that one's pairs are held at a time."""
    return torch.stack(
        list(map(pair_matrix, pairs, repeat(None) if sketches is None else sketches))
    )


def top_subspace(matrices: Tensor, rank: int) -> Tensor:
    """(A, p, rank) eigenvectors of the largest eigenvalues: negative ones can only be noise."""
    return torch.linalg.eigh(matrices).eigenvectors[..., -rank:]


def power_step(products: Tensor, sketches: Tensor) -> Tensor:
    """(A, p, m) better orthonormal sketches, from A times the old ones.

    The shift keeps negative eigenvalues from growing as fast as the positive ones.
    """
    shift = torch.linalg.svdvals(products)[:, -1:, None] / 2
    return torch.linalg.qr(products + shift * sketches).Q
