"""Random effects along q directions. The belief is their means, and a root of their covariance."""

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Working
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.streaming.stream import Belief, NormalStream, Step, narrowed


class LowRankStream(NormalStream):
    def __init__(self, mixture: Mixture) -> None:
        super().__init__(mixture)
        self.directions, self.root = mixture.directions.T, mixture.relative_factors

    def initial(self) -> Belief:
        return 0 * self.root[None, ..., 0], self.root[None]

    def means(self, belief: Belief, block: Block) -> Tensor:
        return block.predictors(self.weights) + block.along(self.directions) @ belief[0].mT

    def uncertainty(self, belief: Belief, block: Block, working: Working) -> Tensor:
        return (self.contrasts(block, working) @ belief[1]).square().sum(3).mT

    def step(self, prior: Belief, guess: Belief, block: Block, working: Working) -> Step:
        z = self.contrasts(block, working)
        around = working.residuals.mT + (z @ (guess[0] - prior[0])[..., None])[..., 0]
        (move, root), squares, volume = regressed(prior[1], z, around, working.weights.mT)
        return Step((prior[0] + move, root), squares, volume)

    def contrasts(self, block: Block, working: Working) -> Tensor:
        """(B, K or 1, N, q)"""
        return working.contrasts(block.along(self.directions)).transpose(0, 1)


def regressed(root: Tensor, z: Tensor, targets: Tensor, weights: Tensor) -> Step:
    """The means' move from 0 and the new root, for (B, K, m) targets, taken one at a time."""
    move, surprises, volume = 0 * root[..., :1], [], []
    for output in range(z.shape[2]):
        own = slice(output, output + 1)
        row, weight = z[:, :, own], weights[:, :, own, None]
        loadings, error = row @ root, targets[:, :, own, None] - row @ move
        gain = root @ loadings.mT
        root, growth = narrowed(root, loadings, weight)
        move = move + gain * (weight * error / growth)
        surprises.append(weight * error.square() / growth)
        volume.append(growth.log())
    left = weights * (targets - (z @ move)[..., 0]).square()
    squares = torch.cat(surprises, 2).sum((2, 3)) - left.sum(2)
    return Step((move[..., 0], root), squares, torch.cat(volume, 2).sum((2, 3)))
