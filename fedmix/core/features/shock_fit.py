"""The shared shocks as a crossed random effect, from a Gram matrix of the line and the dates.

A shock is new at its date, or partly lingers from the last. The trend in time is judged against
the shocks, and not against the rows: a few dates show little of it, however many clients there are.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

VARIANCES = torch.logspace(-4, 4, 25, dtype=torch.float64)  # of a shock, over the rows' noise
NEW_PARTS = 0.5, 0.1, 0.005  # of a shock that lingers: what is new at its date and then gone
RANGES = 0.02, 0.1, 0.4, 2.0  # over which it lingers, as parts of the dates' span
# The log-likelihood that each must gain. Clients' own drifts make chance gains far larger.
FOR_SHOCKS, FOR_LINGERING = 15.0, 3.0
DAMPING, PINNED = 1e-9, 1e6  # of the line's mean curvature


class _Shape(NamedTuple):
    new: float = 1.0
    range: float = 1.0

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """The shocks' correlations at these times."""
        gaps = (first[:, None] - second).abs()
        return self.new * (gaps == 0) + (1 - self.new) * (-gaps / self.range).exp()


class _Dates(NamedTuple):
    """The equations of T dates' effects, once the line is solved for."""

    curvature: Tensor  # (T, T)
    gradient: Tensor  # (T,)
    inverse: Tensor  # (p, p) of the line's curvature
    on_line: Tensor  # (p, T + 1) what each date, and then the response, does to the line
    squares: Tensor  # () that the line leaves

    @staticmethod
    def of(gram: Tensor, width: int) -> "_Dates":
        own = gram[:width, :width]
        inverse = torch.linalg.inv(own + DAMPING * own.diagonal().min() * torch.eye(width))
        on_line = inverse @ gram[:width, width:]
        rest = gram[width:, width:] - gram[width:, :width] @ on_line
        return _Dates(rest[:-1, :-1], rest[:-1, -1], inverse, on_line, rest[-1, -1])

    def gains(self, correlations: Tensor, rows: float) -> tuple[Tensor, Tensor]:
        """For each of the `VARIANCES`: the log-likelihood over none, and the rows' noise."""
        root = torch.linalg.cholesky(correlations)
        values, axes = torch.linalg.eigh(root.T @ self.curvature @ root)
        spread = 1 + VARIANCES[:, None] * values.clamp(min=0)
        explained = (VARIANCES[:, None] * (self.gradient @ root @ axes).square() / spread).sum(1)
        left = (self.squares - explained).clamp(min=DAMPING * self.squares)
        return (rows * (self.squares / left).log() - spread.log().sum(1)) / 2, left / rows

    def weights(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The dates' weights on their covariances with a shock, and their marginal precision."""
        system = torch.eye(len(covariance)) + self.curvature @ covariance
        return torch.linalg.solve(system, self.gradient), torch.linalg.solve(system, self.curvature)


@dataclass(frozen=True)
class ShockFit:
    """For one predictor."""

    gain: float  # in log-likelihood, beyond what chance could give
    weights: Tensor  # (p + T,) of the line and the dates
    levels: Tensor  # at the times asked for
    variances: Tensor  # of those
    doubts: Tensor  # (p, p) what the shocks add to the line's covariance

    @staticmethod
    def of(gram: Tensor, dates: Tensor, asked: Tensor, rows: float, trend: Tensor) -> "ShockFit":
        """From the Gram matrix of [p columns, T dates, response].

        The trend is the product of the (p + 1,) `trend` with the line's weights and a 1.
        """
        width, span = len(trend) - 1, float(dates[-1] - dates[0])
        equations = _Dates.of(gram, width)
        gain, variance, noise, shape = _likeliest(equations, dates, span, rows)
        covariance = variance * shape.between(dates, dates)
        weights, precision = equations.weights(covariance)
        on_dates = equations.on_line[:, :-1]
        doubts = noise * on_dates @ (covariance - covariance @ precision @ covariance) @ on_dates.T
        line = equations.on_line[:, -1] - on_dates @ covariance @ weights
        slope = trend[:-1] @ line + trend[-1]
        doubt = trend[:-1] @ (doubts + noise * equations.inverse) @ trend[:-1]
        # The part of the trend that stands above its error is pinned, and the shocks take the rest.
        kept = slope * (1 - doubt / slope.square()).nan_to_num().clamp(min=0)
        pin = torch.cat([trend[:-1], 0 * dates, (kept - trend[-1])[None]])
        strength = PINNED / (trend[:-1] @ equations.inverse @ trend[:-1])
        equations = _Dates.of(gram + strength * pin.outer(pin), width)
        weights, precision = equations.weights(covariance)
        shocks, across = covariance @ weights, variance * shape.between(asked, dates)
        line = equations.on_line[:, -1] - equations.on_line[:, :-1] @ shocks
        distances = (asked[:, None] - dates).abs().amin(1)
        unseen = noise * (variance - (across @ precision * across).sum(1)).clamp(min=0)
        variances = (unseen + doubt * distances.square()) * (distances > 0)
        return ShockFit(gain, torch.cat([line, shocks]), across @ weights, variances, doubts)


def _likeliest(
    equations: _Dates, dates: Tensor, span: float, rows: float
) -> tuple[float, float, float, _Shape]:
    """The gain, the shocks' variance over the noise, the noise, and their shape."""
    fits = []
    for shape in _Shape(), *(_Shape(new, part * span) for new, part in product(NEW_PARTS, RANGES)):
        gains, noises = equations.gains(shape.between(dates, dates), rows)
        best, bar = int(gains.argmax()), FOR_SHOCKS + FOR_LINGERING * (shape.new < 1)
        fits.append((float(gains[best]) - bar, float(VARIANCES[best]), float(noises[best]), shape))
    return max(fits)
