"""The coordinates of the fit: uncorrelated unit features, and the pooled model's residual as y."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.block import Block
from fedmix.core.features.response import Response
from fedmix.core.features.rotation import Rotation
from fedmix.errors import require

COLLINEAR = 1e-10  # eigenvalues of the correlation matrix below this are rounding error
CANCELLATION, RESOLUTION = 1e-7, 1e-14  # spreads that a shift, or a mean, can leave by rounding
DEAD = 1e-12  # of the median spread
LEAST_RESIDUAL = 1e-12  # of the target's variance: an exact fit leaves this much rounding error


@dataclass(frozen=True)
class Whitening:
    """Maps d input columns to p = 1 + rank whitened ones, the first of which is constant.

    For a linear family, w = 0 is then the pooled model, and its mean squared error is 1.
    """

    centre: Tensor  # (d,) subtracted first, so that offsets such as timestamps cost no precision
    spread: Tensor  # (d,) the columns' standard deviations
    rotation: Tensor  # (d, p − 1), or with a `rest` the factor of a `Rotation`
    pooled: Tensor  # (1 + d,) least squares on [1, x − centre]
    scale: float  # the pooled model's root-mean-square residual
    explained: Tensor  # (p − 1,) the pooled model's slopes, whitened
    response: Response
    rest: float = 0.0
    head: Tensor | None = None  # (m · p,) a trained one, recalibrated, in these coordinates
    # From and to which column each category of many levels runs.
    categories: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        require(
            (self.rotation.dim(), len(self.rotation)) == (2, self.centre.numel())
            and self.explained.shape == (self.width - 1,)
            and self.pooled.shape == (1 + len(self.rotation),)
            and self.spread.shape == self.centre.shape
            and self.scale > 0,
            "the arrays of the whitening disagree in shape",
        )

    @staticmethod
    def of(origin: Tensor, moments: Tensor, response: Response, alike: bool = False) -> "Whitening":
        """From the sum of v·vᵀ over all rows, where v = [1, (x, y) − origin].

        Columns that are `alike` may be a network's features, some of which are dead.
        """
        shift = moments[0, 1:] / moments[0, 0]
        covariance = moments[1:, 1:] / moments[0, 0] - shift.outer(shift)
        mean = origin + shift
        spread = covariance.diagonal().clamp(min=0).sqrt()[:-1]
        varies = spread > CANCELLATION * shift[:-1].abs() + RESOLUTION * mean[:-1].abs()
        varies &= ~(dead_features(spread) & alike)
        unit = torch.where(varies, 1 / spread, 0)
        values, vectors = torch.linalg.eigh(covariance[:-1, :-1] * unit.outer(unit))
        kept = values > COLLINEAR
        rotation = vectors[:, kept] * values[kept].rsqrt()
        # Eigenvectors are arbitrary where eigenvalues tie; the symmetric root is not.
        rotation = rotation @ vectors.T if kept.all() else rotation * _signs(rotation)
        rotation = unit[:, None] * rotation
        if not response.family.linear:  # it takes its targets as they are
            zeros = rotation.new_zeros
            pooled, explained = zeros(len(mean)), zeros(rotation.shape[1])
            return Whitening(mean[:-1], spread, rotation, pooled, 1.0, explained, response)
        explained = covariance[-1, :-1] @ rotation
        total = float(covariance[-1, -1])
        residual = max(total - float(explained.square().sum()), LEAST_RESIDUAL * total)
        pooled = torch.cat([mean[-1:], rotation @ explained])
        scale = residual**0.5 if residual > 0 else 1.0
        return Whitening(mean[:-1], spread, rotation, pooled, scale, explained / scale, response)

    @property
    def width(self) -> int:
        return 1 + self.rotation.shape[0 if self.rest else 1]

    @property
    def turn(self) -> Rotation:
        return Rotation(self.rotation, self.rest)

    @cached_property
    def columns(self) -> Tensor:
        """(1 + d, p) takes whitened weights to weights on [1, x − centre]."""
        return torch.block_diag(self.rotation.new_ones(1, 1), self.turn.matrix)

    @cached_property
    def principal_axes(self) -> tuple[Tensor, Tensor]:
        """(p, p) axes, and for each the sum of its squared slopes on standardised columns."""
        standardised = self.spread[:, None] * self.turn.matrix
        sums, axes = torch.linalg.eigh(standardised.T @ standardised)
        return torch.block_diag(axes.new_ones(1, 1), axes), pad(sums.clamp(min=0), (1, 0))

    @property
    def levels(self) -> Tensor:
        """(m · p,) whitened weights with the target's levels, and no slopes of their own."""
        return pad(self.response.levels[:, None], (0, self.width - 1)).flatten()

    @property
    def start(self) -> Tensor:
        """(m · p,) those from which the fit starts."""
        return self.levels if self.head is None else self.head

    @property
    def flat(self) -> Tensor:
        """(m · p,) the whitened weights that priors pull towards: the head, or no slopes."""
        return self.start + pad(-self.explained, (1, 0)).repeat(len(self.response.levels))

    def apply(self, block: Block) -> Block:
        """Whiten a block of d columns, in its dtype."""
        x, centre = block.x, self.centre.to(block.x)
        rounding = self.turn(centre.to(self.centre) - self.centre)  # of a float32 centre
        white = self.turn(x - centre).add_(rounding.to(x))
        level = ((block.y.double() - float(self.pooled[0])) / self.scale).to(x)
        residuals = level - white @ self.explained.to(x)
        weights = None if block.weights is None else block.weights / self.response.row_weight
        weights = None if weights is None else weights.to(x)
        block = replace(block, x=pad(white, (1, 0), value=1.0), y=residuals, weights=weights)
        return self.response.family.weighted(block)

    def slopes(self, weights: Tensor) -> Tensor:
        """(..., m · (1 + d)) what (..., m · p) whitened weights add to the predictors."""
        return (
            weights.unflatten(-1, (len(self.response.levels), self.width)) @ self.columns.T
        ).flatten(-2)

    def unwhitened(self, weights: Tensor) -> Tensor:
        """The same weights on [1, x − centre], for the target in its own units."""
        return self.pooled.repeat(len(self.response.levels)) + self.scale * self.slopes(weights)

    def second_moments(self, origin: Tensor, moments: Tensor) -> Tensor:
        """(p + 1, p + 1) the mean of the whitened (x, y)'s products, from a sum as `of` takes."""
        centring = torch.eye(len(moments)).to(moments)
        centring[0, 1:] = origin - torch.cat([self.centre, self.pooled[:1]])
        whiten = torch.block_diag(self.columns, moments.new_full((1, 1), 1 / self.scale))
        whiten[1:-1, -1] = -self.pooled[1:] / self.scale
        return (centring @ whiten).T @ moments @ (centring @ whiten) / moments[0, 0]

    @cached_property
    def standardising(self) -> Tensor:
        """(p, d) takes whitened rows back to standardised columns."""
        return pad(torch.linalg.pinv(self.spread[:, None] * self.turn.matrix), (0, 0, 1, 0))

    @property
    def inverse(self) -> Tensor:
        """(p, 1 + d) undoes `columns`."""
        return torch.cat([torch.eye(self.width, 1).double(), self.standardising * self.spread], 1)


def dead_features(spread: Tensor) -> Tensor:
    """(d,) those that vary so little beside the others that any change would swamp them."""
    return (spread > 0) & (spread < DEAD * spread[spread > 0].nanmedian())


def _signs(vectors: Tensor) -> Tensor:
    """Signs that turn each column towards one fixed, generic direction."""
    return (torch.arange(1, len(vectors) + 1).to(vectors).sqrt() @ vectors).sign()
