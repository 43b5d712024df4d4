"""The columns' means and spreads, when nothing bounds them.

A noisy histogram over powers of two gives a radius around a column's centre, and moments clamped to
that radius give a better centre. A column that lies far from zero, such as a year, takes a few such
rounds. Each client counts once, however many rows it has.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from fedmix.core.rows import CHUNK_ROWS
from fedmix.federation.context import FitContext
from fedmix.federation.dp.noise import Released
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import Stage, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.private.policy import SPENDING

OCTAVES = 332  # either side of 1: as far as a table's numbers reach
FALSE_OCTAVE = 1e-4  # the chance that noise passes for data somewhere in a histogram
SIGNIFICANT = 4.0  # errors
OFF_CENTRE = 1 / 8  # of the radius: a mean this far out, and not the spread, has set the radius
RESOLUTION = 1e-12  # of the centre: a smaller radius is rounding


def _emphases(weights: Tensor) -> Tensor:
    return normalize(weights, dim=0).nan_to_num()


def _offsets(view: NodeView, centre: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """(n, D) offsets from the centre, NaN where missing, and (n,) each row's part of its client."""
    rows = view.rows()
    expect_shapes((centre, (rows.x.shape[1],)))
    trials = rows.sample_weights
    parts = (1 if trials is None else trials) / rows.owners.bincount(trials).double()[rows.owners]
    for x, own in zip(rows.x.split(CHUNK_ROWS), parts.split(CHUNK_ROWS), strict=True):
        yield x.double() - centre, own


@dataclass(frozen=True)
class AskOctaves(NoisyQuestion):
    centre: Tensor  # (D,)
    weights: Tensor  # (D,) each column's part of a client's norm
    kind: Literal["octaves"] = "octaves"

    @property
    def columns(self) -> int:
        return len(self.centre)

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        expect_shapes((self.weights, (self.columns,)))
        counts = torch.zeros(self.columns, 2 * OCTAVES + 1, dtype=torch.float64)
        for offsets, parts in _offsets(view, self.centre):
            octaves = torch.frexp(offsets).exponent.clamp(-OCTAVES, OCTAVES).long() + OCTAVES
            counts.scatter_add_(1, octaves.T, (offsets.abs() > 0).T * parts)
        return ((counts * _emphases(self.weights)[:, None])[self.weights != 0],)


@dataclass(frozen=True)
class AskMeans(NoisyQuestion):
    centre: Tensor
    radius: Tensor
    weights: Tensor
    kind: Literal["means"] = "means"

    @property
    def columns(self) -> int:
        return len(self.centre)

    def shares(self) -> Sequence[float]:
        return 1.0, 2.0, 2.0

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        """Of the powers 0, 1 and 2."""
        expect_shapes((self.weights, (self.columns,)), (self.radius, (self.columns,)))
        powers = torch.zeros(3, self.columns, dtype=torch.float64)
        for offsets, parts in _offsets(view, self.centre):
            scaled = (offsets / self.radius).nan_to_num().clamp(-1, 1)
            terms = (~offsets.isnan()).double(), scaled, scaled.square()
            powers += torch.stack([parts @ term for term in terms])
        return tuple(powers * _emphases(self.weights))


