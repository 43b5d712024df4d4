"""The fixed cells into which a sums-only node cuts its clients, and which no sum may split."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from fedmix.core.block import KEY_RANGE, Block, scramble
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays, client_keys, numbered_clients

GOLDEN = 0.6180339887498949  # steps of this part of a circle spread evenly, however many


@dataclass(frozen=True)
class Cells:
    """Clients of like size share a cell. The cut ignores the seed, so no run can choose another.

    The seed only moves whole cells among samples and folds.
    """

    of_client: Tensor  # (clients,) in the order of the node's rows
    keys: Tensor  # (clients,) sorted
    of_key: Tensor  # (clients,) the cell of each of those keys
    turn: int  # where the cells start among samples and folds; it differs from node to node

    @staticmethod
    def cut(data: Table | Arrays, least: int, seed: int) -> "Cells":
        """Each cell has `least` clients or more, if the node has."""
        owners, labels = numbered_clients(data)
        by_id = client_keys(labels, 0).argsort()
        places = by_id[owners.bincount()[by_id].argsort(stable=True)].argsort()
        cells = places * max(1, len(labels) // least) // max(1, len(labels))
        keys, order = client_keys(labels, seed).sort()
        return Cells(cells, keys, cells[order], int(scramble(keys[:1], seed).sum()))

    def of(self, keys: Tensor) -> Tensor:
        """The cells of the clients with these keys."""
        return self.of_key[torch.searchsorted(self.keys, keys)]

    @property
    def draws(self) -> Tensor:
        """(clients,) evenly spread over [0, 1), and alike within a cell."""
        return self._key(self.of_client).double() / KEY_RANGE

    def means(self, values: Tensor) -> Tensor:
        """(clients,) values, each replaced by its cell's mean."""
        cells = self.of_client
        return (cells.bincount(values.double()) / cells.bincount())[cells].double()

    def disguised(self, blocks: list[Block]) -> list[Block]:
        """For choosing among batches: each bears its cell's key, and its cell's least size."""
        if (mark := blocks[0].keys) not in self._disguises:
            self._disguises[mark] = self._disguised(blocks)
        return list(self._disguises[mark])

    @cached_property
    def _disguises(self) -> WeakTensorKeyDictionary:
        """Every step needs them. They go when the node frees its blocks."""
        return WeakTensorKeyDictionary()

    def _disguised(self, blocks: list[Block]) -> list[Block]:
        cells = [self.of(block.keys) for block in blocks]
        sizes = torch.cat([block.lengths for block in blocks])
        least = torch.zeros_like(sizes).scatter_reduce(
            0, torch.cat(cells), sizes, "amin", include_self=False
        )
        return [
            replace(block, sizes=least[own], keys=self._key(own), weights=None)
            for block, own in zip(blocks, cells, strict=True)
        ]

    def _key(self, cells: Tensor) -> Tensor:
        return ((self.turn / KEY_RANGE + GOLDEN * cells.double()) % 1 * KEY_RANGE).long()


def folds_of(keys: Tensor, count: int, cells: Cells | None) -> Tensor:
    """(B,) the folds that hold out these clients. Cells are dealt in turn, short and long alike."""
    return (keys if cells is None else cells.of(keys) + cells.turn) % count
