"""The E-step: how each component explains each batch, and the sufficient statistics that follow."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.data.block import PIECE_CELLS, Block
from fedmix.data.stacked import Stacked
from fedmix.families import Terms
from fedmix.mixture.effects import Effects
from fedmix.mixture.parameters import Mixture

NEGLIGIBLE = -40.0  # log of a responsibility; smaller ones would turn denormal, which is slow


@dataclass(frozen=True)
class Explanation:
    mixture: Mixture
    terms: Terms  # at each client's own regression, its random effects included
    joint: Tensor  # (B, K) log of share times likelihood
    effects: Effects | None

    @staticmethod
    def of(block: Block, mixture: Mixture, *, selecting: bool = False) -> "Explanation":
        """Random effects are integrated out by Laplace's method, which is exact for a Gaussian."""
        family, dispersions = mixture.family, mixture.dispersions
        terms_at = family.selection_terms if selecting else family.terms
        predictors = block.predictors(mixture.weights)
        terms = terms_at(block, predictors, dispersions)
        prior, effects = mixture.shares.log().to(predictors), None
        if mixture.rank:
            z, shifts = block.x @ mixture.directions, predictors.new_zeros(())
            for _ in range(family.reweightings):
                effects = Effects.solve(z, terms.residuals + shifts, terms.weights, mixture)
                shifts = z @ effects.means.permute(1, 2, 0)
                terms = terms_at(block, predictors + shifts, dispersions)
            assert effects is not None
            penalty = effects.latent.square().sum(2).T / dispersions
            prior = prior - (penalty + effects.log_determinant) / 2
        return Explanation(mixture, terms, terms.log_likelihood + prior, effects)

    @property
    def pulls(self) -> Tensor:
        """(B, n, K) the slope of each row's log-likelihood, times the dispersion."""
        return self.terms.weights * self.terms.residuals

    @property
    def distances(self) -> Tensor:
        """(B, K) Mahalanobis, squared: about the number of rows."""
        squares = (self.pulls * self.terms.residuals).sum(1)
        if self.effects is not None:
            squares = squares + self.effects.latent.square().sum(2).T
        return squares / self.mixture.dispersions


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
    mass: Tensor  # (K,) the rows' weights, less what the random effects have fitted
    gradient: Tensor  # (K, p) of the log-likelihood, times the dispersion
    curvature: Tensor  # (K, m, m) likewise, along the span
    seen: Tensor  # (K, q, q) outer products of the standardised random effects
    expected: Tensor  # (K, q, q) what `seen` would be if their covariance were right

    @property
    def objective(self) -> float:
        """The log-likelihood per row."""
        return float(self.evidence.sum() / self.rows.sum().clamp(min=1))

    @staticmethod
    def of(
        block: Block, explained: Explanation, posterior: Tensor, evidence: Tensor, span: Tensor
    ) -> "Statistics":
        """From (B, K) responsibilities and log-likelihoods, and a (p, m) orthonormal span."""
        terms, effects = explained.terms, explained.effects
        weights = posterior[:, None] * terms.weights
        pulls = weights * terms.residuals
        spanned, nothing = block.x @ span.to(block.x), pulls.new_zeros(posterior.shape[1], 0, 0)
        fixed = Statistics(
            clients=posterior.sum(0),
            rows=block.sizes.to(posterior) @ posterior,
            evidence=(evidence * posterior).sum(0),
            squares=(pulls * terms.residuals).sum((0, 1)),
            mass=weights.sum((0, 1)),
            gradient=pulls.flatten(0, 1).T @ block.x.flatten(0, 1),
            curvature=_weighted_grams(spanned, terms.weights, posterior),
            seen=nothing,
            expected=nothing,
        )
        if effects is None:
            return fixed
        amplitudes = posterior.T.sqrt()[..., None]
        head, latent = (
            amplitudes[..., None] * (effects.rotation @ spanned),
            amplitudes * effects.latent,
        )
        expected = _grams(amplitudes[..., None] * effects.loadings)
        return replace(
            fixed,
            mass=fixed.mass - expected.diagonal(dim1=1, dim2=2).sum(1),
            curvature=fixed.curvature - _grams(head) + _grams(effects.root @ head),
            seen=latent.mT @ latent / explained.mixture.dispersions[:, None, None],
            expected=expected,
        )


def _weighted_grams(x: Tensor, weights: Tensor, posterior: Tensor) -> Tensor:
    """(K, m, m) Σ responsibility · weight · x xᵀ, over (B, n, m) rows."""
    if weights.shape[2] == 1:  # shared by the components, so each batch's matrix is too
        return torch.einsum("bk,bij->kij", posterior, (weights * x).mT @ x)
    count, width = posterior.shape[1], x.shape[2]
    grams, chunk = x.new_zeros(count, width * width), PIECE_CELLS // (width * width + 1) + 1
    chunks = (side.flatten(0, 1).split(chunk) for side in (x, posterior[:, None] * weights))
    for rows, own in zip(*chunks, strict=True) if width else ():
        grams.addmm_(own.T, (rows[:, :, None] * rows[:, None]).flatten(1))
    return grams.view(count, width, width)


def _grams(stacked: Tensor) -> Tensor:
    """The sum over B of MᵀM, for (K, B, ·, ·) matrices M."""
    tall = stacked.flatten(1, 2)
    return tall.mT @ tall
