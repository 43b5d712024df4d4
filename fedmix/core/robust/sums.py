"""Every choice that a sum makes among a node's rows and clients by their values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.registry import FAMILIES, GAUSSIAN
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.robust import rows as wild


class Sieve:
    """Leaves out what the model at hand calls wild, and samples where that saves time."""

    def fitted_rows(self, block: Block, mixture: Mixture) -> Block:
        return wild.tamed(block, mixture)

    def near_batches(self, block: Block, explained: Explanation) -> Tensor:
        """(B, K) the batches that count for each component."""
        return wild.near_batches(block, explained)

    def scored_rows(self, block: Block, models: Sequence[Mixture], total: float) -> Block:
        """A model's own extrapolation counts in full. A target that is wild to all does not.

        Nor does one that some call wild, and that makes most of the pooled model's `total` error.
        """
        if not models[0].family.linear:
            return block
        limit = FAMILIES[GAUSSIAN].wild
        far = torch.stack([wild.wild_targets(block, model, limit) for model in models])
        unscored = far.all(0) | (far.any(0) & (2 * block.y.square() > total))
        return block.keep_rows(~unscored) if unscored.any() else block

    def informing(self, posterior: ClientPosterior, block: Block) -> ClientPosterior:
        """For sums over the history of a posterior, which has left out the block's wild rows."""
        return posterior

    def presence(self, probabilities: Tensor, shares: Tensor) -> Tensor:
        """(B, K) what a batch's chance to enter each component's sample grows with."""
        return probabilities / shares


class NoSieve(Sieve):
    """Takes everything: what one sum left out, its difference from another would give away."""

    def fitted_rows(self, block: Block, mixture: Mixture) -> Block:
        return block

    def near_batches(self, block: Block, explained: Explanation) -> Tensor:
        return torch.ones_like(explained.joint, dtype=torch.bool)

    def scored_rows(self, block: Block, models: Sequence[Mixture], total: float) -> Block:
        return block

    def informing(self, posterior: ClientPosterior, block: Block) -> ClientPosterior:
        if posterior.history is block:
            return posterior
        explained = Explanation.of(block, posterior.explained.mixture, selecting=True)
        return ClientPosterior(explained, explained.joint.softmax(1), block, posterior.ceilings)

    def presence(self, probabilities: Tensor, shares: Tensor) -> Tensor:
        """Alike for all batches. Each then tells less of a group, so small groups need more."""
        return shares.rsqrt().expand_as(probabilities)


SIEVE, NO_SIEVE = Sieve(), NoSieve()
