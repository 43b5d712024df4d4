"""The shared curves: a function of a row, which joins the row as more columns.

Each column is cut at its quantiles, or at each of its few values, into ramps. These rise from −½ to
½ and are flat elsewhere. Random tanh units of a few columns' ramps give smooth bends and
interactions. The straight line through all that is taken off again, so that a model's slopes keep
their sense.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.errors import require

BINS, FARTHEST = 512, 8.0  # of a column's histogram, over ± so much asinh(standard deviations)
OUTERMOST = 3.0  # the normal score of the last knot: about 1 row in 700 lies beyond it
MOST_RAMPS = 10  # for one column, between its quantiles
FEW_VALUES = 40  # a column with no more has a knot at each: a year need not be like the next
RAMPS, UNITS = 400, 300  # in all, for one predictor; a reply grows with their square
ROWS_PER_UNIT = 8
UNIT_INPUTS = 1, 2, 2, 2, 3, 3  # how many columns a unit takes, in turn
STEP = 1e-3  # of a flag's range: the width of its ramp
CHUNK_ROWS = 2048


@dataclass(frozen=True)
class Curves:
    """R ramps and U units make the basis: H = R + U."""

    centre: Tensor  # (d,) subtracted first, so that offsets cost no precision
    columns: Tensor  # (R,) each ramp's
    middles: Tensor  # (R,)
    widths: Tensor  # (R,)
    mixing: Tensor  # (R, U)
    biases: Tensor  # (U,)
    coefficients: Tensor  # (F, 1 + d + H, m): for each fold those that it did not shape, then all

    @staticmethod
    def basis_for(
        counts: Tensor, centre: Tensor, spread: Tensor, outputs: int, generator: torch.Generator
    ) -> "Curves":
        """From the (d, BINS) `histograms`, with zero coefficients. A spread of 0 gets no ramps."""
        knotted = _knotted(counts, max(int(RAMPS / outputs**0.5) // len(centre), 1))
        owners, bins = (knotted & (spread[:, None] > 0)).nonzero().T
        knots = spread[owners] * (FARTHEST * ((2 * bins.double() + 1) / BINS - 1)).sinh()
        within = owners.diff() == 0  # a ramp joins two knots of one column
        columns, widths, rows = owners[1:][within], knots.diff()[within], int(counts[0].sum())
        units = min(int(UNITS / outputs**0.5), rows // ROWS_PER_UNIT) * (len(columns) > 0)
        mixing = _mixing(columns.bincount(minlength=len(centre)), units, generator)[columns]
        biases = torch.randn(units, generator=generator, dtype=torch.float64)
        zeros = widths.new_zeros(1, 1 + len(centre) + len(columns) + units, outputs)
        middles = knots[:-1][within] + widths / 2
        # No row has shown what lies between a flag's two values, where a missing one is put.
        widths = torch.where((counts > 0).sum(1)[columns] == 2, STEP * widths, widths)
        return Curves(centre, columns, middles, widths, mixing, biases, zeros)

    def check(self, width: int) -> None:
        """Apart from construction, which torch must be able to trace."""
        ramps, units = self.columns.numel(), self.biases.numel()
        require(
            self.centre.shape == (width,)
            and self.columns.shape == self.middles.shape == self.widths.shape == (ramps,)
            and (self.mixing.shape, self.biases.shape) == ((ramps, units), (units,))
            and self.coefficients.shape[1:-1] == (1 + width + ramps + units,)
            and bool(((self.columns >= 0) & (self.columns < width) & (self.widths > 0)).all()),
            "the arrays of the curves disagree in shape",
        )

    @property
    def outputs(self) -> int:
        return self.coefficients.shape[2]

    @property
    def size(self) -> int:
        """H"""
        return len(self.columns) + len(self.biases)

    def of_first(self, count: int) -> "Curves":
        """Of rows with just so many columns. The others have no ramps, and lose their slopes."""
        line, rest = self.coefficients.split([1 + len(self.centre), self.size], 1)
        coefficients = torch.cat([line[:, : 1 + count], rest], 1)
        return replace(self, centre=self.centre[:count], coefficients=coefficients)

    def basis(self, centred: Tensor) -> Tensor:
        """(..., H) of (..., d) rows, less the centre."""
        ramps = ((centred[..., self.columns] - self.middles) / self.widths).clamp(-0.5, 0.5)
        units = (ramps @ self.mixing + self.biases).tanh()
        return torch.cat([ramps, units], -1)

    def _terms(self, x: Tensor) -> Tensor:
        centred = x - self.centre
        terms = torch.cat([centred, self.basis(centred)], -1)
        return torch.nn.functional.pad(terms, (1, 0), value=1.0)

    def __call__(self, x: Tensor) -> Tensor:
        """(..., m) for (..., d) rows."""
        return self._terms(x) @ self.coefficients[-1]

    def held_out(self, x: Tensor, folds: Tensor) -> Tensor:
        """(n, m) for rows in these (n,) folds, each from the curves that its fold did not shape.

        A fit would trust curves that had seen its targets more than they deserve.
        """
        chunks = zip(x.split(CHUNK_ROWS), folds.split(CHUNK_ROWS), strict=True)
        values = [
            (self._terms(rows) @ self.coefficients).take_along_dim(own[None, :, None], 0)
            for rows, own in chunks
        ]
        return torch.cat(values, 1)[0].float()  # rounded, so that equal rows stay equal


def histograms(standardised: Tensor) -> Tensor:
    """(d, BINS) counts of (n, d) rows. Bins are finest near the mean, and reach very far."""
    bins = ((standardised.asinh() / FARTHEST + 1) * BINS / 2).clamp(0, BINS - 1).long()
    places = bins + BINS * torch.arange(bins.shape[1])
    return places.flatten().bincount(minlength=BINS * bins.shape[1]).view(-1, BINS)


def _knotted(counts: Tensor, ramps: int) -> Tensor:
    """(d, BINS) whether a bin holds a knot, when each column can afford so many ramps."""
    scores = torch.linspace(-OUTERMOST, OUTERMOST, min(ramps, MOST_RAMPS) + 1)
    ranks = torch.special.ndtr(scores).double() * counts.sum(1, keepdim=True)
    seen = counts > 0
    quantiles = torch.zeros_like(seen).scatter(1, torch.searchsorted(counts.cumsum(1), ranks), True)
    return torch.where(seen.sum(1, keepdim=True) <= min(ramps + 1, FEW_VALUES), seen, quantiles)


def _mixing(ramps: Tensor, units: int, generator: torch.Generator) -> Tensor:
    """(d, U) the weight of a column's `ramps` in each unit, whose input then varies by 1."""
    chances, draws = ramps.double().sqrt(), torch.rand(len(ramps), units, generator=generator)
    inputs = torch.tensor(UNIT_INPUTS).repeat(units)[:units]
    # Columns are drawn without replacement, by a race of exponential clocks.
    chosen = (-draws.log() / chances[:, None]).argsort(0).argsort(0) < inputs
    weights = torch.randn(draws.shape, generator=generator, dtype=torch.float64) * chosen
    weights = torch.nn.functional.normalize(weights * (ramps > 0)[:, None], dim=0)
    return weights * ((2 + chances) / ramps.clamp(min=1))[:, None]
