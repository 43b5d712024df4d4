"""With `time`: the typical gap between a client's rows, and the shocks that all clients share."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.block import Block
from fedmix.core.features.curves import BINS, Curves, value_at
from fedmix.core.features.design import Design
from fedmix.core.features.shock_fit import ShockFit
from fedmix.core.features.shocks import OFF_CENTRE, Shocks
from fedmix.core.mixture.drift import Drift, in_order
from fedmix.core.policy import TUNING
from fedmix.errors import require
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.question import Question, Stage, expect_shapes
from fedmix.federation.sampling import Window
from fedmix.federation.view import NodeView
from fedmix.recipes.common.curving import (
    AskGrams,
    AskHistograms,
    Grams,
    Histograms,
    grams_window,
    working_ratio,
)

MOST_STEPS = 2  # of Newton's; each model then scales the shocks for itself
FEWEST_DATES = 4  # from which a shock can be told from a trend
ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-9}  # of a standardised time
EDGE = 1e-9  # the width of the step from one date's bin to the next, in standard deviations


@dataclass(frozen=True)
class Times:
    histograms: Histograms
    gaps: Tensor  # (2,) between a client's times: how many, and the sum of their logarithms


@dataclass(frozen=True)
class AskTimes(Question[Times]):
    clock: Tensor  # (p,) from whitened rows to standardised times
    kind: Literal["times"] = "times"

    answer_type = Times

    def check(self, width: int) -> None:
        expect_shapes((self.clock, (width,)))

    def answer(self, view: NodeView) -> Times:
        histograms = AskHistograms(self.clock[:, None], Window()).answer(view)
        return Times(histograms, total(map(self._gaps, view.blocks())))

    def _gaps(self, block: Block) -> Tensor:
        gaps = in_order(block, self.clock)[0].diff(dim=1)
        gaps = gaps[gaps > ROUNDING[block.x.dtype]]
        return torch.stack([gaps.new_tensor(len(gaps)), gaps.log().sum()])


@dataclass(frozen=True)
class Timing(Stage[Any]):
    origin: Tensor  # the moments were taken around it
    left: int  # steps
    drift: Drift | None = None
    dates: Tensor | None = None  # (T,) the bins that hold rows
    ratio: float = 1.0  # as for the curves
    weights: Tensor | None = None  # (m, p + T) of the line and the dates
    shocks: Shocks | None = None
    errors: Tensor | None = None  # what those add to the coefficients' standard errors

    name = "time"

    @staticmethod
    def start(origin: Tensor, context: FitContext) -> "Timing":
        name = context.settings.time
        require(time_of(context).any(), f"the time {name!r} has the same value in every row")
        return Timing(origin, min(context.frame.response.family.reweightings, MOST_STEPS))

    @property
    def done(self) -> bool:
        return self.left <= 0

    def ask(self, context: FitContext) -> AskTimes | AskGrams:
        frame = context.frame
        if self.dates is None or self.weights is None:
            return AskTimes(time_of(context) + OFF_CENTRE * torch.eye(frame.width)[0])
        column, steps = context.target.time, len(self.dates) - 1
        assert column is not None
        edges = frame.spread[column] * (value_at(self.dates[1:]) - OFF_CENTRE)
        ramps = torch.full((steps,), column), edges, EDGE * frame.spread[column].expand(steps)
        zeros = edges.new_zeros(1, 1 + len(frame.centre) + steps, len(self.weights))
        basis = Curves(frame.centre, *ramps, edges.new_zeros(steps, 0), edges[:0], zeros)
        weights = self.weights @ self._from_ramps(frame.width)
        unwhitening, name = frame.standardising * frame.spread, frame.response.family_name
        window = grams_window(context)
        return AskGrams(basis, unwhitening, weights, name, self.ratio, window, context.largest_sum)

    def advance(self, answer: Times | Grams, context: FitContext) -> "Timing":
        if isinstance(answer, Times):
            return self._timed(answer, context)
        try:
            return self._shocked(answer, context)
        except torch.linalg.LinAlgError:  # the last sound step stands
            return replace(self, left=0)

    def _timed(self, answer: Times, context: FitContext) -> "Timing":
        frame, (count, logs) = context.frame, answer.gaps.tolist()
        gap = math.exp(logs / count) if count else 1.0
        spacing = min(1, count / max(context.table_rows - context.clients, 1))
        first = TUNING.first_drift if frame.response.family.linear else TUNING.first_faint_drift
        drift = Drift(answer.gaps.new_tensor(first), time_of(context) / gap, gap, spacing)
        dates = (answer.histograms.counts[0] > 0.5).nonzero()[:, 0]
        weights = pad(frame.start.view(-1, frame.width), (0, len(dates)))
        ratio, left = (
            working_ratio(answer.histograms, context),
            self.left * (len(dates) >= FEWEST_DATES),
        )
        return Timing(self.origin, left, drift, dates, ratio, weights)

    def _shocked(self, answer: Grams, context: FitContext) -> "Timing":
        assert self.dates is not None
        frame, column, times = (
            context.frame,
            context.target.time,
            value_at(torch.arange(BINS) + 0.5),
        )
        to_dates = torch.block_diag(self._from_ramps(frame.width), torch.ones(1, 1).double())
        slopes = frame.spread[column] * frame.columns[1:][column]
        trend = torch.cat([slopes, (slopes[1:] @ frame.explained)[None]])
        rows = max(float(answer.rows) - frame.width, 1)
        fits = [
            ShockFit.of(to_dates @ gram @ to_dates.T, times[self.dates], times, rows, trend)
            for gram in answer.matrices.sum(0)
        ]
        stage = replace(
            self, left=self.left - 1, weights=torch.stack([one.weights for one in fits])
        )
        if sum(one.gain for one in fits) <= 0:
            return replace(stage, left=0, shocks=None, errors=None)
        clock = (torch.arange(len(frame.centre)) == column) / frame.spread[column]
        levels = frame.scale * torch.stack([one.levels for one in fits], 1)
        variances = frame.scale**2 * torch.stack([one.variances for one in fits]).mean(0)
        shocks = Shocks(frame.centre, clock.double(), levels, variances)
        return replace(stage, shocks=shocks, errors=_errors(fits, context))

    def _from_ramps(self, width: int) -> Tensor:
        """(p + T, p + T − 1) the line and the dates' indicators, from the line and the ramps."""
        assert self.dates is not None
        count = len(self.dates)
        ramps = pad(torch.eye(count - 1).double(), (width, 0, 1, 1))
        ramps[0, 0], ramps[-1, 0] = 0.5, -0.5  # as if one had risen before, and one were to come
        return torch.cat([torch.eye(width, width + count - 1).double(), -ramps.diff(dim=0)])


def time_of(context: FitContext) -> Tensor:
    """(p,) from whitened rows to standardised times."""
    column = context.target.time
    return context.frame.standardising[:, column] * (context.frame.spread[column] > 0)


def _errors(fits: list[ShockFit], context: FitContext) -> Tensor:
    """(1 + d,), or (C, 1 + d) against the first class."""
    frame = context.frame
    line = Design(frame.centre, None).line(frame.scale * frame.columns.T)
    variances = torch.stack([(line * (one.doubts @ line)).sum(0) for one in fits]).clamp(min=0)
    if len(fits) > 1:
        return pad((variances[1:] + variances[0]).sqrt(), (0, 0, 1, 0))
    return variances[0].sqrt()
