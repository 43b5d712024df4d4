"""With a trained head: its temperature and levels are refitted, and its features whitened.

A network's features share one scale, and their covariance would dwarf the head. So they are
whitened only along their leading axes, which two steps of power iteration find.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.batches import stack
from fedmix.core.block import Block
from fedmix.core.families.registry import family_named
from fedmix.core.features.rotation import Rotation
from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.entries import noise
from fedmix.core.policy import HEADS
from fedmix.errors import require
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.question import Question, Stage, expect_modest, expect_shapes
from fedmix.federation.view import NodeView

SKETCHES = 2
ONE_CLASS = 1e-9  # the labels' entropy
SINGULAR = 1e-12  # of the largest eigenvalue, or of a curvature


@dataclass(frozen=True)
class HeadSums:
    """The predictors are gain · the head's + levels. Sums are of the log-likelihood."""

    sketch: Tensor  # (d, r) the centred features' squares, times the probes
    trace: Tensor  # () of those squares
    gain: Tensor  # (2,) its slope and its curvature
    levels: Tensor  # (3, m) their slopes, their curvatures, and those across them and the gain
    scatter: Tensor  # () of each client's slopes of the levels, squared
    whole = True


@dataclass(frozen=True)
class AskHead(Question[HeadSums]):
    centre: Tensor  # (d,)
    probes: Tensor  # (d, r)
    head: Tensor  # (m, 1 + d) on centred features
    gain: float
    levels: Tensor  # (m,)
    family_name: str
    longest: float  # rows that a client counts for at most
    kind: Literal["head"] = "head"

    answer_type = HeadSums
    bounded = True
    for_all = True

    @property
    def columns(self) -> int:
        return len(self.centre)

    def answer(self, view: NodeView) -> HeadSums:
        rows = view.rows()
        width, outputs = rows.x.shape[1], family_named(self.family_name).outputs
        expect_shapes((self.centre, (width,)), (self.probes, (width, self.probes.shape[-1])))
        expect_shapes((self.head, (outputs, 1 + width)), (self.levels, (outputs,)))
        expect_modest(1 + self.probes.shape[-1], most=1 + width)

        def centred(raw: Block) -> Block:
            return replace(raw, x=pad(raw.x - self.centre, (1, 0), value=1.0))

        blocks = stack(rows, torch.arange(len(rows.clients)), centred)
        return total(map(self._summed, blocks if len(rows.y) else [Block.empty(1 + width)]))

    def _summed(self, block: Block) -> HeadSums:
        family, x = family_named(self.family_name), block.x[..., 1:].flatten(0, 1)
        block = family.weighted(block)
        outputs, ones = block.along(self.head.view(1, -1)), block.x[..., :1, None]
        predictors = self.gain * block.by_row(outputs) + ones * self.levels[:, None]
        predictors = predictors.flatten(1, 2)
        predictors = predictors if block.offsets is None else predictors + block.offsets[..., None]
        working = family.working(block, predictors, x.new_tensor([family.first_dispersion]))
        outputs = working.centred(outputs)
        weights = working.weights * block.counted(self.longest)[:, None, None]
        pulls = weights * working.residuals
        gain = torch.stack([(pulls * outputs).sum(), (weights * outputs.square()).sum()])
        terms = pulls, (ones * block.by_row(weights)).flatten(1, 2), weights * outputs
        levels = torch.stack([(ones * block.by_row(term)).sum((1, 3)) for term in terms])
        sketch, scatter = x.T @ (x @ self.probes), levels[0].square().sum()
        return HeadSums(sketch, x.square().sum(), gain, levels.sum(1), scatter)


