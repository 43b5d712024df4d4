"""A node's side of discovery: the two questions of each step of the paper's Algorithm 1."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family
from fedmix.core.families.registry import family_named
from fedmix.core.stacked import Stacked
from fedmix.errors import require
from fedmix.federation.aggregation import total
from fedmix.federation.context import LONGEST_COUNTED
from fedmix.federation.question import Question, expect_modest, expect_shapes
from fedmix.federation.sampling import Window
from fedmix.federation.view import NodeView
from fedmix.recipes.paper import clipping, selection, subspace, transforms
from fedmix.recipes.paper.descent import Medium
from fedmix.recipes.paper.filtering import Parts

MOST_PARTS = 16  # of a median of means
HOPELESS = 1e3  # a mean loss, over the batch's largest target. Under a log link it has no bound.


@dataclass(frozen=True)
class Step:
    """Where the A candidates stand, and how this step treats the rows."""

    weights: Tensor  # (A, p)
    clips: Tensor  # (A,)
    anchors: Tensor  # (A,) keys
    medium_rows: int  # batches of so many rows are medium
    parts: int  # of a median of means
    number: int
    disjoint_steps: int  # R if each of R steps has data of its own, else 0
    symmetrise: bool
    max_norm: float | None
    family_name: str

    def check(self, width: int) -> None:
        count = self.anchors.numel()
        expect_shapes((self.weights, (count, self.family.outputs * width)), (self.clips, (count,)))
        expect_modest(count)
        expect_modest(self.parts, most=MOST_PARTS)

    @property
    def family(self) -> Family:
        return family_named(self.family_name)

    def pulls(self, block: Block) -> Tensor:
        """(B, N, A)"""
        return self.family.pulls(block, block.predictors(self.weights))

    def prepare(self, block: Block, trials: int = LONGEST_COUNTED) -> Block:
        """Shuffle and transform the rows. Disjoint steps keep one order, to cut it into pieces.

        Weighted rows give so many of their `trials`.
        """
        if block.y.shape[1] > 2 or block.weights is not None:
            block = block.shuffled(0 if self.disjoint_steps else self.number).unrolled(trials)
        if self.max_norm is not None:
            block = transforms.drop_huge_rows(block, self.max_norm)
        return transforms.symmetrise(block) if self.symmetrise else block

    def is_anchor(self, block: Block) -> Tensor:
        return torch.isin(block.keys, self.anchors)

    def anchor_rows(self, block: Block, half: int) -> Block:
        """With disjoint steps, the anchors keep only their rows for this half of this step."""
        if not self.disjoint_steps:
            return block
        own = block.ranks % (2 * self.disjoint_steps) == 2 * (self.number - 1) + half
        return block.keep_rows(own | ~self.is_anchor(block)[:, None])


@dataclass(frozen=True)
class Pairs(Stacked):
    gradients: Tensor  # (B, A, 2, p)


@dataclass(frozen=True)
class Subspaces:
    matrices: Tensor | None  # (A, p, p), or (A, p, m) times the sketches
    pairs: list[Pairs]  # in place of the matrices, from a node for which they are smaller
    clips: Tensor  # (A,) ClipEst on the anchors that the node holds, else 0

    def __post_init__(self) -> None:
        require(self.matrices is not None or self.pairs, "it holds neither matrices nor pairs")


@dataclass(frozen=True)
class AskSubspaces(Question[Subspaces]):
    """GradSubEst's matrices, and ClipEst for the question that follows."""

    step: Step
    window: Window
    sketches: Tensor | None  # (A, p, m)
    kind: Literal["subspaces"] = "subspaces"
    answer_type = Subspaces

    def check(self, width: int) -> None:
        self.step.check(width)
        if self.sketches is not None:
            expect_shapes((self.sketches, (*self.step.weights.shape, *self.sketches.shape[-1:])))

    def answer(self, view: NodeView) -> Subspaces:
        step = self.step
        if view.min_batches > 1 and step.max_norm is not None:  # it would pick single rows
            return replace(self, step=replace(step, max_norm=None)).answer(view)
        blocks = view.where(self._used, min_rows=4 if step.symmetrise else 2)
        batches = sum(map(len, blocks))
        columns = (step.weights if self.sketches is None else self.sketches).shape[-1]
        few = 2 * batches < columns and not view.sums_only
        sums = total(self._answer_block(block, few) for block in blocks)
        return Subspaces(sums.matrices, sums.pairs, self._clips(view))

    def _used(self, block: Block) -> Tensor:
        medium = block.lengths >= self.step.medium_rows
        if self.step.disjoint_steps:
            return self.window.holds(block) & ~medium & ~self.step.is_anchor(block)
        return self.window.holds(block)

    def _answer_block(self, block: Block, as_pairs: bool) -> Subspaces:
        block = self.step.prepare(block, subspace.LONGEST)
        block = block.take(block.sizes >= 2)
        clipped = clipping.clipped_residuals(self.step.pulls(block), self.step.clips)
        halves = subspace.half_weights(block)
        pairs = (subspace.gradient_pairs(block, halves, one) for one in clipped.unbind(2))
        nothing = torch.zeros(())
        if as_pairs and len(block):
            return Subspaces(None, [Pairs(torch.stack(list(pairs), 1))], nothing)
        sketches = None if self.sketches is None else self.sketches.to(block.x)
        matrices = subspace.pair_matrices(pairs, sketches)
        # A node without batches shows the shapes of both forms.
        no_pairs = Pairs(block.x.new_zeros(0, clipped.shape[2], 2, self.step.weights.shape[1]))
        return Subspaces(matrices, [no_pairs] if as_pairs else [], nothing)

    def _clips(self, view: NodeView) -> Tensor:
        step = self.step
        clips = torch.zeros_like(step.clips)
        for block in () if view.sums_only else view.where(step.is_anchor):
            rows = step.anchor_rows(step.prepare(block), half=0)
            estimates = clipping.clip_estimate(rows, step.pulls(rows), step.parts)
            clips += (estimates * (block.keys[:, None] == step.anchors)).sum(0)
        return clips


