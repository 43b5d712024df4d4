"""GradEst (the paper's Algorithm 2): test medium batches against an anchor, average those kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.stacked import Stacked
from fedmix.recipes.paper.clipping import membership


@dataclass(frozen=True)
class Parts(Stacked):
    """Projected clipped gradients g of B batches, each cut into T parts."""

    counts: Tensor  # (B, T) rows
    sums: Tensor  # (B, T, ℓ) Σ g
    squares: Tensor  # (B, T) Σ ‖g‖²

    @staticmethod
    def of(block: Block, clipped: Tensor, basis: Tensor, parts: int) -> "Parts":
        """From one anchor's (B, N) clipped residuals and the (p, ℓ) basis of its subspace."""
        member = membership(block, parts)
        gradients = block.by_row(clipped[..., None] * block.along(basis.T)).sum(2)
        squares = (member * gradients.square().sum(2)[:, None]).sum(2)
        return Parts(member.sum(2), member @ gradients, squares)

    def halves(self) -> tuple["Parts", "Parts"]:
        """The first and the second half of the parts."""
        first, second = zip(
            *(t.chunk(2, 1) for t in (self.counts, self.sums, self.squares)), strict=True
        )
        return Parts(*first), Parts(*second)

    @property
    def means(self) -> Tensor:
        return self.sums / self.counts[..., None]

    @property
    def norms(self) -> Tensor:
        """(B, T) unbiased estimates of ‖E g‖²: the mean of g·g′ over distinct rows."""
        return (self.sums.square().sum(2) - self.squares) / (self.counts * (self.counts - 1))


def filter_statistic(batches: Parts, anchors: Parts) -> Tensor:
    """(A, B) the median over parts of ζ, which estimates ‖E g_batch − E g_anchor‖² without bias."""
    cross = torch.einsum("atl,btl->abt", anchors.means, batches.means)
    zeta = anchors.norms[:, None] - 2 * cross + batches.norms
    return zeta.nanmedian(2).values.nan_to_num(torch.inf)


def passing(statistic: Tensor, groups: int) -> Tensor:
    """The batches that the filter keeps: the nearest α/2 of them, along the last axis."""
    count = max(1, round(statistic.shape[-1] / groups / 2))
    return statistic.argsort(dim=-1, stable=True)[..., :count]


def robust_mean(kept: Parts) -> Tensor:
    """(ℓ,) of the T parts' mean gradients, the one with the least median distance to them all."""
    estimates = kept.sums.sum(0) / kept.counts.sum(0).clamp(min=1)[:, None]
    distances = (estimates[:, None] - estimates).norm(dim=2)
    return estimates[distances.median(1).values.argmin()]
