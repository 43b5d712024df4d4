"""Batches of similar size, stacked so that one tensor operation serves them all."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

KEY_RANGE = 2**62
PIECE_CELLS = 2**20  # numbers in one piece of work, which then stays near the cache


def scramble(keys: Tensor, salt: int | Tensor) -> Tensor:
    """Map integers to unrelated ones in [0, KEY_RANGE), the same on every machine (SplitMix64)."""
    salts = torch.as_tensor(salt).cpu().numpy().astype(np.uint64)
    with np.errstate(over="ignore"):
        bits = keys.cpu().numpy().astype(np.uint64) + (salts + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return torch.from_numpy(((bits ^ (bits >> 31)) >> 2).astype(np.int64)).to(keys.device)


@dataclass(frozen=True)
class Block:
    """B batches, each padded to n rows with zeros."""

    x: Tensor  # (B, n, p); column 0 is the intercept's
    y: Tensor  # (B, n)
    sizes: Tensor  # (B,) rows before the padding
    keys: Tensor  # (B,) names each batch, and seeds its random splits

    @staticmethod
    def empty(width: int) -> "Block":
        nobody = torch.zeros(0, dtype=torch.int64)
        return Block(torch.zeros(0, 2, width).double(), torch.zeros(0, 2).double(), nobody, nobody)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def ranks(self) -> Tensor:
        """(n,) each row's position in its batch."""
        return torch.arange(self.y.shape[1], device=self.y.device)

    @property
    def present(self) -> Tensor:
        """(B, n) false on the padding."""
        return self.ranks < self.sizes[:, None]

    def masked(self, values: Tensor) -> Tensor:
        """(B, n, ·) values, with zeros on the padding."""
        padded = bool((self.sizes < self.y.shape[1]).any())
        return values * self.present[..., None] if padded else values

    def predictors(self, weights: Tensor) -> Tensor:
        """(B, n, K) w·x for each of the (K, p) weights."""
        return self.x @ weights.to(self.x).T

    def residuals(self, weights: Tensor) -> Tensor:
        """(B, n, K) y − w·x for each of the (K, p) weights."""
        return self.y[..., None] - self.predictors(weights)

    def double(self) -> "Block":
        return Block(self.x.double(), self.y.double(), self.sizes, self.keys)

    def pieces(self, cells_per_batch: int) -> list["Block"]:
        """Cut the block, for work that takes so many numbers per batch."""
        count = max(1, PIECE_CELLS // max(cells_per_batch, 1))
        fields = (self.x, self.y, self.sizes, self.keys)
        return [Block(*piece) for piece in zip(*(f.split(count) for f in fields), strict=True)]

    def take(self, chosen: Tensor) -> "Block":
        """The batches where the (B,) mask holds."""
        if chosen.all():
            return self
        return Block(self.x[chosen], self.y[chosen], self.sizes[chosen], self.keys[chosen])

    def keep_rows(self, kept: Tensor) -> "Block":
        """The rows where the (B, n) mask holds, moved to the front of their batches."""
        kept = kept & self.present
        masked = Block(self.x * kept[..., None], self.y * kept, kept.sum(1), self.keys)
        return masked._reorder((~kept).to(torch.int8).argsort(dim=1, stable=True))

    def shuffled(self, salt: int) -> "Block":
        """Rows in a random order that depends on the key and the salt, not on their old order."""
        draws = scramble(scramble(self.keys, salt)[:, None], self.ranks)
        order = draws.masked_fill(~self.present, KEY_RANGE).argsort(dim=1, stable=True)
        return self._reorder(self._sorted_rows().gather(1, order))

    def _sorted_rows(self) -> Tensor:
        """(B, n) an order set by the rows' values: by y, then by x along a generic direction."""
        direction = torch.arange(self.x.shape[2]).to(self.x).cos()
        by_x = (self.x * direction).sum(2).argsort(dim=1, stable=True)
        y = self.y.masked_fill(~self.present, torch.inf)
        return by_x.gather(1, y.gather(1, by_x).argsort(dim=1, stable=True))

    def _reorder(self, order: Tensor) -> "Block":
        batches = torch.arange(len(self), device=order.device)[:, None]
        return Block(self.x[batches, order], self.y[batches, order], self.sizes, self.keys)