@dataclass(frozen=True)
class AskGradients(Question[list[Medium]]):
    """The projected gradients of the medium batches and the anchors, for GradEst."""

    step: Step
    window: Window
    bases: Tensor  # (A, p, ℓ)
    headings: Tensor  # (A, p) unit vectors along the last steps
    most: int  # batches to report beside the anchors, should the window hold more than expected
    kind: Literal["gradients"] = "gradients"
    answer_type = list[Medium]

    def check(self, width: int) -> None:
        self.step.check(width)
        shape = tuple(self.step.weights.shape)
        expect_shapes((self.bases, (*shape, *self.bases.shape[-1:])), (self.headings, shape))

    def answer(self, view: NodeView) -> list[Medium]:
        nothing = [Block.empty(self.bases.shape[1] // self.step.family.outputs)]
        blocks = nothing if view.sums_only else view.where(self._used)
        lowest = torch.cat([block.keys for block in blocks]).sort().values[: self.most]
        blocks = [
            block.take(torch.isin(block.keys, lowest) | self.step.is_anchor(block))
            for block in blocks
        ]
        return [Medium.join([self._answer_block(block) for block in blocks])]

    def _used(self, block: Block) -> Tensor:
        medium = block.lengths >= self.step.medium_rows
        return medium & self.window.holds(block) | self.step.is_anchor(block)

    def _answer_block(self, block: Block) -> Medium:
        step = self.step
        block = step.anchor_rows(step.prepare(block), half=1)
        clipped = clipping.clipped_residuals(step.pulls(block), step.clips)
        count = 2 * step.parts if step.disjoint_steps else step.parts
        parts = [
            Parts.of(block, one, basis, count)
            for one, basis in zip(clipped.unbind(2), self.bases.to(block.x), strict=True)
        ]
        rows = block.sizes.clamp(min=1)[:, None]
        losses = selection.losses(block, step.weights, step.family) / rows
        return Medium(
            keys=block.keys,
            counts=parts[0].counts,
            sums=torch.stack([part.sums for part in parts], 1),
            squares=torch.stack([part.squares for part in parts], 1),
            losses=losses.minimum(HOPELESS * (1 + block.y.abs().amax(1, keepdim=True))),
            curvatures=block.along(self.headings).square().sum(1) / rows,
        )
