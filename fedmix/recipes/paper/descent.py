"""Gradient descent from many anchors at once: one step of the paper's Algorithm 1."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.stacked import Stacked
from fedmix.recipes.paper import anchors, clipping, filtering
from fedmix.recipes.paper.filtering import Parts

NO_ANCHOR = -1


@dataclass(frozen=True)
class Medium(Stacked):
    """What B medium batches report at each of A candidates."""

    keys: Tensor  # (B,)
    counts: Tensor  # (B, T) rows in each part
    sums: Tensor  # (B, A, T, ℓ)
    squares: Tensor  # (B, A, T)
    losses: Tensor  # (B, A) mean squared residuals
    curvatures: Tensor  # (B, A) mean of (x · heading)²

    def parts(self, candidate: int) -> Parts:
        return Parts(self.counts, self.sums[:, candidate], self.squares[:, candidate])


@dataclass(frozen=True)
class Descent(Stacked):
    """A candidates, each following the group of one anchor batch."""

    weights: Tensor  # (A, p)
    anchors: Tensor  # (A,) keys
    clips: Tensor  # (A,) κ
    curvatures: Tensor  # (A,) C₁: the largest met so far
    headings: Tensor  # (A, p) unit vectors along the last steps
    bases: Tensor  # (A, p, ℓ)

    @staticmethod
    def start(keys: Tensor, basis: Tensor) -> "Descent":
        """At w = 0, where whitening makes the mean squared residual 1."""
        zeros, ones = basis.new_zeros(len(keys), len(basis)), basis.new_ones(len(keys))
        return Descent(
            zeros, keys, clipping.CLIP_FACTOR * ones, ones, zeros, basis.repeat(len(keys), 1, 1)
        )

    def step(self, medium: Medium, groups: int, *, disjoint: bool = False) -> "Descent":
        """w ← w − GradEst / C₁. A candidate whose anchor did not report stays put.

        Reports at a single candidate serve all. If `disjoint`, the test and the estimate use
        different halves of each batch, and no anchor is averaged.
        """
        gradients, curvatures = torch.zeros_like(self.weights), self.curvatures.clone()
        pool = (~(torch.isin(medium.keys, self.anchors) & disjoint)).nonzero()[:, 0]
        for index, key in enumerate(self.anchors):
            anchor, column = medium.keys == key, index % medium.losses.shape[1]
            if not (anchor.any() and len(pool)):
                continue
            parts = medium.parts(column)
            tested, averaged = parts.halves() if disjoint else (parts, parts)
            statistic = filtering.filter_statistic(tested[pool], tested[anchor][:1])[0]
            kept = pool[filtering.passing(statistic, groups)]
            gradients[index] = self.bases[index] @ filtering.robust_mean(averaged[kept]).double()
            curvatures[index] = max(curvatures[index], medium.curvatures[kept, column].mean())
        return replace(
            self,
            weights=self.weights - gradients / curvatures[:, None],
            curvatures=curvatures,
            headings=torch.nn.functional.normalize(gradients, dim=1),
        )

    def renewed(self, medium: Medium, groups: int) -> "Descent":
        """Drop duplicates, and anchor anew among the batches that are explained worst."""
        fresh = anchors.worst_explained(medium.losses, max(2, groups // 4))
        # A new anchor starts from the nearest candidate, unless w = 0 is nearer.
        losses, nearest = medium.losses[fresh].min(1)
        weights = self.weights[nearest] * (losses < 1)[:, None]
        newcomers = replace(Descent.start(medium.keys[fresh], self.bases[0]), weights=weights)
        return Descent.join([self[anchors.shortlist(medium.losses, 2 * groups)], newcomers])
