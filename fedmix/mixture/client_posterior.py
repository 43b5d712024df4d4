"""What a client's rows say about its own weights, and about the targets of its next rows."""

from dataclasses import dataclass

from torch import Tensor

from fedmix.data.block import Block
from fedmix.mixture.e_step import Explanation
from fedmix.mixture.parameters import Mixture
from fedmix.mixture.wild import tamed

BRACKET = 100  # scales either side of the components, between which a quantile is sought
BISECTIONS = 40


@dataclass(frozen=True)
class ClientPosterior:
    """Of B clients, given a float64 block of their rows. A batch may be empty."""

    explained: Explanation
    probabilities: Tensor  # (B, K)
    sizes: Tensor  # (B,)

    @staticmethod
    def of(block: Block, mixture: Mixture) -> "ClientPosterior":
        block = tamed(block, mixture, selecting=True)
        explained = Explanation.of(block, mixture, selecting=True)
        return ClientPosterior(explained, explained.joint.softmax(1), block.sizes)

    @property
    def weights(self) -> Tensor:
        """(B, p) posterior means."""
        mixture, effects = self.explained.mixture, self.explained.effects
        means = self.probabilities @ mixture.weights
        if effects is None:
            return means
        shifts = (self.probabilities.T[..., None] * effects.means).sum(0)
        return means + shifts @ mixture.directions.T

    def quantiles(self, x: Tensor, owners: Tensor, levels: Tensor) -> Tensor:
        """(n, levels) predictive quantiles at (n, p) rows, where row i is batch `owners[i]`'s."""
        mixture, effects = self.explained.mixture, self.explained.effects
        own = mixture.family.own_dispersion(
            self.explained.distances[owners], self.sizes[owners, None]
        )
        means = x @ mixture.weights.T
        dispersions = own * mixture.dispersions.expand_as(means)
        if effects is not None:
            z = x @ mixture.directions
            means = means + (effects.means[:, owners] * z).sum(2).T
            dispersions = dispersions * (1 + effects.uncertainty(z, owners))
        means, dispersions = means[:, None], dispersions[:, None]
        reach = BRACKET * dispersions.sqrt()
        low, high = (means - reach).amin(2), (means + reach).amax(2)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            cdfs = mixture.family.cdf(middle[..., None], means, dispersions)
            below = (self.probabilities[owners, None] * cdfs).sum(2) < levels
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2


def some_group_fits(probabilities: Tensor) -> Tensor:
    """(B,) from the candidates' (B, L) probabilities, which leave the rest to the outliers."""
    return probabilities.sum(1) >= 0.5
