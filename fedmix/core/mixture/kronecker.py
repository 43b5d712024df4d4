"""A client's effects under a `HeadPrior`: every weight is its own, at a cost linear in the classes.

The effects lie in the span of the client's rows. So they are held as coefficients on a basis: the
n rows, or the q columns if those are fewer. All predictors and components share one r × r inverse,
in which a row weighs as its mean curvature. That is exact for a Gaussian. For classes and counts
it preconditions conjugate gradients, which find the posterior's mode.

That mode takes up most of a few labels' residuals, and would leave the groups' own weights little
to learn from. So there the effects only weigh the groups, whose weights are fitted without them.
Those weights then serve newcomers as they are, and predictions need no averaging.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family, Working
from fedmix.core.mixture.effects import Effects, Solved, Terms
from fedmix.core.mixture.head_prior import SLOPES, HeadPrior
from fedmix.core.mixture.parameters import Mixture

LEVEL_STEPS = 2  # where only the levels are free, as in a search for groups
ROWS_PER_STEP = 8  # each doubling of a batch beyond so many rows gets two more steps


@dataclass(frozen=True)
class _Span:
    """The standardised effects are basisᵀ · coefficients."""

    z: Tensor  # (B, n, q)
    design: Tensor  # (B, n, r) takes coefficients to predictors

    @staticmethod
    def of(z: Tensor) -> "_Span":
        return _Span(z, z @ z.mT if z.shape[1] <= z.shape[2] else z)

    @property
    def dual(self) -> bool:
        """Whether the basis is the rows."""
        return self.design is not self.z

    def gathered(self, pulls: Tensor) -> Tensor:
        """(B, r, ·) the coefficients of the rows' sum, each times its (B, n, ·) pulls."""
        return pulls if self.dual else self.z.mT @ pulls

    def metric(self, coefficients: Tensor) -> Tensor:
        """The Gram matrix of the basis, times them."""
        return self.design @ coefficients if self.dual else coefficients

    def products(self, z: Tensor, owners: Tensor | slice) -> Tensor:
        """(B, n, r) of new rows with the basis."""
        return z @ self.z[owners].mT if self.dual else z


@dataclass(frozen=True)
class Kronecker(Effects):
    prior: HeadPrior
    span: _Span
    masses: Tensor  # (B, n, 1) each row's weight W
    inverse: Tensor  # (B, r, r) of I + W Z Zᵀ, or of I + Zᵀ W Z
    coefficients: Tensor  # (B, r, m, K)
    skews: Tensor  # (B, m) what the client's label shares add to its predictors

    @staticmethod
    def of(block: Block, mixture: Mixture, terms: Terms) -> Solved:
        prior, family, dispersions = mixture.prior, mixture.family, mixture.dispersions
        assert prior is not None
        skews, unaided = _skews(block, prior, family)
        fixed = block.predictors(mixture.weights)
        predictors = fixed + unaided.flatten(1)[..., None]
        working, span = (
            family.working(block, predictors, dispersions),
            _Span.of(prior.rows(block.x)),
        )
        masses = working.row_masses.mean(2, keepdim=True)
        system = span.gathered(masses * span.design).double()
        system = system + torch.eye(system.shape[2])
        inverse = torch.linalg.inv(system).to(predictors)
        descent = _Descent(span, inverse, family, len(mixture))
        for step in range(_steps(block, prior, family)):
            working = family.working(block, predictors, dispersions) if step else working
            predictors = predictors + descent.step(working)
        coefficients = descent.coefficients.unflatten(2, (family.outputs, len(mixture)))
        effects = Kronecker(prior, span, masses, inverse, coefficients, skews)
        volume = family.outputs * torch.linalg.slogdet(system).logabsdet[:, None]
        divergence = ((effects.squares / dispersions + volume) / 2).to(predictors)
        log_likelihood, working = terms(block, predictors, dispersions)
        if not family.linear:
            predictors, working = fixed, family.working(block, fixed, dispersions)
        return Solved(effects, log_likelihood, working, predictors, None, divergence)

    @property
    def squares(self) -> Tensor:
        weighted = self.span.metric(self.coefficients.flatten(2)).view_as(self.coefficients)
        return (weighted * self.coefficients).sum((1, 2))

    @property
    def fitted(self) -> Tensor:
        return (1 - self.inverse.diagonal(dim1=1, dim2=2)).sum(1, keepdim=True)

    @property
    def cells(self) -> int:
        return self.inverse.shape[1] * (self.span.z.shape[2] + self.coefficients.shape[2:].numel())

    def shifts(self, mixture: Mixture, probabilities: Tensor) -> Tensor:
        mean = torch.einsum("brmk,bk->bmr", self.coefficients, probabilities)
        weights = self.prior.weights(mean @ self.span.z if self.span.dual else mean)
        weights[..., 0] += self.skews
        return weights.flatten(1)

    def predictors(
        self, mixture: Mixture, block: Block, owners: Tensor | slice
    ) -> tuple[Tensor, Tensor | None]:
        z = self.prior.rows(block.x)
        products = self.span.products(z, owners)
        own = products @ self.coefficients[owners].flatten(2)
        own = own.unflatten(2, self.coefficients.shape[2:]) + self.skews[owners, None, :, None]
        means = block.predictors(mixture.weights) + own.flatten(1, 2)
        if not mixture.family.linear:
            return means, None
        turned = products @ self.inverse[owners]
        left = (turned * products).sum(2)
        if self.span.dual:
            left = z.square().sum(2) - (turned * products * self.masses[owners].mT).sum(2)
        return means, left.clamp(min=0)[..., None] * mixture.dispersions


