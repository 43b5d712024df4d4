"""The E-step: how each component explains each batch, and the sufficient statistics that follow."""

from dataclasses import dataclass

from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Working
from fedmix.core.mixture.drifting import Drifting
from fedmix.core.mixture.effects import Effects
from fedmix.core.mixture.kronecker import Kronecker
from fedmix.core.mixture.low_rank import LowRank
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.stacked import Stacked

NEGLIGIBLE = -40.0  # log of a responsibility; smaller ones would turn denormal, which is slow


@dataclass(frozen=True)
class Explanation:
    """All is at each client's own regression, its random effects included."""

    mixture: Mixture
    joint: Tensor  # (B, K) log of share times likelihood
    working: Working
    predictors: Tensor  # (B, N, K)
    variances: Tensor | None  # (B, n, K) of the predictors, where the weights depend on them
    effects: Effects

    @staticmethod
    def of(block: Block, mixture: Mixture, *, selecting: bool = False) -> "Explanation":
        terms = mixture.family.selection_terms if selecting else mixture.family.terms
        own = effects_of(mixture).of(block, mixture, terms)
        joint = own.log_likelihood + mixture.log_priors(block) - own.divergence
        return Explanation(mixture, joint, own.working, own.predictors, own.variances, own.effects)

    @property
    def distances(self) -> Tensor:
        """(B, K) Mahalanobis, squared: about the number of rows."""
        squares = (self.working.pulls * self.working.residuals).sum(1)
        return (squares + self.effects.squares) / self.mixture.dispersions


def effects_of(mixture: Mixture) -> type[Effects]:
    if mixture.drift is not None:
        return Drifting
    return Kronecker if mixture.prior else LowRank if mixture.factors.any() else Effects


def responsibilities(joint: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior over the last axis of the log joints, and the log-likelihoods."""
    best = joint.amax(-1, keepdim=True)
    odds = (joint - best).clamp_(min=NEGLIGIBLE).exp_()
    total = odds.sum(-1, keepdim=True)
    return odds.div_(total), best + total.log()


@dataclass(frozen=True)
class Statistics(Stacked):
    """What one M-step needs. Each batch counts by its responsibility for the component."""

    clients: Tensor  # (K,)
    rows: Tensor  # (K,)
    evidence: Tensor  # (K,) log-likelihood; its sum over K is the mixture's
    squares: Tensor  # (K,) weighted squared residuals
    dispersion_terms: Tensor  # (K, 2) as the family gives them
    extra_terms: Tensor  # (K, ·) likewise
    masses: Tensor  # (K, m) the rows' weights, less what the random effects have fitted
    gradient: Tensor  # (K, p) of the log-likelihood, times the dispersion
    curvature: Tensor  # (K, m, m) likewise, along the span
    seen: Tensor  # (K, q, q) outer products of the standardised random effects
    expected: Tensor  # (K, q, q) what `seen` would be if their covariance were right
    whole = True

    @property
    def mass(self) -> Tensor:
        return self.masses.mean(1)

    @property
    def weight_masses(self) -> Tensor:
        """(K, p) about each whitened weight's curvature, which is low for a rare class."""
        return self.masses.repeat_interleave(self.gradient.shape[1] // self.masses.shape[1], 1)

    @property
    def objective(self) -> float:
        """The log-likelihood per row."""
        return float(self.evidence.sum() / self.rows.sum().clamp(min=1))

    @staticmethod
    def of(
        block: Block, explained: Explanation, posterior: Tensor, evidence: Tensor, span: Tensor
    ) -> "Statistics":
        """From (B, K) responsibilities and log-likelihoods, and a (p, m) orthonormal span."""
        mixture, working, effects = explained.mixture, explained.working, explained.effects
        pulls = posterior[:, None] * working.weights * working.residuals
        spanned = block.spanned(span)
        curvature = working.curvature(block, spanned, posterior)
        amplitudes = posterior.T.sqrt()[..., None, None]
        seen, expected = effects.moments(mixture, posterior)
        # Only where rows weigh about 1 each are the mass and the parameters in the same units.
        fitted = (posterior * effects.fitted).sum(0) if mixture.family.linear else 0
        family, at = (
            mixture.family,
            (explained.predictors, mixture.dispersions, explained.variances),
        )
        return Statistics(
            clients=posterior.sum(0),
            rows=block.lengths.to(posterior) @ posterior,
            evidence=(evidence * posterior).sum(0),
            squares=(pulls * working.residuals).sum((0, 1))
            + (posterior * effects.noise_squares).sum(0),
            dispersion_terms=(posterior[..., None] * family.dispersion_terms(block, *at)).sum(0),
            extra_terms=(posterior[..., None] * family.extra_terms(block, *at)).sum(0),
            masses=((posterior[:, None] * working.output_masses).sum(0) - fitted).T,
            gradient=block.gradients(pulls),
            curvature=effects.marginal(curvature, spanned[None], amplitudes),
            seen=seen,
            expected=expected,
        )
