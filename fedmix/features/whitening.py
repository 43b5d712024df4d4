"""The coordinates of the fit: uncorrelated unit features, and the pooled model's residual as y."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fedmix.errors import require

COLLINEAR = 1e-10  # eigenvalues of the correlation matrix below this are rounding error
CANCELLATION, RESOLUTION = 1e-7, 1e-14  # spreads that a shift, or a mean, can leave by rounding
LEAST_RESIDUAL = 1e-12  # of the target's variance: an exact fit leaves this much rounding error


@dataclass(frozen=True)
class Whitening:
    """Maps d input columns to p = 1 + rank whitened ones, the first of which is constant.

    In these coordinates w = 0 is the pooled model, and its mean squared error is 1.
    """

    centre: Tensor  # (d,) subtracted first, so that offsets such as timestamps cost no precision
    spread: Tensor  # (d,) the columns' standard deviations
    rotation: Tensor  # (d, p − 1)
    pooled: Tensor  # (1 + d,) least squares on [1, x − centre]
    scale: float  # the pooled model's root-mean-square residual
    explained: Tensor  # (p − 1,) the pooled model's slopes, whitened

    def __post_init__(self) -> None:
        require(
            self.rotation.shape == (*self.centre.shape, *self.explained.shape)
            and self.pooled.shape == (1 + len(self.rotation),)
            and self.spread.shape == self.centre.shape
            and self.scale > 0,
            "the arrays of the whitening disagree in shape",
        )

    @staticmethod
    def of(origin: Tensor, moments: Tensor) -> "Whitening":
        """From the sum of v·vᵀ over all rows, where v = [1, (x, y) − origin]."""
        shift = moments[0, 1:] / moments[0, 0]
        covariance = _covariance(moments)
        mean = origin + shift
        spread = covariance.diagonal().clamp(min=0).sqrt()[:-1]
        varies = spread > CANCELLATION * shift[:-1].abs() + RESOLUTION * mean[:-1].abs()
        unit = torch.where(varies, 1 / spread, 0)
        values, vectors = torch.linalg.eigh(covariance[:-1, :-1] * unit.outer(unit))
        kept = values > COLLINEAR
        rotation = vectors[:, kept] * values[kept].rsqrt()
        # Eigenvectors are arbitrary where eigenvalues tie; the symmetric root is not.
        rotation = rotation @ vectors.T if kept.all() else rotation * _signs(rotation)
        rotation = unit[:, None] * rotation
        explained = covariance[-1, :-1] @ rotation
        total = float(covariance[-1, -1])
        residual = max(total - float(explained.square().sum()), LEAST_RESIDUAL * total)
        pooled = torch.cat([mean[-1:], rotation @ explained])
        scale = residual**0.5 if residual > 0 else 1.0
        return Whitening(mean[:-1], spread, rotation, pooled, scale, explained / scale)

    @property
    def width(self) -> int:
        return 1 + self.rotation.shape[1]

    @property
    def columns(self) -> Tensor:
        """(1 + d, p) takes whitened weights to weights on [1, x − centre]."""
        return torch.block_diag(self.rotation.new_ones(1, 1), self.rotation)

    @cached_property
    def ridge(self) -> Tensor:
        """(p, p) the quadratic form that sums the squared slopes of standardised columns."""
        standardised = self.spread[:, None] * self.rotation
        return torch.block_diag(standardised.new_zeros(1, 1), standardised.T @ standardised)

    @property
    def flat(self) -> Tensor:
        """(p,) the whitened weights of the model without slopes."""
        return torch.nn.functional.pad(-self.explained, (1, 0))

    def apply(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Whiten (..., d) rows and their targets, in the rows' dtype and on their device."""
        centre = self.centre.to(x)
        rounding = (centre.to(self.centre) - self.centre) @ self.rotation  # of a float32 centre
        white = ((x - centre) @ self.rotation.to(x)).add_(rounding.to(x))
        level = ((y.double() - float(self.pooled[0])) / self.scale).to(x)
        residuals = level - white @ self.explained.to(x)
        return torch.nn.functional.pad(white, (1, 0), value=1.0), residuals

    def second_moments(self, origin: Tensor, moments: Tensor) -> Tensor:
        """(p + 1, p + 1) the mean of the whitened (x, y)'s products, from a sum as `of` takes."""
        centring = torch.eye(len(moments)).to(moments)
        centring[0, 1:] = origin - torch.cat([self.centre, self.pooled[:1]])
        whiten = torch.block_diag(self.columns, moments.new_full((1, 1), 1 / self.scale))
        whiten[1:-1, -1] = -self.pooled[1:] / self.scale
        return (centring @ whiten).T @ moments @ (centring @ whiten) / moments[0, 0]

    def inverse(self, moments: Tensor) -> Tensor:
        """(p, 1 + d) undoes `columns`, given the moments of `of`."""
        slopes = self.rotation.T @ _covariance(moments)[:-1, :-1]
        return torch.block_diag(slopes.new_ones(1, 1), slopes)


def _covariance(moments: Tensor) -> Tensor:
    means = moments[0, 1:] / moments[0, 0]
    return moments[1:, 1:] / moments[0, 0] - means.outer(means)


def _signs(vectors: Tensor) -> Tensor:
    """Signs that turn each column towards one fixed, generic direction."""
    return (torch.arange(1, len(vectors) + 1).to(vectors).sqrt() @ vectors).sign()