class _Descent:
    """Conjugate gradients (Polak and Ribière), for each client and component by itself."""

    def __init__(self, span: _Span, inverse: Tensor, family: Family, components: int) -> None:
        self._span, self._inverse, self._stride = span, inverse, family.stride
        self._columns = family.outputs, components
        self.coefficients = inverse.new_zeros(*inverse.shape[:2], family.outputs * components)
        self._direction = self._gradient = self.coefficients
        self._progress = inverse.new_ones(len(inverse), components)

    def step(self, working: Working) -> Tensor:
        """(B, N, K) by how much it moves the predictors."""
        span, pulls, tiny = self._span, working.pulls, torch.finfo(working.pulls.dtype).tiny
        by_row = pulls.reshape(*span.z.shape[:2], self.coefficients.shape[2])
        residual = span.gathered(by_row) - self.coefficients
        gradient, steepest = span.metric(residual), self._inverse @ residual
        progress = self._dot(steepest, gradient)
        kept = (progress - self._dot(steepest, self._gradient)) / self._progress.clamp(min=tiny)
        direction = steepest + self._times(kept.clamp(0, 1), self._direction)
        moves = (span.design @ direction).view(pulls.shape)
        curvature = (working.weights * working.centred(moves).square()).sum(1)
        curvature = curvature + self._dot(direction, span.metric(direction))
        lengths = (self._dot(direction, gradient) / curvature).where(curvature > tiny, 0)
        reach = self._stride / moves.abs().amax(1)
        lengths = lengths.clamp(-reach, reach)
        self.coefficients = self.coefficients + self._times(lengths, direction)
        self._direction, self._gradient, self._progress = direction, gradient, progress
        return moves * lengths[:, None]

    def _dot(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(1).unflatten(1, self._columns).sum(1)

    def _times(self, factors: Tensor, coefficients: Tensor) -> Tensor:
        return factors.repeat(1, self._columns[0])[:, None] * coefficients


def _steps(block: Block, prior: HeadPrior, family: Family) -> int:
    """Set by the batch's length alone, so that no client's result depends on another's."""
    if not prior.scales[SLOPES]:
        return min(family.reweightings, LEVEL_STEPS)
    doublings = (block.y.shape[1] // (ROWS_PER_STEP + 1)).bit_length()
    return family.reweightings + 2 * doublings * (family.reweightings > 1)


def _skews(block: Block, prior: HeadPrior, family: Family) -> tuple[Tensor, Tensor]:
    """What its labels add to a client's (B, m) predictors, and the others to each (B, n, m) row."""
    if not len(prior.usual):
        nothing = torch.zeros_like(block.y)[..., None]
        return nothing.sum(1), nothing
    labels = family.predictions(family.responses(block.y))
    counts = block.weighed(labels).sum(1, keepdim=True)
    others = (counts - block.single_trials().weighed(labels)).clamp(min=0)
    every, each = (family.from_head(prior.log_shares(one)) for one in (counts, others))
    return every[:, 0], each
