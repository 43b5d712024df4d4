"""The E-step: how each component explains each batch, and the sufficient statistics that follow."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.data.block import PIECE_CELLS, Block, gram
from fedmix.data.stacked import Stacked
from fedmix.families import Working
from fedmix.mixture.effects import Effects, moments
from fedmix.mixture.parameters import Mixture

NEGLIGIBLE = -40.0  # log of a responsibility; smaller ones would turn denormal, which is slow


@dataclass(frozen=True)
class Explanation:
    """All is at each client's own regression, its random effects included."""

    mixture: Mixture
    joint: Tensor  # (B, K) log of share times likelihood
    working: Working
    predictors: Tensor  # (B, N, K)
    variances: Tensor | None = None  # (B, n, K) of the predictors, where the weights depend on them
    effects: Effects | None = None

    @staticmethod
    def of(block: Block, mixture: Mixture, *, selecting: bool = False) -> "Explanation":
        """Random effects get the normal posterior that is nearest to the true one.

        That is exact for a Gaussian. For few yes/no rows it is far better than Laplace's method,
        as the weights are averaged over the posterior (Ormerod and Wand 2012).
        """
        family, dispersions = mixture.family, mixture.dispersions
        terms = family.selection_terms if selecting else family.terms
        fixed = block.predictors(mixture.weights)
        prior = mixture.log_priors(block)
        if not mixture.rank:
            log_likelihood, working = terms(block, fixed, dispersions)
            return Explanation(mixture, log_likelihood + prior, working, fixed)

        z, variances = block.along(mixture.directions.T), None
        shifts = latent = fixed.new_zeros(())
        for left in reversed(range(family.reweightings if mixture.factors.any() else 1)):
            working = family.working(block, fixed + shifts, dispersions, variances)
            contrasts, around = working.contrasts(z), working.residuals + shifts
            if left:
                solved, uncertain = moments(contrasts, around, working.weights, mixture)
                variances = working.row_variances(dispersions * uncertain)
            else:
                effects = Effects.solve(contrasts, around, working.weights, mixture)
                solved = effects.latent
            aim = z @ (solved @ mixture.relative_factors.mT).permute(1, 2, 0)
            part = _part_of_step(aim - shifts, family.stride)
            shifts = shifts + part[:, None] * (aim - shifts)
            latent = latent + part.T[..., None] * (solved - latent)
        log_likelihood = terms(block, fixed + shifts, dispersions, variances)[0]
        penalty = latent.square().sum(2).T
        if variances is not None:  # what the averaged likelihood has lost, the determinant counts
            penalty = penalty - dispersions * (working.weights * uncertain).sum(1)
        joint = log_likelihood + prior - (penalty / dispersions + effects.log_determinant) / 2
        # Where the last step was cut short, the residuals at its end still give a sound gradient.
        working = replace(working, residuals=working.centred(around - aim))
        return Explanation(mixture, joint, working, fixed + shifts, variances, effects)

    @property
    def distances(self) -> Tensor:
        """(B, K) Mahalanobis, squared: about the number of rows."""
        squares = (self.working.pulls * self.working.residuals).sum(1)
        if self.effects is not None:
            squares = squares + self.effects.latent.square().sum(2).T
        return squares / self.mixture.dispersions


def _part_of_step(steps: Tensor, stride: float) -> Tensor:
    """(B, K) how much of the (B, N, K) steps to take. In full, Newton's can swing for ever."""
    if math.isinf(stride):
        return steps.new_ones(1, 1)
    return (stride / steps.abs().amax(1)).clamp(max=1)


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
        mixture, working, effects = explained.mixture, explained.working, explained.effects
        pulls = posterior[:, None] * working.weights * working.residuals
        spanned = working.contrasts(block.along(span.T))
        nothing = pulls.new_zeros(posterior.shape[1], 0, 0)
        dispersion_terms = mixture.family.dispersion_terms(
            block, explained.predictors, mixture.dispersions, explained.variances
        )
        fixed = Statistics(
            clients=posterior.sum(0),
            rows=block.lengths.to(posterior) @ posterior,
            evidence=(evidence * posterior).sum(0),
            squares=(pulls * working.residuals).sum((0, 1)),
            dispersion_terms=(posterior[..., None] * dispersion_terms).sum(0),
            mass=(posterior * working.masses).sum(0),
            gradient=block.gradients(pulls),
            curvature=_weighted_grams(spanned, working.weights, posterior),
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
        expected = gram(amplitudes[..., None] * effects.loadings)
        # Only where rows weigh about 1 each are the mass and the parameters in the same units.
        fitted = expected.diagonal(dim1=1, dim2=2).sum(1) * mixture.family.linear
        return replace(
            fixed,
            mass=fixed.mass - fitted,
            curvature=fixed.curvature - gram(head) + gram(effects.root @ head),
            seen=latent.mT @ latent / mixture.dispersions[:, None, None],
            expected=expected,
        )


def _weighted_grams(x: Tensor, weights: Tensor, posterior: Tensor) -> Tensor:
    """(K, m, m) Σ responsibility · weight · x xᵀ, over (K or 1, B, n, m) rows."""
    if len(x) > 1:
        return gram((posterior[:, None] * weights).sqrt().permute(2, 0, 1)[..., None] * x)
    x = x[0]
    if weights.shape[2] == 1:  # shared by the components, so each batch's matrix is too
        return torch.einsum("bk,bij->kij", posterior, (weights * x).mT @ x)
    count, width = posterior.shape[1], x.shape[2]
    grams, chunk = x.new_zeros(count, width * width), PIECE_CELLS // (width * width + 1) + 1
    chunks = (side.flatten(0, 1).split(chunk) for side in (x, posterior[:, None] * weights))
    for rows, own in zip(*chunks, strict=True) if width else ():
        grams.addmm_(own.T, (rows[:, :, None] * rows[:, None]).flatten(1))
    return grams.view(count, width, width)
