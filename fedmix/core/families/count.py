"""Counts: the negative binomial with a log link, whose variance is μ + α μ².

The dispersion is the overdispersion α, plus a constant that stands for Poisson's own noise.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from fedmix.core.block import Block
from fedmix.core.families.family import Family, Working
from fedmix.errors import require

POISSON_NOISE = 0.25  # the variance of the logarithm of a count of about 4
LEAST_EXCESS, MOST_EXCESS = 1e-4, 50.0  # of α
QUICKEST = 4.0  # the factor by which one step may change α
LARGEST_LOG = 60.0  # of a mean: beyond any count, and within float32
MOST_HALF_VARIANCE = 2.0  # of a predictor, in an interval: beyond it, nearly all mass would be at 0
HIGHEST = 16.0  # standard deviations over the mean rate: no more than 1 row in 256 lies beyond
OWN_HIGHEST = 2.0  # times the highest rate in a client's history
BY_CHANCE = 3.0  # standard errors, within which zeros are no excess
MOST_ZEROS = 0.95  # of the rows
LEAST_VARIANCE = 1e-36  # of a predictor, as a root has no gradient at 0
HERMITE = (0.0, 2 / 3), (math.sqrt(3), 1 / 6), (-math.sqrt(3), 1 / 6)  # nodes and their weights


class Count(Family):
    reweightings = 6
    stride = 2.0
    prior_variance = 25.0
    extras = ("excess zeros",)

    def given(self, extras: Tensor) -> "Count":
        return ZeroInflated(extras[:, 0]) if extras.any() else self

    def terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        y = block.y[..., None].to(dispersions)  # which are more precise, in a fit
        size = 1 / overdispersion(dispersions)
        rows = block.by_target(lambda y: _log_arrangements(y.to(size), size))
        rows = rows + self._log_chances(y, predictors, dispersions, variances)
        working = self.working(block, predictors, dispersions, variances)
        return block.weighed(rows).sum(1).to(predictors), working

    def working(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> Working:
        y, excess = block.y[..., None], overdispersion(dispersions).to(predictors)
        chance = spread = predictors.new_zeros(())
        for odds, weight in self._log_odds(predictors, excess, variances):
            own = odds.sigmoid_()
            chance = chance.add(own, alpha=weight)
            spread = spread.addcmul(own, 1 - own, value=weight)
        trials = y + 1 / excess
        scale = dispersions.to(predictors) * self._counted(y, predictors, excess, variances)
        pulls, weights = (y - trials * chance).mul_(scale), (trials * spread).mul_(scale)
        return Working.of(block.weighed(pulls), block.weighed(weights))

    def dispersion_terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """Of log α: the score, and an information that is exact for small α."""
        y, excess = block.y[..., None].double(), overdispersion(dispersions)
        size, counted = 1 / excess, self._counted(y, predictors.double(), excess, variances)
        scores = y + size * block.by_target(lambda y: size.digamma() - (y + size).digamma())
        information = 0 * y
        for odds, weight in self._log_odds(predictors.double(), excess, variances):
            chance = odds.sigmoid()
            scores = scores + weight * (size * softplus(odds) - (y + size) * chance)
            information = information + weight * chance.square() / 2
        return torch.stack(
            [block.weighed(counted * one).sum(1) for one in (scores, information)], 2
        )

    def extra_terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """The zeros beyond the negative binomial's, the most there could be, and their variance."""
        excess = overdispersion(dispersions).to(predictors)
        nodes = self._log_odds(predictors, excess, variances)
        chances = [part * (-softplus(odds) / excess).exp() for odds, part in nodes]
        usual = torch.stack(chances).sum(0)
        zero = (block.y[..., None] == 0).to(predictors)
        terms = zero - usual, 1 - usual, (zero - usual).square()
        return torch.stack([block.weighed(one).sum(1) for one in terms], 2)

    def fitted_extras(self, terms: Tensor) -> Tensor:
        """Their share, less the part that chance explains. So it is mostly 0 if there are none."""
        beyond, room, variance = terms.unbind(1)
        certain = beyond - BY_CHANCE**2 * variance / beyond
        return (certain / room).where(beyond > 0, 0).clamp(0, MOST_ZEROS)[:, None]

    def dispersion(self, old: Tensor, pearson: Tensor, terms: Tensor) -> Tensor:
        """One step of Fisher scoring."""
        scores, information = terms.unbind(1)
        factor = 1 + scores / information.clamp(min=torch.finfo().tiny)
        excess = overdispersion(old) * factor.clamp(1 / QUICKEST, QUICKEST)
        return POISSON_NOISE + excess.clamp(LEAST_EXCESS, MOST_EXCESS)

    def start(self, means: Tensor, variances: Tensor) -> tuple[Tensor, float]:
        """Pearson's statistic stands in for the deviance."""
        require(means > 0, "every count is 0, so there is nothing to fit")
        return means.log(), max(float(variances / means), math.ulp(1))

    def ceiling(self, means: Tensor, variances: Tensor) -> float:
        return math.log(means + HIGHEST * variances.maximum(means.square()).sqrt())

    def own_ceilings(self, history: Block, ceiling: float) -> Tensor:
        rates = history.y if history.offsets is None else history.y / history.offsets.exp()
        return (math.exp(ceiling) + OWN_HIGHEST * rates.amax(1)).log()

    def mean(self, predictors: Tensor, dispersions: Tensor, variances: Tensor | None) -> Tensor:
        logs = predictors if variances is None else predictors + variances / 2
        return logs.clamp(-LARGEST_LOG, LARGEST_LOG).exp()

    def loss(self, y: Tensor, means: Tensor) -> Tensor:
        """Poisson's deviance."""
        y = y[..., None]
        return 2 * (torch.xlogy(y, y / means) - y + means)

    def cdf(
        self, y: Tensor, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """Quadrature takes half of a predictor's variance, and overdispersion the rest."""
        from scipy.special import betainc  # torch lacks it, and few commands need it

        half = (
            0 * predictors if variances is None else (variances / 2).clamp(max=MOST_HALF_VARIANCE)
        )
        excess = (1 + overdispersion(dispersions)) * half.exp() - 1
        total = torch.zeros(()).to(y)
        for odds, weight in self._log_odds(predictors + half / 2, excess, half):
            arrays = (side.numpy() for side in (1 / excess, y + 1, (-odds).sigmoid()))
            total = total + weight * torch.from_numpy(betainc(*arrays)).to(y)
        return total

    def target_at(self, predictors: Tensor) -> Tensor:
        return predictors.clamp(max=LARGEST_LOG).exp().floor()

    def noise(self, scales: Tensor) -> Tensor:
        """Of a row's rate, as a part of its mean: what it has beyond Poisson's."""
        return overdispersion(scales.square()).sqrt()

    def _log_chances(
        self, y: Tensor, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """(B, n, K) of the rows' counts, less their `_log_arrangements`."""
        excess = overdispersion(dispersions)
        nodes = self._log_odds(predictors.to(y), excess, variances)
        mean, soft = nodes[0][0], sum(weight * softplus(odds) for odds, weight in nodes)
        return y * mean - (y + 1 / excess) * soft

    def _counted(
        self, y: Tensor, predictors: Tensor, excess: Tensor, variances: Tensor | None
    ) -> Tensor | float:
        """(B, n, K) the chance that a row is a count, and no excess zero."""
        return 1.0

    def _log_odds(
        self, predictors: Tensor, excess: Tensor, variances: Tensor | None
    ) -> list[tuple[Tensor, float]]:
        """log(α μ) at each node of a quadrature over the predictors' errors, and its weight."""
        odds = predictors.clamp(-LARGEST_LOG, LARGEST_LOG) + excess.log()
        if variances is None:
            return [(odds, 1.0)]
        errors = variances.clamp(min=LEAST_VARIANCE).sqrt()
        return [(odds.add(errors, alpha=node), weight) for node, weight in HERMITE]


class ZeroInflated(Count):
    """A share of the rows is 0, whatever their rate. The predictor stays the log of the mean."""

    def __init__(self, zeros: Tensor) -> None:
        self._zeros = zeros.clamp(0, MOST_ZEROS)  # (K,)

    def cdf(
        self, y: Tensor, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        return self._zeros + (1 - self._zeros) * super().cdf(y, predictors, dispersions, variances)

    def _log_chances(
        self, y: Tensor, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        counts = (
            super()._log_chances(y, predictors, dispersions, variances) + (-self._zeros).log1p()
        )
        return counts.where(y > 0, counts.logaddexp(self._zeros.log()))

    def _counted(
        self, y: Tensor, predictors: Tensor, excess: Tensor, variances: Tensor | None
    ) -> Tensor:
        nodes = self._log_odds(predictors, excess, variances)
        log_zero = sum(-weight * softplus(odds) / excess for odds, weight in nodes)
        return (log_zero - self._zeros.logit().to(predictors)).sigmoid().where(y == 0, 1)

    def _log_odds(
        self, predictors: Tensor, excess: Tensor, variances: Tensor | None
    ) -> list[tuple[Tensor, float]]:
        rates = predictors - (-self._zeros).log1p().to(predictors)
        return super()._log_odds(rates, excess, variances)


def _log_arrangements(y: Tensor, size: Tensor) -> Tensor:
    """Of the negative binomial's coefficient."""
    return (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()


def overdispersion(dispersions: Tensor) -> Tensor:
    return (dispersions - POISSON_NOISE).clamp(min=LEAST_EXCESS)
