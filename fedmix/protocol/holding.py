"""A node's data as a question sees it, and the rule that keeps every sum over enough clients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.data.block import Block
from fedmix.data.rows import Rows
from fedmix.protocol.sampling import held_out
from fedmix.tables import Table


@dataclass(frozen=True)
class Holding:
    """What a question does not need is not prepared."""

    data: Callable[[], Table | Rows]
    rows: Callable[[], Rows]
    blocks: Callable[[], list[Block]]
    min_batches: int = 1

    @staticmethod
    def empty(columns: int, width: int) -> "Holding":
        """A node without batches. Its answers are zeros, and show the shapes to expect."""
        rows = Rows.of(torch.zeros(0, columns).double(), [], [])
        return Holding(lambda: rows, lambda: rows, lambda: [Block.empty(width)])

    @property
    def sums_only(self) -> bool:
        return self.min_batches > 1

    def where(self, wanted: Callable[[Block], Tensor], *, min_rows: int = 1) -> list[Block]:
        """The wanted batches among those of `min_rows` or more. The list is never empty.

        Neither a sum nor its difference from the sum over all may cover fewer than `min_batches`.
        Where one would, all batches stand in for the wanted; if those are too few, none are given.
        """
        blocks = self.blocks()
        usable = [block.sizes >= min_rows for block in blocks]
        masks = [mask & wanted(block) for mask, block in zip(usable, blocks, strict=True)]
        available, count = (sum(int(mask.sum()) for mask in side) for side in (usable, masks))
        if self.sums_only and min(count, available - count) < self.min_batches:
            masks, count = usable, available
        if count < self.min_batches:
            return [Block.empty(blocks[0].x.shape[2])]
        return [block.take(mask) for mask, block in zip(masks, blocks, strict=True) if mask.any()]

    def blurred(self, sizes: Tensor) -> Tensor:
        """Batches' sizes, averaged over runs of `min_batches`: as weights, they single out none."""
        runs = (sizes.argsort(stable=True).argsort() // self.min_batches).clamp(
            max=len(sizes) // self.min_batches - 1
        )
        return (runs.bincount(sizes.double()) / runs.bincount())[runs].double()

    def can_hold_out(self, blocks: list[Block], folds: int) -> bool:
        """Whether every fold of these batches has enough clients to be summed apart."""
        counts = torch.cat([held_out(block, folds) for block in blocks]).sum(0)
        return not self.sums_only or bool((counts >= self.min_batches).all())
