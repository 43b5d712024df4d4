"""With `time`: the typical gap between a client's rows, and the shocks that all clients share."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.block import Block, unweighted
from fedmix.core.features.calendar import Calendar, time_counts
from fedmix.core.features.curves import Curves
from fedmix.core.features.design import Design
from fedmix.core.features.shock_fit import ShockFit
from fedmix.core.features.shocks import Shocks
from fedmix.core.mixture.drift import Drift, in_order
from fedmix.core.policy import TUNING
from fedmix.errors import require
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.question import Question, Stage, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.common.curving import (
    AskGrams,
    Grams,
    grams_window,
    within_clients,
    working_ratio,
)

MOST_STEPS = 2  # of Newton's; each model then scales the shocks for itself
FEWEST_DATES = 3  # from which a shock can be told from a trend
TWO_DATES = "with only two times, their difference is extended as a trend, though it may be a shock"
ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-9}  # of a standardised time
EDGE = 1e-9  # the width of the step from one date's bin to the next, in standard deviations


@dataclass(frozen=True)
class Times:
    counts: Tensor  # of rows, in the calendar's bins
    gaps: Tensor  # (2,) between a client's times: how many, and their sum
    within: Tensor  # (2,) as `within_clients` gives them


@dataclass(frozen=True)
class AskTimes(Question[Times]):
    clock: Tensor  # (p,) from whitened rows to standardised times
    kind: Literal["times"] = "times"

    answer_type = Times
    bounded = True

    def check(self, width: int) -> None:
        expect_shapes((self.clock, (width,)))

    def answer(self, view: NodeView) -> Times:
        return total(map(self._answer_block, view.blocks()))

    def _answer_block(self, block: Block) -> Times:
        gaps = in_order(block, self.clock)[0].diff(dim=1)
        gaps = gaps[gaps > ROUNDING[block.x.dtype]]
        counts = time_counts(unweighted(block.x.double())[block.present] @ self.clock)
        summed = torch.stack([gaps.new_tensor(len(gaps)), gaps.sum()])
        return Times(counts, summed, within_clients(block))


@dataclass(frozen=True)
class Timing(Stage[Any]):
    origin: Tensor  # the moments were taken around it
    left: int  # steps
    drift: Drift | None = None
    counts: Tensor | None = None  # as in `Times`
    ratio: float = 1.0  # as for the curves
    weights: Tensor | None = None  # (m, p + T) of the line and the dates
    shocks: Shocks | None = None
    errors: Tensor | None = None  # what those add to the coefficients' standard errors

    name = "time"

    @staticmethod
    def start(origin: Tensor, context: FitContext) -> "Timing":
        require(
            time_of(context).any(),
            f"the time {context.settings.time!r} has the same value in every row, or values that "
            "differ only in their last digits; if so, count it from its first",
        )
        return Timing(origin, min(context.frame.response.family.reweightings, MOST_STEPS))

    @property
    def done(self) -> bool:
        return self.left <= 0

    @property
    def remarks(self) -> list[str]:
        return [TWO_DATES] * (self.counts is not None and len(Calendar.of(self.counts).dates) == 2)

    def ask(self, context: FitContext) -> AskTimes | AskGrams:
        frame = context.frame
        if self.counts is None or self.weights is None:
            return AskTimes(time_of(context))
        column, between = context.target.time, Calendar.of(self.counts).between
        assert column is not None
        edges, steps = frame.spread[column] * between, len(between)
        ramps = torch.full((steps,), column), edges, EDGE * frame.spread[column].expand(steps)
        zeros = edges.new_zeros(1, 1 + len(frame.centre) + steps, len(self.weights))
        basis = Curves(frame.centre, *ramps, edges.new_zeros(steps, 0), edges[:0], zeros)
        weights = self.weights @ _from_ramps(frame.width, steps + 1)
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
        frame, (count, length) = context.frame, answer.gaps.tolist()
        require(count > 0.5, f"no client has two different times in {context.settings.time!r}")
        gap, spacing = length / count, min(1, count / max(context.table_rows - context.clients, 1))
        first = TUNING.first_drift if frame.response.family.linear else TUNING.first_faint_drift
        drift = Drift(answer.gaps.new_tensor(first), time_of(context) / gap, gap, spacing)
        dates = len(Calendar.of(answer.counts).dates)
        weights = pad(frame.start.view(-1, frame.width), (0, dates))
        ratio, left = working_ratio(answer.within, context), self.left * (dates >= FEWEST_DATES)
        return Timing(self.origin, left, drift, answer.counts, ratio, weights)

    def _shocked(self, answer: Grams, context: FitContext) -> "Timing":
        assert self.counts is not None
        frame, column, calendar = context.frame, context.target.time, Calendar.of(self.counts)
        dates, (edges, times) = calendar.dates, calendar.spans
        slopes = frame.spread[column] * frame.columns[1:][column]
        trend = torch.cat([slopes, (slopes[1:] @ frame.explained)[None]])
        from_ramps = torch.block_diag(_from_ramps(frame.width, len(dates)), dates.new_ones(1, 1))
        to_dates = _dated(time_of(context), dates, trend) @ from_ramps
        rows = max(float(answer.rows) - frame.width, 1)
        fits = [
            ShockFit.of(to_dates @ gram @ to_dates.T, dates, times, rows, trend)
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
        shocks = Shocks(frame.centre, clock.double(), edges, levels, variances)
        return replace(stage, shocks=shocks, errors=_errors(fits, context))


def _from_ramps(width: int, dates: int) -> Tensor:
    """(p + T, p + T − 1) the line and the dates' indicators, from the line and the ramps."""
    ramps = pad(torch.eye(dates - 1).double(), (width, 0, 1, 1))
    ramps[0, 0], ramps[-1, 0] = 0.5, -0.5  # as if one had risen before, and one were to come
    return torch.cat([torch.eye(width, width + dates - 1).double(), -ramps.diff(dim=0)])


def _dated(clock: Tensor, dates: Tensor, trend: Tensor) -> Tensor:
    """Takes [columns, indicators, response] to what they would be if each row had its date's time.

    Rows that share a date but not a shock would otherwise show a precise and false trend.
    """
    off_date = torch.cat([clock, -dates, dates.new_zeros(1)])
    moves = torch.cat([-trend[:-1], 0 * dates, trend[-1:]])
    return torch.eye(len(moves)) + moves.outer(off_date)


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
