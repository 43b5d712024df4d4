"""Random effects beside a drifting level, by a Kalman filter in two stages (Friedland 1969).

The belief has the means of the effects and of each predictor's three states, the effects' root,
how the states depend on the effects, their covariance given the effects, and the time.
"""

import torch
from torch import Tensor

from fedmix.core.block import Block, unweighted
from fedmix.core.families.family import Working
from fedmix.core.mixture.drift import TIED
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.streaming.low_rank import LowRankStream, regressed
from fedmix.core.streaming.stream import Belief, Step

LONG_AGO, FORGOTTEN = -1e30, 1e6  # in gaps: the time before any row, and the longest wait


class DriftingStream(LowRankStream):
    def __init__(self, mixture: Mixture) -> None:
        super().__init__(mixture)
        assert mixture.drift is not None
        self.drift, self.loadings = mixture.drift, mixture.drift.loadings

    def initial(self) -> Belief:
        (count, rank, _), outputs = self.root.shape, self.family.outputs
        means = self.root.new_zeros(1, count, rank + 3 * outputs)
        ties = self.root.new_zeros(1, count, outputs, 3, rank)
        covariance = torch.eye(3).to(means).expand(1, count, outputs, 3, 3)
        return means, self.root[None], ties, covariance, means.new_full((1, 1), LONG_AGO)

    def is_past(self, belief: Belief, block: Block) -> Tensor:
        return self._times(block) < belief[4] - TIED

    def means(self, belief: Belief, block: Block) -> Tensor:
        effects, states = self._parted(belief[0])
        levels = _by_row(self._reach(belief, block) @ states[..., None])[..., 0]
        return super().means((effects,), block) + levels.mT

    def uncertainty(self, belief: Belief, block: Block, working: Working) -> Tensor:
        _, root, ties, covariance, _ = belief
        reach, renewals = self._reach(belief, block), self.drift.renewals(self._gaps(belief, block))
        renewed = (renewals @ self.loadings @ self.loadings * block.x[..., 0].square())[
            :, None, None
        ]
        own = ((reach @ covariance * reach).sum(4) + renewed).clamp(min=0)[..., None]
        z = self.contrasts(block, working) + _by_row(reach @ ties)
        return ((z @ root).square().sum(3) + _by_row(own)[..., 0]).mT

    def updated(self, belief: Belief, block: Block) -> tuple[Belief, Tensor]:
        means, root, ties, covariance, time = belief
        (effects, states), gaps = self._parted(means), self._gaps(belief, block)[:, None]
        on = self.drift.transitions(gaps)
        means = torch.cat([effects, (on @ states[..., None]).flatten(2)], 2)
        covariance = on @ covariance @ on.mT + self.drift.renewals(gaps)
        now = means, root, on @ ties, covariance, time.maximum(self._times(block))
        return super().updated(now, block)

    def step(self, prior: Belief, guess: Belief, block: Block, working: Working) -> Step:
        means, root, ties, covariance, time = prior
        reach = block.x[:, :, None, None, :1] * self.loadings
        z, (effects, states) = self.contrasts(block, working), self._parted(guess[0] - means)
        moved = (z @ effects[..., None])[..., 0] + (reach @ states[..., None])[..., 0, 0]
        around, z = working.residuals.mT + moved, z + (reach @ ties)[..., 0, :]
        across = covariance @ reach.mT
        variances = (reach @ across)[..., 0, 0].clamp(min=0)
        growth = 1 + working.weights.mT * variances
        weights = working.weights.mT / growth
        (move, root), squares, volume = regressed(root, z, around, weights)
        pulls = weights * (around - (z @ move[..., None])[..., 0])
        states = ties @ move[:, :, None, :, None] + across * pulls[..., None, None]
        gains = across * weights[..., None, None]
        # Joseph's form, since the states may vary far more than a row's noise.
        kept = torch.eye(3).to(gains) - gains @ reach
        covariance = kept @ covariance @ kept.mT + gains @ (across / growth[..., None, None]).mT
        means = means + torch.cat([move, states.flatten(2)], 2)
        belief = means, root, ties - gains * z[..., None, :], covariance, time
        squares = squares + (variances * pulls.square()).sum(2)
        return Step(belief, squares, volume + growth.log().sum(2))

    def _parted(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, K, q) effects, and the (B, K, m, 3) states."""
        rank = len(self.directions)
        return means[..., :rank], means[..., rank:].unflatten(2, (-1, 3))

    def _times(self, block: Block) -> Tensor:
        return unweighted(block.x) @ self.drift.clock

    def _gaps(self, belief: Belief, block: Block) -> Tensor:
        return (self._times(block) - belief[4]).clamp(0.0, FORGOTTEN)

    def _reach(self, belief: Belief, block: Block) -> Tensor:
        """(B, 1, 1, n, 3) from the states to the rows' levels."""
        reach = self.loadings @ self.drift.transitions(self._gaps(belief, block))
        return (block.x[..., :1] * reach)[:, None, None]


def _by_row(values: Tensor) -> Tensor:
    """(B, K, N, ·) from (B, K, m, n, ·)."""
    return values.transpose(2, 3).flatten(2, 3)
