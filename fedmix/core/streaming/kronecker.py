"""A prior over the whole head. All predictors and components share one root of a covariance.

The belief is the weights' means, that root, and the counts of the labels if there are any.

Under a very wide prior, a batch's mode leans on the rows that it nearly gets wrong, and a stream
has forgotten those. So for labels each row is fitted with a margin, under a narrower prior.
"""

from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Working
from fedmix.core.mixture.head_prior import SKEW
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import STREAMING
from fedmix.core.streaming.stream import Belief, NormalStream, Step, narrowed


class KroneckerStream(NormalStream):
    def __init__(self, mixture: Mixture) -> None:
        super().__init__(mixture)
        assert mixture.prior is not None
        self.prior, self.root = mixture.prior, mixture.prior.loadings
        self.margin = STREAMING.margin * bool(len(self.prior.usual))
        if self.margin:
            level, slopes = self.prior.scales[:SKEW] * self.dispersions[0]
            typical = level + slopes * (mixture.columns - 1)
            self.root = self.root / (1 + typical / STREAMING.widest).sqrt()

    @property
    def reweightings(self) -> int:
        return min(self.family.reweightings, STREAMING.steps)

    def initial(self) -> Belief:
        counts = [0 * self.prior.usual[None]] if len(self.prior.usual) else []
        return 0 * self.weights[None], self.root[None], *counts

    def means(self, belief: Belief, block: Block) -> Tensor:
        fixed = block.predictors(self.weights).unflatten(1, (block.x.shape[1], self.family.outputs))
        means = fixed + self._along(belief[0], block)
        for counts in belief[2:]:
            means = means + self.family.from_head(self.prior.log_shares(counts))[:, None, :, None]
        return means.flatten(1, 2)

    def uncertainty(self, belief: Belief, block: Block, working: Working) -> Tensor | None:
        """Classes and counts are predicted at the mode."""
        return _spread(belief, block) if self.family.linear else None

    def first_variances(self, belief: Belief, block: Block) -> Tensor | None:
        return _spread(belief, block) * (self.margin * self.dispersions) if self.margin else None

    def step(self, prior: Belief, guess: Belief, block: Block, working: Working) -> Step:
        loadings, weights, masses = block.x @ prior[1], working.weights, working.row_masses
        variance, gain = loadings.square().sum(2, keepdim=True), loadings @ prior[1].mT
        around = working.residuals + self._along(guess[0] - prior[0], block)[:, 0]
        pulls = weights * around / (1 + variance * weights)
        means = prior[0] + (pulls.mT[..., None] * gain[:, None]).flatten(2)
        root, _ = narrowed(prior[1], loadings, masses.mean(2, keepdim=True))
        volume = self.family.outputs * (1 + variance * masses).log()[:, 0]
        return Step((means, root, *prior[2:]), (variance * pulls.square()).sum(1), volume)

    def updated(self, belief: Belief, block: Block) -> tuple[Belief, Tensor]:
        belief, log_likelihood = super().updated(belief, block)
        labels = block.weighed(self.family.predictions(self.family.responses(block.y)))[:, 0]
        return (*belief[:2], *(counts + labels for counts in belief[2:])), log_likelihood

    def _along(self, means: Tensor, block: Block) -> Tensor:
        """(B, n, m, K) the rows' products with (B, K, m · p) weights."""
        by_output = means.unflatten(2, (self.family.outputs, -1))
        return (by_output @ block.x[:, None].mT).permute(0, 3, 2, 1)


def _spread(belief: Belief, block: Block) -> Tensor:
    """(B, n, 1) the variance of any one predictor, over the dispersion."""
    return (block.x @ belief[1]).square().sum(2, keepdim=True)
