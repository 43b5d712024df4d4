"""A client's effects: how its own weights lie around its group's, once its rows are known.

Each prior over them is a subclass of `Effects`. The rest of the engine asks only what is here.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from fedmix.core.block import Block, gram
from fedmix.core.families.family import Working
from fedmix.core.mixture.parameters import Mixture

Terms = Callable[..., tuple[Tensor, Working]]  # a family's `terms` or `selection_terms`


class Solved(NamedTuple):
    """All is at each client's own regression."""

    effects: "Effects"
    log_likelihood: Tensor  # (B, K)
    working: Working
    predictors: Tensor  # (B, N, K)
    variances: Tensor | None = None  # (B, n, K) of the predictors, where weights depend on them
    divergence: Tensor | float = 0.0  # (B, K) what integrating the effects out takes from it


class Effects:
    """Of B clients under each of K components. In this base, clients follow their group exactly."""

    @staticmethod
    def of(block: Block, mixture: Mixture, terms: Terms) -> Solved:
        fixed = block.predictors(mixture.weights)
        return Solved(Effects(), *terms(block, fixed, mixture.dispersions), fixed)

    @property
    def squares(self) -> Tensor | float:
        """(B, K) the effects' squared lengths under their prior, times the dispersion."""
        return 0.0

    @property
    def noise_squares(self) -> Tensor | float:
        """(B, K) the part of `squares` whose prior scales with the dispersion."""
        return 0.0

    @property
    def fitted(self) -> Tensor | float:
        """(B, K or 1) how many parameters the effects amount to."""
        return 0.0

    @property
    def cells(self) -> int:
        """How many numbers a new row takes from its client, beyond those of `Mixture.cells`."""
        return 1

    def shifts(self, mixture: Mixture, probabilities: Tensor) -> Tensor | float:
        """(B, m · p) what they add to the clients' mean weights."""
        return 0.0

    def later(self, block: Block, owners: Tensor | slice, probabilities: Tensor) -> Tensor | float:
        """(B, n, 1) how new rows' mean predictors differ from what those weights give."""
        return 0.0

    def predictors(
        self, mixture: Mixture, block: Block, owners: Tensor | slice
    ) -> tuple[Tensor, Tensor | None]:
        """For new rows of the batches `owners`: (B, N, K) means, and (B, n, K) variances."""
        return block.predictors(mixture.weights), None

    def marginal(
        self,
        curvature: Tensor,
        rows: Tensor,
        amplitudes: Tensor,
        grams: Callable[[Tensor], Tensor] = gram,
        pairs: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """The groups' curvature along weighted `rows`, less what the effects absorb of it.

        The rows are of every component and batch, or else of these `pairs` of the two.
        """
        return curvature

    def moments(self, mixture: Mixture, posterior: Tensor) -> tuple[Tensor, Tensor]:
        """(K, q, q) twice: the standardised effects' outer products, as seen and as expected."""
        nothing = posterior.new_zeros(mixture.factors.shape)
        return nothing, nothing

    def variances(self, mixture: Mixture, batches: int) -> tuple[Tensor, Tensor]:
        """(B, K, q) twice: the diagonals of those, for each client."""
        nothing = mixture.shares.new_zeros(batches, len(mixture), mixture.rank)
        return nothing, nothing