@dataclass(frozen=True)
class Recalibrating(Stage[HeadSums]):
    centre: Tensor
    probes: Tensor  # (d, r) orthonormal; after the sketches, principal axes times their spreads
    gain: float
    levels: Tensor
    taken: int = 0
    settled: bool = False
    trace: float = 0.0  # of the features' covariance

    name = "head"

    @staticmethod
    def start(centre: Tensor, context: FitContext) -> "Recalibrating":
        outputs, width = len(centred_head(centre, context)), len(centre)
        varies = not context.classes or context.frame.response.loss > ONE_CLASS
        require(varies, "every row has the same label, so there is nothing to learn")
        rank = min(width, max(HEADS.axes_per_output * outputs, HEADS.axes_cells // width, 1))
        probes = torch.linalg.qr(noise((width, rank), context.generator("axes"))).Q
        return Recalibrating(centre, probes, 1.0, centre.new_zeros(outputs))

    @property
    def done(self) -> bool:
        return self.taken >= (SKETCHES if self.settled else HEADS.steps)

    def ask(self, context: FitContext) -> AskHead:
        probes = self.probes if self.taken < SKETCHES else self.probes[:, :0]
        head, name = centred_head(self.centre, context), context.frame.response.family_name
        return AskHead(self.centre, probes, head, self.gain, self.levels, name, context.longest)

    def advance(self, answer: HeadSums, context: FitContext) -> "Recalibrating":
        probes, rows = self.probes, context.table_rows + context.copies
        if self.taken < SKETCHES - 1:
            probes = torch.linalg.qr(answer.sketch).Q
        elif self.taken < SKETCHES:
            probes = _nystrom(answer.sketch / rows, probes)
        stepped = self._stepped(answer, context)
        hurried = self.taken + 1 >= context.settings.max_exchanges // HEADS.one_in
        stepped = replace(stepped, probes=probes, trace=float(answer.trace) / rows)
        return replace(stepped, taken=self.taken + 1, settled=stepped.settled or hurried)

    def _stepped(self, answer: HeadSums, context: FitContext) -> "Recalibrating":
        """Newton's step, in which each class's level is tied only to the gain."""
        family, (slope, curvature) = context.frame.response.family, answer.gain
        slopes, curvatures, across = answer.levels
        prior = self._level_prior(answer) if context.classes else 0.0
        slopes, curvatures = slopes - prior * self.levels, curvatures + prior
        free = curvature - across @ (across / curvatures)
        change = float((slope - across @ (slopes / curvatures)) / free)
        gain = self.gain + change if free > SINGULAR * curvature else self.gain
        if not family.linear:
            gain = min(max(gain, self.gain / HEADS.quickest), self.gain * HEADS.quickest)
        moves = (slopes - across * (gain - self.gain)) / curvatures
        moves = moves.clamp(-family.stride, family.stride)
        moved = free * (gain - self.gain) ** 2 + slopes @ (slopes / curvatures) / len(slopes)
        settled = family.linear or bool(moved < HEADS.settled)
        return replace(self, gain=gain, levels=self.levels + moves, settled=settled)

    def _level_prior(self, answer: HeadSums) -> float:
        """The weight of the belief that the head's levels are right, by the method of moments.

        Clients, not rows, are independent, so their scatter tells what chance would give.
        """
        slopes, curvatures, _ = answer.levels
        beyond_chance = (slopes + curvatures * self.levels).square().sum() - answer.scatter
        variance = (beyond_chance / curvatures.square().sum()).clamp(min=SINGULAR)
        return max(HEADS.level_rows, float(answer.scatter / curvatures.sum() / variance))

    def whitening(self, context: FitContext) -> Whitening:
        axes, spreads, _ = torch.linalg.svd(self.probes, full_matrices=False)
        variance = self.trace / len(self.centre) or 1.0
        rotation = Rotation.whitening(axes, spreads.square() + HEADS.faint * variance)
        head = self.gain * centred_head(self.centre, context)
        head[:, 0] += self.levels
        return leaning_on(head, context.frame, self.centre, variance**0.5, rotation)


def centred_head(centre: Tensor, context: FitContext) -> Tensor:
    """(m, 1 + d) the user's head, on [1, x − centre]."""
    head, family = context.settings.head, context.frame.response.family
    assert head is not None
    require(
        head.shape[1] == 1 + len(centre),
        f"the head takes {head.shape[1] - 1:,} features, but the rows have {len(centre):,}; "
        "give the head's own inputs, as a tensor",
    )
    head = family.from_head(head.T).T
    return torch.column_stack([head[:, 0] + head[:, 1:] @ centre, head[:, 1:]])


def leaning_on(
    head: Tensor, frame: Whitening, centre: Tensor, spread: float, rotation: Rotation
) -> Whitening:
    """The target as `frame` scales it, with these features, and a `centred_head` to start from."""
    level = frame.pooled[:1]
    slopes = torch.linalg.solve(rotation.matrix, head[:, 1:].T).T
    whitened = torch.column_stack([head[:, 0] - level, slopes]).flatten() / frame.scale
    spreads, pooled = torch.full_like(centre, spread), pad(level, (0, len(centre)))
    features = centre, spreads, rotation.factor, pooled, frame.scale, 0 * centre
    return Whitening(*features, frame.response, rotation.rest, whitened)


def _nystrom(sketch: Tensor, probes: Tensor) -> Tensor:
    """(d, r) a root of the matrix whose product with the probes is the sketch."""
    values, vectors = torch.linalg.eigh(probes.T @ sketch)
    root: Tensor = sketch @ vectors * values.rsqrt().where(values > SINGULAR * values[-1].abs(), 0)
    return root
