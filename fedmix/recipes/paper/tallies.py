"""The rules of `selection`, row by row."""

from itertools import count as counting

import torch
from torch import Tensor

from fedmix.core.batches import padded
from fedmix.core.block import Block
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.streaming.averaging import Rule, Sums
from fedmix.core.streaming.stream import Belief, Stream
from fedmix.recipes.paper.clipping import part_count
from fedmix.recipes.paper.selection import losses

PARTS = 1, 3, 5  # all that `part_count` gives


class LeastLoss(Rule):
    def __init__(self, fitted: Fitted) -> None:
        self.stream = Stream(fitted.mixture[: fitted.groups])
        self.places = torch.arange(fitted.groups)

    def initial(self) -> Sums:
        return (0 * self.stream.dispersions[None],)

    def updated(self, sums: Sums, row: Block, count: Tensor) -> Sums:
        total = sums[0] + losses(row, self.stream.weights, self.stream.family)
        return (total - total.min(),)

    def chosen(self, sums: Sums, count: Tensor) -> tuple[Tensor, Belief]:
        return (self.places == sums[0].argmin(1, keepdim=True)).to(sums[0]), ()


class Tournament(Rule):
    """Rows are dealt out in turn to the parts of each median that more rows may call for."""

    def __init__(self, fitted: Fitted) -> None:
        self.stream, self.bars = Stream(fitted.mixture[: fitted.groups]), fitted.gaps / 4
        firsts = [_rows_for(parts) for parts in PARTS]
        spans = zip(PARTS, firsts, [*firsts[1:], torch.inf], strict=True)
        # For each part: its place, how many its median has, and the rows for which that serves.
        table = [(part, parts, *rows) for parts, *rows in spans for part in range(parts)]
        self.part, self.parts, self.first, self.beyond = self.bars.new_tensor(table).T.clone()
        self.later = torch.ones_like(self.bars).triu(1)

    def initial(self) -> Sums:
        """By holder and challenger: each part's projected gradients, and what gives a curvature."""
        nothing = 0 * self.bars
        return nothing.expand(len(self.part), -1, -1), nothing, nothing

    def updated(self, sums: Sums, row: Block, count: Tensor) -> Sums:
        predictors = self.stream.means((), row)
        pulls = self.stream.family.pulls(row, predictors)[0]
        apart = predictors[0, :, None] - predictors[0, :, :, None]
        mine = (count % self.parts == self.part).to(apart)[:, None, None]
        return (
            sums[0] + mine * (pulls[..., None] * apart).sum(0),
            sums[1] + ((pulls[..., None] - pulls[:, None]) * apart).sum(0),
            sums[2] + apart.square().sum(0),
        )

    def chosen(self, sums: Sums, count: Tensor) -> tuple[Tensor, Belief]:
        projected, changes, squares = sums
        sizes = ((count - self.part) / self.parts).ceil()[:, None, None]
        above = projected * squares > sizes * changes * self.bars
        # A median is above the bar if most of its parts are.
        votes = ((self.first <= count) & (count < self.beyond)) / self.parts
        falls = self.later * ((votes[:, None, None] * above).sum(0) > 0.5)
        places = torch.eye(len(falls)).to(falls)
        holder = places[:1]
        for challenger in range(1, len(falls)):
            holder = holder + holder @ falls[:, challenger, None] * (places[challenger] - holder)
        return holder, ()


def _rows_for(parts: int) -> int:
    """From which a batch, once padded, has so many."""
    return next(n for n in counting(1) if part_count(int(padded(torch.tensor(n)))) >= parts)
