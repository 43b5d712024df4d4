"""Random effects along q directions, with a normal prior: one weighted solver for every family.

With z = x · directions, the rows' weights W and A = √W · z · F / σ, a batch's weighted residuals
have the covariance σ² V, where V = I + A Aᵀ. A batch of more than q rows is first rotated so that z
lies in q of them, its head. So no matrix is larger than m = min(n, q) on a side.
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


@dataclass(frozen=True)
class LowRank(Effects):
    """For K components and B batches. R is the root of V⁻¹ on the head: RᵀR = V⁻¹."""

    rotation: Tensor  # (K or 1, B, m, n) weights the rows, and takes them to the head
    relative: Tensor  # (K, q, q) F / σ
    root: Tensor  # (K, B, m, m) R
    loadings: Tensor  # (K, B, m, q) R A
    latent: Tensor  # (K, B, q) Aᵀ V⁻¹ residuals: the posterior mean, in units of F / σ

    @staticmethod
    def of(block: Block, mixture: Mixture, terms: Terms) -> Solved:
        """The normal posterior that is nearest to the true one.

        That is exact for a Gaussian. For few yes/no rows it is far better than Laplace's method,
        as the weights are averaged over the posterior (Ormerod and Wand 2012).
        """
        family, dispersions = mixture.family, mixture.dispersions
        fixed = block.predictors(mixture.weights)
        z, variances = block.along(mixture.directions.T), None
        shifts = latent = fixed.new_zeros(())
        for left in reversed(range(family.reweightings if mixture.factors.any() else 1)):
            working = family.working(block, fixed + shifts, dispersions, variances)
            contrasts, around = working.contrasts(z), working.residuals + shifts
            if left:
                solved, uncertain = _latent(contrasts, around, working.weights, mixture)
                variances = working.row_variances(dispersions * uncertain)
            else:
                effects = LowRank.solve(contrasts, around, working.weights, mixture)
                solved = effects.latent
            aim = z @ (solved @ mixture.relative_factors.mT).permute(1, 2, 0)
            part = part_of_step(aim - shifts, family.stride)
            shifts = shifts + part[:, None] * (aim - shifts)
            latent = latent + part.T[..., None] * (solved - latent)
        log_likelihood = terms(block, fixed + shifts, dispersions, variances)[0]
        penalty = latent.square().sum(2).T
        if variances is not None:  # what the averaged likelihood has lost, the determinant counts
            penalty = penalty - dispersions * (working.weights * uncertain).sum(1)
        divergence = (penalty / dispersions + effects.log_determinant) / 2
        # Where the last step was cut short, the residuals at its end still give a sound gradient.
        working = replace(working, residuals=working.centred(around - aim))
        return Solved(effects, log_likelihood, working, fixed + shifts, variances, divergence)

    @staticmethod
    def solve(z: Tensor, residuals: Tensor, weights: Tensor, mixture: Mixture) -> "LowRank":
        """From (K or 1, B, n, q) z, and the rows' (B, n, K) residuals around their components."""
        length, rank = z.shape[2:]
        identity = torch.eye(min(length, rank)).to(z)
        amplitudes = weights.sqrt().permute(2, 0, 1)[..., None]
        basis = _orthonormal(amplitudes * z) if length > rank else identity
        rotation = (amplitudes * basis).mT.contiguous()
        relative = mixture.relative_factors
        mixing = torch.einsum("kbmq,kqr->kbmr", rotation @ z, relative).contiguous()
        root = _inverse_root(mixing @ mixing.mT * (1 + ROUNDING * identity) + identity)
        head = torch.einsum("kbmn,bnk->kbm", rotation, residuals).contiguous()
        white = (root * head[..., None, :]).sum(3)
        loadings = root @ mixing
        return LowRank(rotation, relative, root, loadings, (loadings * white[..., None]).sum(2))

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
        return self.loadings.square().sum((2, 3)).T

    def shifts(self, mixture: Mixture, probabilities: Tensor) -> Tensor:
        return (probabilities.T[..., None] * self.means).sum(0) @ mixture.directions.T

    def predictors(
        self, mixture: Mixture, block: Block, owners: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        z = block.along(mixture.directions.T)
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
        rotation, root = self.rotation, self.root
        if pairs is not None:
            rotation, root = rotation.expand(len(root), -1, -1, -1)[pairs], root[pairs]
        head = amplitudes * (rotation @ rows)
        return curvature - grams(head) + grams(root @ head)

    def moments(self, mixture: Mixture, posterior: Tensor) -> tuple[Tensor, Tensor]:
        amplitudes = posterior.T.sqrt()[..., None]
        latent = amplitudes * self.latent
        seen = latent.mT @ latent / mixture.dispersions[:, None, None]
        return seen, gram(amplitudes[..., None] * self.loadings)

    def variances(self, mixture: Mixture, batches: int) -> tuple[Tensor, Tensor]:
        seen = self.latent.square() / mixture.dispersions[:, None, None]
        return seen.transpose(0, 1), self.loadings.square().sum(2).transpose(0, 1)

    def uncertainty(self, z: Tensor, owners: Tensor | slice = slice(None)) -> Tensor:
        """(B, n, K) posterior variances of z · effects, over σ², for z of the batches `owners`."""
        prior = z @ self.relative[:, None]
        learned = prior @ self.loadings[:, owners].mT
        return (prior.square().sum(3) - learned.square().sum(3)).clamp(min=0).permute(1, 2, 0)


def _latent(
    z: Tensor, residuals: Tensor, weights: Tensor, mixture: Mixture
) -> tuple[Tensor, Tensor]:
    """Just the `latent` and the `uncertainty` of these same rows, which needs no rotation."""
    if z.shape[2] <= z.shape[3]:
        effects = LowRank.solve(z, residuals, weights, mixture)
        return effects.latent, effects.uncertainty(z)
    prior = (z.flatten(1, 2) @ mixture.relative_factors).unflatten(1, z.shape[1:3])
    weighted = (prior * weights.permute(2, 0, 1)[..., None]).mT
    identity = torch.eye(z.shape[3]).to(z)
    root = _inverse_root(weighted @ prior * (1 + ROUNDING * identity) + identity)
    latent = root.mT @ (root @ (weighted @ residuals.permute(2, 0, 1)[..., None]))
    return latent[..., 0], torch.linalg.vector_norm(prior @ root.mT, dim=3).square_().permute(
        1, 2, 0
    )


# LAPACK takes one matrix at a time, which is slow for the single numbers of a random intercept.


def _orthonormal(tall: Tensor) -> Tensor:
    if tall.shape[-1] == 1:
        return torch.nn.functional.normalize(tall, dim=-2, eps=torch.finfo(tall.dtype).tiny)
    basis: Tensor = torch.linalg.qr(tall).Q
    return basis


def _inverse_root(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return matrices.rsqrt()
    identity, cholesky = torch.eye(matrices.shape[-1]).to(matrices), torch.linalg.cholesky(matrices)
    root: Tensor = torch.linalg.solve_triangular(cholesky, identity, upper=False)
    return root.contiguous()


def part_of_step(steps: Tensor, stride: float) -> Tensor:
    """(B, K) how much of the (B, N, K) steps to take. In full, Newton's can swing for ever."""
    if math.isinf(stride):
        return steps.new_ones(1, 1)
    return stride / steps.abs().amax(1).clamp(min=stride)
