"""One step of EM under noise: what a client contributes, and how the server moves a model.

Curvatures would cost too much of the budget, so whitening stands in for them. Random effects are
uncorrelated, and lie along whitened columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.covariance import LEAST_RATIO, MOST_RATIO
from fedmix.core.mixture.e_step import Explanation, responsibilities
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.m_step import MIN_DISPERSION
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.stacked import Stacked
from fedmix.federation.dp.clipping import LEAST_BOUND, clipped, clipped_gradients, summed
from fedmix.federation.dp.ledger import COUNTED_ROWS, Population
from fedmix.federation.dp.noise import Estimate
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import expect_mixtures, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.common.compared import GIVEN
from fedmix.recipes.private.policy import NOISY_STEPS

IDLE_SHARE = 1e-3


class StepSums(NamedTuple):
    """Each client counts by its responsibility. The middle four have bounds that adapt."""

    clients: Estimate  # (K,)
    gradient: Estimate  # (K, m · p) over the noise's scale, and over the root of the client's rows
    mass: Estimate  # (K,) the rows' weights, weighed and clipped as the gradient is
    dispersion: Estimate  # (K, 2) the score and the information of its logarithm
    effects: Estimate  # (K, q, 2) the same for the variance of each random effect
    fills: Estimate  # (4,) the norms of those four, as parts of their bounds


@dataclass(frozen=True)
class AskNoisyStep:
    mixture: Mixture
    stretch: Tensor  # (p,) of the rows, where random effects would leave too small a gradient
    bounds: Tensor  # (4,)

    def shares(self) -> tuple[float, ...]:
        mixture = self.mixture
        has_noise = bool(mixture.family.noise(torch.ones(1)).any())
        return (
            NOISY_STEPS.clients_share if len(mixture) > 1 else NOISY_STEPS.lone_share,
            NOISY_STEPS.gradient_share + NOISY_STEPS.share_per_weight * mixture.width,
            NOISY_STEPS.mass_share,
            NOISY_STEPS.dispersion_share if has_noise else IDLE_SHARE,
            math.sqrt(mixture.rank) or IDLE_SHARE,
            NOISY_STEPS.fills_share,
        )

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        return summed(self._summed, view, self.mixture)

    def _summed(self, block: Block) -> tuple[Tensor, ...]:
        mixture, bounds = self.mixture, self.bounds.tolist()
        explained = Explanation.of(block, mixture)
        posterior, working = responsibilities(explained.joint)[0], explained.working
        sizes = block.lengths.double()[:, None]
        counted, pulls = posterior * sizes.clamp(max=COUNTED_ROWS).rsqrt(), working.pulls
        gradient = clipped_gradients(
            replace(block, x=block.x * self.stretch),
            pulls * (counted * mixture.dispersions.rsqrt())[:, None],
            bounds[0],
        )
        seen, expected = explained.effects.variances(mixture, len(block))
        effects = torch.stack([seen - expected, expected], 3)  # as in Fellner and Schall's update
        if mixture.family.linear:
            freedom = working.masses - explained.effects.fitted
            squares = (pulls * working.residuals).sum(1) / mixture.dispersions
            dispersion = torch.stack([squares - freedom, freedom.expand_as(squares)], 2)
        else:
            dispersion = mixture.family.dispersion_terms(
                block, explained.predictors, mixture.dispersions, explained.variances
            )
        adapted = (
            gradient,
            clipped(counted * gradient.kept[:, None] * working.masses, bounds[1]),
            clipped((posterior / sizes)[..., None] * dispersion, bounds[2]),
            clipped(posterior[..., None, None] * effects, bounds[3]),
        )
        fills = clipped(torch.stack([one.fills for one in adapted], 1), math.sqrt(len(adapted)))
        return clipped(posterior, 1).sum, *(one.sum for one in adapted), fills.sum


@dataclass(frozen=True)
class AskNoisySteps(NoisyQuestion):
    steps: tuple[AskNoisyStep, ...]
    kind: Literal["steps"] = "steps"

    def check(self, width: int) -> None:
        expect_mixtures([step.mixture for step in self.steps], width)
        for step in self.steps:
            expect_shapes((step.stretch, (width,)), (step.bounds, (4,)))

    def shares(self) -> Sequence[float]:
        return [share for step in self.steps for share in step.shares()]

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        return tuple(one for step in self.steps for one in step.sums(view))


@dataclass(frozen=True)
class NoisyEM(Stacked):
    """The state of EM under noise: a mixture, its Nesterov momentum, and its clipping bounds."""

    mixture: Mixture
    velocity: Tensor  # (K, m · p)
    errors: Tensor  # (K, m · p) about the variance that noise has left in each weight
    name: str
    bounds: Tensor  # (4,)
    mass: float  # of a typical client's rows
    least_bound: float = 0.0  # on the gradient, over the root of the dispersion
    shared = ("name", "bounds", "mass", "least_bound")

    @staticmethod
    def start(name: str, mixture: Mixture, population: Population, least_bound: float) -> "NoisyEM":
        rows, still = population.typical_rows, 0 * mixture.weights
        norms = [mixture.width / len(mixture), 4 * rows, 4, 4 * max(mixture.rank, 1)]
        bounds = _floored(still.new_tensor(norms).sqrt(), least_bound, mixture)
        return NoisyEM(mixture, still, still, name, bounds, rows, least_bound)

    @property
    def variances(self) -> Tensor:
        """(K, m · p) of the random effects on each weight."""
        return self.mixture.factors.square().sum(2) @ self.mixture.directions.T

    @property
    def _stretch(self) -> Tensor:
        mixture = self.mixture
        ratios = mixture.shares @ (self.variances / mixture.dispersions[:, None])
        return (1 + self.mass * ratios.view(-1, mixture.columns).mean(0)).sqrt()

    def under(self, prior: HeadPrior | None) -> "NoisyEM":
        return replace(self, mixture=replace(self.mixture, prior=prior))

    def at(self, weights: Tensor) -> "NoisyEM":
        """With (m · p,) weights that hold no noise, and stay."""
        mixture, still = replace(self.mixture, weights=weights[None]), 0 * self.velocity
        return replace(self, mixture=mixture, velocity=still, errors=still, name=GIVEN)

    def ask(self, momentum: float) -> AskNoisyStep:
        ahead = replace(self.mixture, weights=self.mixture.weights + momentum * self.velocity)
        return AskNoisyStep(ahead, self._stretch, self.bounds)

    def stepped(
        self, estimates: Sequence[Estimate], rate: float, momentum: float, population: Population
    ) -> "NoisyEM":
        """By the part `rate` of a whole step."""
        bounds = 1.0, *self.bounds.tolist(), math.sqrt(len(self.bounds))
        sums, old = StepSums(*map(Estimate.times, estimates, bounds)), self.mixture
        # With the clients' rows whitened, the curvature is at most the inverse of these gains.
        scales = old.dispersions.sqrt()[:, None]
        mass, clients = (
            sums.mass.at_least(NOISY_STEPS.doubt)[:, None],
            sums.clients.at_least(NOISY_STEPS.doubt)[:, None],
        )
        gains = scales / mass + self.variances / (scales * clients * population.inverse_root)
        gains = gains / self._stretch.repeat(old.family.outputs)
        reach = (old.dispersions + self.variances.sum(1)).sqrt()
        length = (gains * sums.gradient.value).norm(dim=1)
        gains = rate * gains * (reach / length).clamp(max=1)[:, None] * (self.name != GIVEN)
        velocity = momentum * self.velocity + gains * sums.gradient.value
        fresh = (gains * sums.gradient.error).square() / (1 - momentum**2)
        shares = sums.clients.value.clamp(min=sums.clients.error / 2)
        mixture = replace(
            self._rescaled(sums, rate),
            weights=old.weights + velocity,
            shares=old.shares.lerp(shares / shares.sum(), rate),
        )
        return NoisyEM(
            mixture,
            velocity,
            (1 - NOISY_STEPS.contraction * rate) ** 2 * self.errors + fresh,
            self.name,
            _floored(self._steered(sums, population), self.least_bound, mixture),
            float(mass.sum() / clients.sum()) / population.inverse_root,
            self.least_bound,
        )

    def _rescaled(self, sums: StepSums, rate: float) -> Mixture:
        """With the next dispersions and variances of the random effects."""

        def change(terms: Estimate) -> Tensor:
            scores, information = terms.value.unbind(-1)
            divisor = Estimate(information, terms.error).at_least(NOISY_STEPS.doubt)
            return (1 + rate * scores / divisor).clamp(
                1 / NOISY_STEPS.quickest, NOISY_STEPS.quickest
            )

        old, factor = self.mixture, change(sums.dispersion)
        pearson = (old.dispersions * factor).clamp(min=MIN_DISPERSION)
        terms = torch.stack([factor - 1, torch.ones_like(factor)], 1)
        dispersions = old.family.dispersion(old.dispersions, pearson, terms)
        ratios = old.factors.square().sum(2) * change(sums.effects) / dispersions[:, None]
        variances = ratios.clamp(LEAST_RATIO, MOST_RATIO) * dispersions[:, None]
        variances = variances.clamp(max=old.family.prior_variance)  # labels can be all alike
        return replace(old, dispersions=dispersions, factors=variances.sqrt().diag_embed())

    def _steered(self, sums: StepSums, population: Population) -> Tensor:
        """The next bounds. Andrew et al. (2021) steer by a quantile, and this by a mean."""
        clients = float(sums.clients.at_least(1).sum())
        errors = self.bounds.new_tensor([one.error for one in sums[1:-1]]) / self.bounds
        errors[0] *= self.mixture.width / math.sqrt(population.typical_rows)
        wanted = errors * len(self.mixture) / clients / NOISY_STEPS.bearable_noise
        wanted = torch.cat(
            [
                wanted[:1].clamp(*NOISY_STEPS.gradient_fills),
                wanted[1:].clamp(*NOISY_STEPS.score_fills),
            ]
        )
        doubt = sums.fills.error / clients  # a fill that noise hides is taken to be as wanted
        fills = (
            (sums.fills.value / clients).clamp(0, 1).lerp(wanted, min(1, NOISY_STEPS.doubt * doubt))
        )
        change = (NOISY_STEPS.steering * (fills.logit() - wanted.logit())).exp()
        return self.bounds * change.clamp(1 / NOISY_STEPS.quickest, NOISY_STEPS.quickest)


def _floored(bounds: Tensor, least_bound: float, mixture: Mixture) -> Tensor:
    gradient = bounds[:1].maximum(least_bound * (mixture.shares @ mixture.dispersions).sqrt())
    return torch.cat([gradient, bounds[1:]]).clamp(min=LEAST_BOUND)
