"""A node's data as a question sees it, and the rule that keeps every sum over enough clients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.robust.copies import Repeats
from fedmix.core.robust.sums import NO_SIEVE, SIEVE, Sieve
from fedmix.federation.cells import Cells, folds_of
from fedmix.federation.context import FOLDS, LONGEST_COUNTED
from fedmix.federation.dp.noise import Noise
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays


@dataclass(frozen=True)
class NodeView:
    """What a question does not need is not prepared.

    Under `min_batches`, samples, folds and weights treat a cell's clients alike. Any sum or
    difference of replies then covers whole cells, so a question must choose clients and rows
    only here.
    """

    data: Callable[[], Table | Arrays]
    rows: Callable[[], Arrays]
    blocks: Callable[[], list[Block]]
    min_batches: int = 1
    cells: Cells | None = None  # if `min_batches` is above 1
    sends_labels: bool = True  # of categories and of classes
    masked: bool = False  # whether the answer goes into a masked sum, which takes no lists
    find_copies: Callable[[], tuple[Tensor, Repeats]] | None = None
    left_out: Sequence[tuple[str, int]] = ()  # far rows by column, if the server may know
    apart: np.ndarray | None = None  # (n,) the rows of far clients who may be a group
    noise: Noise | None = None  # that a private answer gets

    @staticmethod
    @cache
    def empty(columns: int, width: int) -> "NodeView":
        """A node without batches. Its answers are zeros, and show the shapes to expect."""
        rows = Arrays.of(torch.zeros(0, columns).double(), [], [])
        return NodeView(lambda: rows, lambda: rows, lambda: [Block.empty(width)])

    @property
    def sums_only(self) -> bool:
        return self.min_batches > 1 or self.masked

    @property
    def sieve(self) -> Sieve:
        """A node with cells has left out its wild rows already, once and for all sums."""
        return SIEVE if self.cells is None else NO_SIEVE

    def copies(self) -> tuple[Tensor, Repeats]:
        """(n,) the rows that the server may have dropped, and the evidence. None, with cells."""
        if self.find_copies is None or self.cells is not None:
            return torch.zeros_like(self.rows().owners, dtype=torch.bool), Repeats.none()
        return self.find_copies()

    def where(self, wanted: Callable[[Block], Tensor], *, min_rows: int = 1) -> list[Block]:
        """The wanted batches among those of `min_rows` or more. The list is never empty.

        `wanted` judges by keys and lengths. If it wants none of the node's cells, one stands in.
        """
        blocks = self.blocks()
        seen = blocks if self.cells is None else self.cells.disguised(blocks)
        usable = [block.lengths >= min_rows for block in seen]
        masks = [mask & wanted(block) for mask, block in zip(usable, seen, strict=True)]
        if self.cells is not None and not any(mask.any() for mask in masks):
            keys = torch.cat([block.keys[mask] for mask, block in zip(usable, seen, strict=True)])
            masks = [torch.isin(block.keys, keys.sort().values[:1]) for block in seen]
        taken = [block.take(mask) for mask, block in zip(masks, blocks, strict=True) if mask.any()]
        return taken or [Block.empty(blocks[0].x.shape[2])]

    def held_out(self, block: Block, folds: int) -> Tensor:
        """(B, folds) whether a fold holds a client out. A single one holds out a third."""
        own = folds_of(block.keys, max(folds, FOLDS), self.cells) if folds else block.keys
        return own[:, None] == torch.arange(folds).to(own)

    def held_blocks(self, wanted: Callable[[Block], Tensor], fold: int, folds: int) -> list[Block]:
        """The wanted batches that a fold holds out, of those that can be scored."""
        blocks = self.where(wanted, min_rows=2)
        return [block.take(self.held_out(block, folds)[:, fold]) for block in blocks]

    def can_hold_out(self, blocks: list[Block], folds: int) -> bool:
        """Not if a node with cells has all these batches in one fold: it may be the only node."""
        used = torch.cat([self.held_out(block, max(folds, FOLDS)) for block in blocks]).any(0)
        return self.cells is None or int(used.sum()) > 1

    def size_counts(self, sizes: Tensor) -> Tensor:
        """How many of the clients with these sizes have 0, 1, 2, … rows."""
        counted = self.blurred(sizes).round().long().clamp(max=LONGEST_COUNTED)
        return counted.bincount(minlength=LONGEST_COUNTED + 1).double()

    def blurred(self, sizes: Tensor) -> Tensor:
        """(clients,) sizes that single out no client of a node with cells."""
        return sizes.double() if self.cells is None else self.cells.means(sizes)
