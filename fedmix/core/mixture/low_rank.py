"""Random effects along q directions, with a normal prior: one weighted solver for every family.

With z = x · directions, the rows' weights W and A = √W · z · F / σ, a batch's weighted residuals
have the covariance σ² V, where V = I + A Aᵀ. A batch of more than q rows is solved through I + Aᵀ A
instead, so no matrix is larger than min(n, q) on a side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.block import Block, gram
from fedmix.core.mixture.effects import Effects, Solved, Terms
from fedmix.core.mixture.parameters import Mixture

ROUNDING = 1e-14  # added to the diagonal, since beside a very far row the identity is lost

Change = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class LowRank(Effects):
    """For K components and B batches."""

    relative: Tensor  # (K, q, q) F / σ
    root: Tensor  # (K, B, ·, ·) R, where RᵀR is the inverse of the matrix that was solved
    latent: Tensor  # (K, B, q) Aᵀ V⁻¹ residuals: the posterior mean, in units of F / σ

    @staticmethod
    def of(block: Block, mixture: Mixture, terms: Terms) -> Solved:
        """The normal posterior that is nearest to the true one.

        That is exact for a Gaussian. For few yes/no rows it is far better than Laplace's method,
        as the weights are averaged over the posterior (Ormerod and Wand 2012).
        """
        family, dispersions = mixture.family, mixture.dispersions
        fixed = block.predictors(mixture.weights)
        z, variances = block.spanned(mixture.directions), None
        shifts = latent = fixed.new_zeros(())
        predictors = fixed
        for left in reversed(range(family.reweightings)):
            working = family.working(block, predictors, dispersions, variances)
            contrasts, around = working.contrasts(z), working.residuals + shifts
            effects = LowRank.solve(contrasts, around, working.weights, mixture)
            if left:
                uncertain = effects.uncertainty(contrasts)
                variances = working.row_variances(dispersions * uncertain)
            aim = z @ effects.means.permute(1, 2, 0)
            step = aim - shifts
            part = part_of_step(step, family.stride)
            shifts = shifts.addcmul(part[:, None], step)
            latent, predictors = latent.lerp(effects.latent, part.T[..., None]), fixed + shifts
        log_likelihood = terms(block, predictors, dispersions, variances)[0]
        penalty = latent.square().sum(2).T
        if variances is not None:  # what the averaged likelihood has lost, the determinant counts
            penalty = penalty - dispersions * (working.weights * uncertain).sum(1)
        divergence = (penalty / dispersions + effects.log_determinant) / 2
        # Where the last step was cut short, the residuals at its end still give a sound gradient.
        working = replace(working, residuals=working.centred(around - aim))
        return Solved(effects, log_likelihood, working, predictors, variances, divergence)

    @staticmethod
    def solve(z: Tensor, residuals: Tensor, weights: Tensor, mixture: Mixture) -> "LowRank":
        """From (K or 1, B, n, q) z, and the rows' (B, n, K) residuals around their components."""
        form = _ByRows if z.shape[2] <= z.shape[3] else _ByEffects
        residuals, weights = (values.permute(2, 0, 1) for values in (residuals, weights))
        return form.solved(z, residuals, weights, mixture.relative_factors)

    @property
    def means(self) -> Tensor:
        """(K, B, q) each client's random effects, along the directions."""
        return self.latent @ self.relative.mT

    @property
    def log_determinant(self) -> Tensor:
        """(B, K) of V."""
        return -2 * self.root.diagonal(dim1=2, dim2=3).log().sum(2).T

    @property
    def squares(self) -> Tensor:
        return self.latent.square().sum(2).T

    @property
    def fitted(self) -> Tensor:
        return self.root.shape[2] - self.root.square().sum((2, 3)).T

    def shifts(self, mixture: Mixture, probabilities: Tensor) -> Tensor:
        return (probabilities.T[..., None] * self.means).sum(0) @ mixture.directions.T

    def predictors(
        self, mixture: Mixture, block: Block, owners: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        z = block.spanned(mixture.directions)
        means = block.predictors(mixture.weights) + z @ self.means[:, owners].permute(1, 2, 0)
        working = mixture.family.without_targets(means, mixture.dispersions)
        uncertain = mixture.dispersions * self.uncertainty(working.contrasts(z), owners)
        return means, working.row_variances(uncertain)

    def marginal(
        self,
        curvature: Tensor,
        rows: Tensor,
        amplitudes: Tensor,
        grams: Callable[[Tensor], Tensor] = gram,
        pairs: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        def picked(values: Tensor) -> Tensor:
            return values if pairs is None else values.expand(len(self.root), -1, -1, -1)[pairs]

        return curvature - self._absorbed(rows, picked, lambda tall: grams(amplitudes * tall))

    def moments(self, mixture: Mixture, posterior: Tensor) -> tuple[Tensor, Tensor]:
        amplitudes = posterior.T.sqrt()[..., None]
        latent = amplitudes * self.latent
        seen = latent.mT @ latent / mixture.dispersions[:, None, None]
        return seen, self._learned(amplitudes[..., None])

    def variances(self, mixture: Mixture, batches: int) -> tuple[Tensor, Tensor]:
        seen = self.latent.square() / mixture.dispersions[:, None, None]
        return seen.transpose(0, 1), self._each_learned.transpose(0, 1)

    def uncertainty(self, z: Tensor, owners: Tensor | slice = slice(None)) -> Tensor:
        """(B, n, K) posterior variances of z · effects, over σ², for z of the batches `owners`."""
        raise NotImplementedError

    def _absorbed(self, rows: Tensor, picked: Change, grams: Change) -> Tensor:
        """The part of the curvature along these rows that the effects take up."""
        raise NotImplementedError

    def _learned(self, amplitudes: Tensor) -> Tensor:
        """(K, q, q) the sum of Aᵀ V⁻¹ A, each times the square of its batch's amplitude."""
        raise NotImplementedError

    @property
    def _each_learned(self) -> Tensor:
        """(K, B, q) the diagonals of those terms."""
        raise NotImplementedError


@dataclass(frozen=True)
class _ByRows(LowRank):
    """Solved through V."""

    scales: Tensor  # (K or 1, B, n, 1) √W
    loadings: Tensor  # (K, B, n, q) R A

    @staticmethod
    def solved(z: Tensor, residuals: Tensor, weights: Tensor, relative: Tensor) -> LowRank:
        scales = weights.sqrt()[..., None]
        mixing = scales * _times(z, relative)
        root = _inverse_root(mixing @ mixing.mT)
        white = (root * (scales[..., 0] * residuals)[..., None, :]).sum(3, keepdim=True)
        loadings = root @ mixing
        return _ByRows(relative, root, (loadings * white).sum(2), scales, loadings)

    def uncertainty(self, z: Tensor, owners: Tensor | slice = slice(None)) -> Tensor:
        prior = _times(z, self.relative)
        learned = prior @ self.loadings[:, owners].mT
        return (prior.square().sum(3) - learned.square().sum(3)).clamp(min=0).permute(1, 2, 0)

    def _absorbed(self, rows: Tensor, picked: Change, grams: Change) -> Tensor:
        weighted = picked(self.scales) * rows
        return grams(weighted) - grams(picked(self.root) @ weighted)

    def _learned(self, amplitudes: Tensor) -> Tensor:
        return gram(amplitudes * self.loadings)

    @property
    def _each_learned(self) -> Tensor:
        return self.loadings.square().sum(2)


@dataclass(frozen=True)
class _ByEffects(LowRank):
    """Solved through I + Aᵀ A, which is the posterior precision of the `latent`."""

    weighted: Tensor  # (K or 1, B, q, n) zᵀ W
    gain: Tensor  # (K, B, q, q) R Fᵀ / σ

    @staticmethod
    def solved(z: Tensor, residuals: Tensor, weights: Tensor, relative: Tensor) -> LowRank:
        weighted = (z * weights[..., None]).mT
        root = _inverse_root(_times(_times(weighted @ z, relative).mT, relative))
        gain, pulls = _times(root, relative.mT), _pulls(z, weights * residuals)
        white = (gain * pulls[:, :, None]).sum(3, keepdim=True)
        return _ByEffects(relative, root, (root * white).sum(2), weighted, gain)

    def uncertainty(self, z: Tensor, owners: Tensor | slice = slice(None)) -> Tensor:
        return (self.gain[:, owners] @ z.mT).square_().sum(2).permute(1, 2, 0)

    def _absorbed(self, rows: Tensor, picked: Change, grams: Change) -> Tensor:
        return grams(picked(self.gain) @ (picked(self.weighted) @ rows))

    def _learned(self, amplitudes: Tensor) -> Tensor:
        whole = amplitudes.square().sum(1) * torch.eye(self.root.shape[2]).to(self.root)
        return whole - gram(amplitudes * self.root)

    @property
    def _each_learned(self) -> Tensor:
        return 1 - self.root.square().sum(2)


def _times(stacked: Tensor, factors: Tensor) -> Tensor:
    """(K or 1, B, ·, q) matrices times their component's (K, q, q) one, in one large product."""
    return (stacked.flatten(1, 2) @ factors).unflatten(1, stacked.shape[1:3])


def _pulls(z: Tensor, weighted: Tensor) -> Tensor:
    """(K, B, q) zᵀ times the (K, B, n) weighted residuals. A shared z is not copied for each."""
    if len(z) == 1:
        return (weighted.transpose(0, 1) @ z[0]).transpose(0, 1)
    return (weighted[:, :, None] @ z)[:, :, 0]


def _inverse_root(products: Tensor) -> Tensor:
    """Of the identity plus these matrices."""
    if products.shape[-1] == 1:  # LAPACK takes one matrix at a time, which is slow for numbers
        return (1 + products).rsqrt()
    identity = torch.eye(products.shape[-1]).to(products)
    cholesky = torch.linalg.cholesky(identity.addcmul(products, 1 + ROUNDING * identity))
    root: Tensor = torch.linalg.solve_triangular(cholesky, identity, upper=False)
    return root.contiguous()


def part_of_step(steps: Tensor, stride: float) -> Tensor:
    """(B, K) how much of the (B, N, K) steps to take. In full, Newton's can swing for ever."""
    if math.isinf(stride):
        return steps.new_ones(1, 1)
    return stride / steps.abs().amax(1).clamp(min=stride)
