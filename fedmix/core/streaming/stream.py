"""The one-row half of the seam for a client's effects. `Effects` is the half for whole batches.

A row's likelihood is replaced by its family's working least squares, as in a batch, and the normal
belief that results is the next row's prior. That is exact for a Gaussian.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Working
from fedmix.core.mixture.low_rank import part_of_step
from fedmix.core.mixture.parameters import Mixture

Belief = tuple[Tensor, ...]  # each begins with an axis of B; the first is the (B, K, ·) means


class FullBlock(Block):
    """One without padding, so that nothing need look at its sizes."""

    def masked(self, values: Tensor) -> Tensor:
        return values

    def by_target(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return function(self.y[..., None])


class Step(NamedTuple):
    belief: Belief
    squares: Tensor  # (B, K) of the means' move under the prior, times the dispersion
    volume: Tensor  # (B, K) the logarithm of how far the belief has narrowed


class Stream:
    """In this base, clients follow their group exactly."""

    def __init__(self, mixture: Mixture) -> None:
        self.family, self.weights = mixture.family, mixture.weights
        self.dispersions = mixture.dispersions

    def initial(self) -> Belief:
        """For one client."""
        return ()

    def means(self, belief: Belief, block: Block) -> Tensor:
        """(B, N, K) of the rows' predictors."""
        return block.predictors(self.weights)

    def uncertainty(self, belief: Belief, block: Block, working: Working) -> Tensor | None:
        """(B, N, K) the variances of their contrasts, over the dispersion."""
        return None

    def is_past(self, belief: Belief, block: Block) -> Tensor | None:
        """(B, n) the rows from before the belief's own time, if it has one."""
        return None

    def predictors(self, belief: Belief, block: Block) -> tuple[Tensor, Tensor | None]:
        """As `Effects.predictors` gives them."""
        means = self.means(belief, block)
        working = self.family.without_targets(means, self.dispersions)
        if (uncertain := self.uncertainty(belief, block, working)) is None:
            return means, None
        return means, working.row_variances(self.dispersions * uncertain)

    def updated(self, belief: Belief, block: Block) -> tuple[Belief, Tensor]:
        """After one row, and that row's (B, K) log-likelihood."""
        means = self.means(belief, block)
        return belief, self.family.selection_terms(block, means, self.dispersions)[0]


class NormalStream(Stream):
    """Of effects with a normal prior."""

    @property
    def reweightings(self) -> int:
        return self.family.reweightings

    def first_variances(self, belief: Belief, block: Block) -> Tensor | None:
        """(B, 1, K) with which a row's likelihood is taken, until `uncertainty` gives others."""
        return None

    def step(self, prior: Belief, guess: Belief, block: Block, working: Working) -> Step:
        """From the working values at the `guess`."""
        raise NotImplementedError

    def updated(self, belief: Belief, block: Block) -> tuple[Belief, Tensor]:
        family, dispersions, guess = self.family, self.dispersions, belief
        at, variances = self.means(belief, block), self.first_variances(belief, block)
        spent = 0 * dispersions
        for _ in range(self.reweightings):
            working = family.working(block, at, dispersions, variances)
            aim, squares, volume = self.step(belief, guess, block, working)
            moves = self.means(aim, block) - at
            part = part_of_step(moves, family.stride)
            at = at + part[:, None] * moves
            guess = guess[0] + part[..., None] * (aim[0] - guess[0]), *aim[1:]
            if not family.linear and (spread := self.uncertainty(aim, block, working)) is not None:
                variances = working.row_variances(dispersions * spread)
                spent = (working.weights * spread).sum(1)
        log_likelihood = family.selection_terms(block, at, dispersions, variances)[0]
        return guess, log_likelihood - (squares / dispersions - spent + volume) / 2


def narrowed(root: Tensor, loadings: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """A (..., q, r) root of a covariance after a row, and the factor on that row's variance.

    The row has (..., 1, r) loadings on the root. This form, Potter's, stays sound in float32.
    """
    growth = 1 + weight * loadings.square().sum(-1, keepdim=True)
    return root - (root @ loadings.mT * (weight / (growth + growth.sqrt()))) * loadings, growth