@dataclass(frozen=True)
class Scaling(Stage[Any]):
    centre: Tensor  # (D,)
    radius: Tensor  # (D,) 0 until it is known
    spread: Tensor  # (D,) 0 until it is known, and for good if the column seems constant
    weights: Tensor  # (D,) 0 once a column is done with
    vital: Tensor  # (D,) 1 for a column that is asked for again, alone, if it does not show
    rounds: int  # that are left
    measuring: bool = False  # whether the radii are ready for the moments
    again: bool = False  # whether the next histogram is the vital columns' second
    tops: Tensor | None = None  # (D,) the first radii, which are around zero
    nonzero: Tensor | None = None  # (D,) the clients that showed within those, by their rows
    name = "scale"

    @staticmethod
    def start(indicators: Tensor, weights: Tensor, vital: Tensor, rounds: int) -> "Scaling":
        """The `indicators` are known to lie within 0 and 1."""
        half = indicators.double() / 2
        return Scaling(
            half, half, 0 * half, weights, vital, rounds, measuring=bool(indicators.all())
        )

    @property
    def done(self) -> bool:
        return self.rounds <= 0 or not self.weights.any()

    @property
    def _unbounded(self) -> Tensor:
        """The weights of the columns that need a radius."""
        return self.weights * (self.radius == 0)

    def cost(self, context: FitContext) -> float:
        weights = self.weights if self.measuring else self._unbounded
        signal = context.population.clients * float(_emphases(weights)[weights > 0].min())
        if self.measuring:
            return context.ledger.price(SPENDING.means_noise * signal, SPENDING.means_part)
        alone = bool(self.vital[weights > 0].all())
        noise = (
            SPENDING.rare_noise
            if self.again and context.target.type.whole
            else SPENDING.histogram_noise
        )
        return context.ledger.price(
            noise * signal, SPENDING.vital_part if alone else SPENDING.histogram_part
        )

    def ask(self, context: FitContext) -> AskOctaves | AskMeans:
        if self.measuring:
            return AskMeans(self.centre, self.radius.where(self.radius > 0, 1), self.weights)
        return AskOctaves(self.centre, self._unbounded)

    def advance(self, answer: Released, context: FitContext) -> "Scaling":
        return self._measured(answer) if self.measuring else self._bounded(answer)

    def _bounded(self, answer: Released) -> "Scaling":
        """The radius is the highest octave that, with the one below it, stands above the noise."""
        ((counts, error),) = answer.estimates
        pairs = counts[:, 1:] + counts[:, :-1]
        bar = -(2**0.5) * error * torch.special.ndtri(torch.tensor(FALSE_OCTAVE / pairs.numel()))
        standing = (pairs > bar) & (counts[:, 1:] > SIGNIFICANT / 2 * error)
        highest = (standing * torch.arange(1, counts.shape[1])).amax(1)
        radius = self.radius.clone()
        radius[self._unbounded > 0] = (highest - OCTAVES).double().exp2() * standing.any(1)
        again = self.vital * (radius == 0) * (not self.again)
        weights = self.weights * ((radius > RESOLUTION * self.centre.abs()) | (again > 0))
        stage = replace(self, radius=radius, weights=weights, vital=again, again=bool(again.any()))
        if self.tops is None or self.again:
            shown = pad(pairs > bar, (1, 0)) | pad(pairs > bar, (0, 1))
            nonzero, asked = 0 * radius, self._unbounded > 0
            nonzero[asked] = (counts * shown).sum(1) / _emphases(self._unbounded)[asked]
            stage = replace(stage, tops=radius, nonzero=nonzero)
        return replace(stage, measuring=not stage.again)

    def _measured(self, answer: Released) -> "Scaling":
        present, first, second = answer.estimates
        clients, asked = present.value.clamp(min=SIGNIFICANT * present.error), self.weights > 0
        mean, square = (first.value / clients).clamp(-1, 1), second.value / clients
        slopes = torch.stack([2 * mean**2 - square, 2 * mean, torch.ones_like(mean)], 1)
        error = (slopes.square() @ answer.variances).sqrt() / clients  # by the delta method
        variance = square - mean**2
        indicators = (self.centre == 0.5) & (self.radius == 0.5)
        found = (variance > SIGNIFICANT * error) | (mean.abs() < OFF_CENTRE) | indicators
        # A spread that is too large only shrinks a slope. One that is too small inflates its noise.
        spread = self.radius * variance.maximum(2 * error).clamp(max=1).sqrt()
        return replace(
            self,
            centre=self.centre + asked * mean * self.radius,
            radius=0 * self.radius,
            spread=spread.where(asked & found, self.spread),
            weights=self.weights * ~found,
            vital=0 * self.vital,
            rounds=self.rounds - 1,
            measuring=False,
        )
