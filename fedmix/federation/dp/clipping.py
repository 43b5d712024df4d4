"""Sums over a block's clients, to which each adds a norm of at most 1, whatever it holds.

A contribution is divided by its bound, or by its own norm if that is larger. One that is not
finite counts as nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fedmix.core.block import Block, gram
from fedmix.core.mixture.parameters import Mixture
from fedmix.federation.aggregation import total
from fedmix.federation.view import NodeView

LEAST_BOUND = 1e-9  # far above the norms whose squares underflow
CANCELLATION = 1e-10  # of its terms' squared size, added to a factored norm that may cancel
UNDERFLOW = 1e-250  # added to each factor's squares, so that the margin covers what underflows too

Summing = Callable[[Block], tuple[Tensor, ...]]


class Clipped(NamedTuple):
    sum: Tensor
    fills: Tensor  # (B,) each client's norm, as a part of the bound and at most 1
    kept: Tensor  # (B,) the part of its contribution that clipping has left


def clipped(values: Tensor, bound: float) -> Clipped:
    """Of (B, …) contributions."""
    flat = values.flatten(1)
    return _clip(
        torch.linalg.vector_norm(flat, dim=1),
        bound,
        lambda factors: (factors @ flat.nan_to_num()).view(values.shape[1:]),
    )


def clipped_gradients(block: Block, pulls: Tensor, bound: float) -> Clipped:
    """Of each client's (K, m · p) rows times their (B, n · m, K) pulls."""
    x, by_row = block.x, block.by_row(pulls).flatten(2)
    if x.shape[1] <= x.shape[2]:
        kernel = x @ x.mT
        squares = (kernel * (by_row @ by_row.mT)).sum((1, 2))
        lengths = kernel.diagonal(dim1=1, dim2=2).sum(1)
    else:
        squares, lengths = (by_row.mT @ x).square().sum((1, 2)), x.square().sum((1, 2))
    margins = CANCELLATION * (lengths + UNDERFLOW) * (by_row.square().sum((1, 2)) + UNDERFLOW)
    finite = replace(block, x=x.nan_to_num())
    return _clip(
        (squares + margins).sqrt(),
        bound,
        lambda factors: finite.gradients(pulls.nan_to_num() * factors[:, None, None]),
    )


def clipped_grams(x: Tensor, bound: float) -> Clipped:
    """Of each client's (p, p) xᵀx, for (B, n, p) rows."""
    smaller = x @ x.mT if x.shape[1] <= x.shape[2] else x.mT @ x  # both have the same norm
    norms = torch.linalg.matrix_norm(smaller)
    return _clip(norms, bound, lambda factors: gram(x.nan_to_num() * factors.sqrt()[:, None, None]))


def _clip(norms: Tensor, bound: float, add: Callable[[Tensor], Tensor]) -> Clipped:
    bound, finite = max(LEAST_BOUND, bound), norms.isfinite()  # in this order, it drops a NaN
    factors = torch.where(finite, 1 / norms.clamp(min=bound), 0)
    return Clipped(add(factors), (norms * factors).where(finite, 0), bound * factors)


def summed(answer: Summing, view: NodeView, mixture: Mixture) -> tuple[Tensor, ...]:
    """The node's answer, from pieces of a size that suits the mixture."""
    pieces = (piece for block in view.blocks() for piece in block.pieces(mixture.cells(block)))
    return total(sums_of(answer, piece) for piece in pieces)


def sums_of(answer: Summing, block: Block) -> tuple[Tensor, ...]:
    """The block's answer, less any client on whom it fails: an error would give that one away."""
    try:
        return answer(block)
    except Exception:
        if len(block) <= 1:  # not even its length may stay, on which the failure could hang
            return answer(Block.empty(block.x.shape[2]))
        halves = slice(len(block) // 2), slice(len(block) // 2, None)
        return total(sums_of(answer, block.batches(half)) for half in halves)
