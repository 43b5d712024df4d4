"""What a client's rows say about its own weights, and about the targets of its next rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from fedmix.core.block import Block
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.effects import Effects
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.robust.rows import tamed

BRACKET = 100  # scales either side of the components, between which a quantile is sought
BISECTIONS = 40


class Prediction(NamedTuple):
    means: Tensor  # (B, N, 1) of the responses
    held_down: Tensor  # (B, N, 1) whether most of a mean is its ceiling's, and not the model's

    @staticmethod
    def of(means: Tensor, probabilities: Tensor, tops: Tensor | None) -> "Prediction":
        """From the components' (B, N, K) means, their (B, K) probabilities, and the ceilings."""
        tops = means.new_tensor(torch.inf) if tops is None else tops
        terms = means.minimum(tops) * probabilities[..., None, :]
        total = terms.sum(2, keepdim=True)
        return Prediction(total, 2 * (terms * (means > tops)).sum(2, keepdim=True) > total)


@dataclass(frozen=True)
class ClientPosterior:
    """Of B clients, given a float64 block of their rows. A batch may be empty."""

    explained: Explanation
    probabilities: Tensor  # (B, K)
    history: Block  # without its wild rows
    ceilings: Tensor | None  # (B,) on new rows' predictors, before their offsets

    @staticmethod
    def of(block: Block, mixture: Mixture, ceiling: float | None = None) -> "ClientPosterior":
        block = tamed(block, mixture, selecting=True)
        explained = Explanation.of(block, mixture, selecting=True)
        ceilings = None if ceiling is None else mixture.family.own_ceilings(block, ceiling)
        return ClientPosterior(explained, explained.joint.softmax(1), block, ceilings)

    def certain(self, components: Tensor) -> "ClientPosterior":
        """As if each client had just the weights of one of the (B,) components."""
        probabilities = one_hot(components, len(self.explained.mixture)).to(self.probabilities)
        explained = replace(self.explained, effects=Effects())
        return replace(self, explained=explained, probabilities=probabilities)

    @property
    def weights(self) -> Tensor:
        """(B, p) posterior means."""
        mixture, effects = self.explained.mixture, self.explained.effects
        return self.probabilities @ mixture.weights + effects.shifts(mixture, self.probabilities)

    def predict(self, block: Block, owners: Tensor | slice = slice(None)) -> Prediction:
        """Averaged over the posterior, for new rows of the batches `owners`."""
        mixture, family = self.explained.mixture, self.explained.mixture.family
        if family.linear:  # then the mean weights do, which is far quicker
            means = block.x @ self.weights[owners, :, None]
            means = means + self.explained.effects.later(block, owners, self.probabilities[owners])
            return Prediction(means, torch.zeros_like(means, dtype=torch.bool))
        predictors, variances = self.explained.effects.predictors(mixture, block, owners)
        means = family.mean(predictors, mixture.dispersions, variances)
        tops = self._tops(block, owners)
        tops = None if tops is None else family.mean(tops, mixture.dispersions, None)
        return Prediction.of(means, self.probabilities[owners], tops)

    @property
    def losses(self) -> Tensor:
        """(B, n, 1) on the history itself."""
        explained, family = self.explained, self.explained.mixture.family
        means = family.mean(
            explained.predictors, explained.mixture.dispersions, explained.variances
        )
        return self.history.weighed(
            family.loss(self.history.y, means @ self.probabilities[..., None])
        )

    def quantiles(
        self, block: Block, owners: Tensor, levels: Tensor, shared: Tensor | float = 0.0
    ) -> Tensor:
        """(B, levels) predictive quantiles, for one new row of each of the batches `owners`.

        All clients' predictors may have a further (B, 1, 1) variance, which is `shared`.
        """
        mixture, family = self.explained.mixture, self.explained.mixture.family
        sizes = self.history.sizes[owners, None, None]
        own = family.own_dispersion(self.explained.distances[owners, None], sizes)
        means, variances = self.explained.effects.predictors(mixture, block, owners)
        if (tops := self._tops(block, owners)) is not None:
            means = means.minimum(tops)
        dispersions = own * family.row_dispersions(block, mixture.dispersions)
        variances = shared + (0 * means if variances is None else own * variances)
        reach = BRACKET * (dispersions + variances).sqrt()
        low, high = (means - reach).amin(2), (means + reach).amax(2)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            cdfs = family.cdf(family.target_at(middle)[..., None], means, dispersions, variances)
            below = (self.probabilities[owners, None] * cdfs).sum(2) < levels
            low, high = middle.where(below, low), high.where(below, middle)
        return family.target_at(high)

    def _tops(self, block: Block, owners: Tensor | slice) -> Tensor | None:
        """(B, n, 1) the highest predictors that these rows may have."""
        if self.ceilings is None:
            return None
        offsets = 0 * block.y if block.offsets is None else block.offsets
        return (self.ceilings[owners, None] + offsets)[..., None]


def some_group_fits(probabilities: Tensor) -> Tensor:
    """(B,) from the candidates' (B, L) probabilities, which leave the rest to the outliers."""
    return probabilities.sum(1) >= 0.5
