"""Batches of similar size, stacked so that one tensor operation serves them all."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

KEY_RANGE = 2**62
BY_ROW = "x", "y", "offsets", "weights"  # a block's fields that have an entry for each row
PIECE_CELLS = 2**20  # numbers in one piece of work, which then stays near the cache
MOST_TRIALS = 2**24  # in one row, so that a count of trials cannot overflow


def scramble(keys: Tensor, salt: int | Tensor) -> Tensor:
    """Map integers to unrelated ones in [0, KEY_RANGE), the same on every machine (SplitMix64)."""
    salts = torch.as_tensor(salt).numpy().astype(np.uint64)
    with np.errstate(over="ignore"):
        bits = keys.numpy().astype(np.uint64) + (salts + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return torch.from_numpy(((bits ^ (bits >> 31)) >> 2).astype(np.int64))


def trials_in(weights: Tensor) -> Tensor:
    """How many like rows each weighted one stands for. They share its weight equally."""
    return weights.round().clamp(1, MOST_TRIALS).long()


def gram(stacked: Tensor, other: Tensor | None = None) -> Tensor:
    """The sum over B of MᵀM, for (..., B, ·, ·) matrices M. The second M may be an `other`."""
    tall = stacked.flatten(-3, -2)
    return tall.mT @ (tall if other is None else other.flatten(-3, -2))


def weighted_grams(x: Tensor, weights: Tensor) -> Tensor:
    """(K, p, p) the sum of (B, n, p) rows' outer products, under each of the (B, n, K) weights."""
    count, width = weights.shape[2], x.shape[2]
    if count <= width:
        return gram(weights.permute(2, 0, 1)[..., None] * x, x)
    grams, chunk = x.new_zeros(count, width * width), PIECE_CELLS // (width * width + 1) + 1
    chunks = (side.flatten(0, 1).split(chunk) for side in (x, weights))
    for rows, own in zip(*chunks, strict=True) if width else ():
        grams.addmm_(own.T, (rows[:, :, None] * rows[:, None]).flatten(1))
    return grams.view(count, width, width)


def unweighted(x: Tensor) -> Tensor:
    """A block's rows, without the factor by which a sample weight may have scaled them."""
    return x / x[..., :1].clamp(min=torch.finfo(x.dtype).tiny)


@dataclass(frozen=True)
class Block:
    """B batches, each padded to n rows with zeros."""

    x: Tensor  # (B, n, p); column 0 is the intercept's
    y: Tensor  # (B, n)
    sizes: Tensor  # (B,) rows before the padding
    keys: Tensor  # (B,) names each batch, and seeds its random splits
    offsets: Tensor | None = None  # (B, n) added to the predictors: the logarithms of exposures
    weights: Tensor | None = None  # (B, n) how many rows each counts for

    @staticmethod
    def empty(width: int) -> "Block":
        nobody = torch.zeros(0, dtype=torch.int64)
        return Block(torch.zeros(0, 2, width).double(), torch.zeros(0, 2).double(), nobody, nobody)

    def __len__(self) -> int:
        return self.sizes.shape[0]

    @property
    def ranks(self) -> Tensor:
        """(n,) each row's position in its batch."""
        return torch.arange(self.y.shape[1])

    @property
    def present(self) -> Tensor:
        """(B, n) false on the padding."""
        return self.ranks < self.sizes[:, None]

    @property
    def trials(self) -> Tensor:
        """(B, n) how many like rows each stands for; 0 on the padding."""
        return self.present * (1 if self.weights is None else trials_in(self.weights))

    @property
    def lengths(self) -> Tensor:
        """(B,) how many rows each batch stands for."""
        return self.sizes if self.weights is None else self.trials.sum(1)

    def counted(self, longest: float) -> Tensor:
        """(B,) the part of each batch that counts, if none may count for more rows than this."""
        return (longest / self.lengths.to(self.x)).clamp(max=1)

    def masked(self, values: Tensor) -> Tensor:
        """(B, n, ·) values, with zeros on the padding."""
        return values if self._mask is None else values * self._mask

    @cached_property
    def _mask(self) -> Tensor | None:
        return None if self.present.all() else self.present[..., None].to(torch.float32)

    def by_target(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """(B, n, K) a dear function of (…, 1) targets, worked out once for each distinct one."""
        distinct, places = self._distinct_targets
        return function(distinct[:, None])[places]

    @cached_property
    def _distinct_targets(self) -> tuple[Tensor, Tensor]:
        distinct, places = self.y.unique(return_inverse=True)
        return distinct, places

    def weighed(self, values: Tensor) -> Tensor:
        """The same, and each row's times its weight."""
        return self.masked(values) if self.weights is None else values * self.weights[..., None]

    def along(self, directions: Tensor) -> Tensor:
        """(B, n · m, K) each row's m products with each of the (K, m · p) directions."""
        by_output = directions.to(self.x).unflatten(1, (-1, self.x.shape[2])).transpose(0, 1)
        products = self.x @ by_output.flatten(0, 1).T
        return products.view(len(self), self.x.shape[1] * len(by_output), len(directions))

    def spanned(self, basis: Tensor) -> Tensor:
        """`along` the columns of a (m · p, q) basis, which are most often the rows' own."""
        own = torch.eye(self.x.shape[2], dtype=basis.dtype)
        return self.x if torch.equal(basis, own) else self.along(basis.T)

    def predictors(self, weights: Tensor) -> Tensor:
        """(B, n · m, K) for each of the (K, m · p) weights."""
        products = self.along(weights)
        return products if self.offsets is None else products + self.offsets[..., None]

    def by_row(self, values: Tensor) -> Tensor:
        """(B, n, m, K) from (B, n · m, K)."""
        return values.unflatten(1, (self.x.shape[1], -1))

    def gradients(self, pulls: Tensor) -> Tensor:
        """(K, m · p) the sum of the rows times their (B, n · m, K) pulls: `along`, transposed."""
        by_row = self.by_row(pulls)
        sums = by_row.flatten(2).flatten(0, 1).T @ self.x.flatten(0, 1)
        return sums.unflatten(0, by_row.shape[2:]).transpose(0, 1).flatten(1)

    def residuals(self, weights: Tensor) -> Tensor:
        """(B, n, K) y − w·x for each of the (K, p) weights."""
        return self.y[..., None] - self.predictors(weights)

    def with_rows(self, change: Callable[[Tensor], Tensor]) -> "Block":
        """With one change made to each of the (B, n, …) tensors."""
        x, y = change(self.x), change(self.y)
        offsets, weights = (v if v is None else change(v) for v in (self.offsets, self.weights))
        return Block(x, y, self.sizes, self.keys, offsets, weights)

    def double(self) -> "Block":
        return self if self.x.dtype == torch.float64 else self.with_rows(Tensor.double)

    def joined(self, longer: "Block") -> "Block":
        """The batches of both, with the other's padding."""

        def both(name: str) -> Any:
            first, second = getattr(self, name), getattr(longer, name)
            if first is None or first.dim() == 1:
                return first if first is None else torch.cat([first, second])
            rows = second.new_zeros(len(self) + len(longer), *second.shape[1:])
            rows[: len(self), : first.shape[1]], rows[len(self) :] = first, second
            return rows

        return Block(*(both(field.name) for field in fields(self)))

    def pieces(self, cells_per_batch: int) -> list["Block"]:
        """Cut the block, for work that takes so many numbers per batch."""
        count = max(1, PIECE_CELLS // max(cells_per_batch, 1))
        if len(self) <= count:
            return [self]
        return [self.batches(slice(at, at + count)) for at in range(0, len(self), count)]

    def take(self, chosen: Tensor) -> "Block":
        """The batches where the (B,) mask holds."""
        return self if chosen.all() else self.batches(chosen.nonzero()[:, 0])

    def pick_rows(self, index: Tensor, sizes: Tensor) -> "Block":
        """The first `sizes` of each batch's rows in the (B, ·) index."""
        batches = torch.arange(len(self))[:, None]
        return replace(self.with_rows(lambda rows: rows[batches, index]), sizes=sizes).cleared()

    def cleared(self) -> "Block":
        """With zeros on the padding, and every number in the dtype of x."""
        return self.with_rows(
            lambda rows: self.masked(rows.to(self.x).unsqueeze(-1).flatten(2)).view(rows.shape)
        )

    def keep_rows(self, kept: Tensor) -> "Block":
        """The rows where the (B, n) mask holds, moved to the front of their batches."""
        kept = kept & self.present
        return self.pick_rows((~kept).to(torch.int8).argsort(dim=1, stable=True), kept.sum(1))

    def shuffled(self, salt: int) -> "Block":
        """Rows in a random order that depends on the key and the salt, not on their old order."""
        draws = scramble(scramble(self.keys, salt)[:, None], self.ranks)
        order = draws.masked_fill(~self.present, KEY_RANGE).argsort(dim=1, stable=True)
        return self.pick_rows(self._sorted_rows().gather(1, order), self.sizes)

    def drawn(self, most: int) -> Tensor:
        """(B, ·) the row of each of a shuffled batch's first trials, in a random order.

        Rows without weights are in that order already. Others give at `most` so many.
        """
        if self.weights is None or not len(self):
            return self.ranks.expand_as(self.y)
        trials = self.trials[..., None]
        turns = torch.arange(min(most, int(trials.max())))
        draws = scramble(scramble(self.keys[:, None], self.ranks)[..., None], turns)
        # Each trial has an exponential clock: the more a row has left, the sooner the next rings.
        waits = -((draws.double() + 1) / KEY_RANGE).log() / (trials - turns).clamp(min=0)
        count = min(most, int(self.lengths.max()))
        return waits.cumsum(2).flatten(1).topk(count, largest=False).indices // len(turns)

    def single_trials(self) -> "Block":
        """With the weight of one of each row's trials."""
        if self.weights is None:
            return self
        return replace(self, weights=self.weights / trials_in(self.weights))

    def unrolled(self, most: int) -> "Block":
        """A shuffled block with a row for each of the trials that are `drawn`."""
        if self.weights is None:
            return self
        index = self.drawn(most)
        return self.single_trials().pick_rows(index, self.lengths.clamp(max=index.shape[1]))

    def _sorted_rows(self) -> Tensor:
        """(B, n) an order set by the rows' values: by y, then by x along a generic direction."""
        direction = torch.arange(self.x.shape[2]).to(self.x).cos()
        by_x = (self.x * direction).sum(2).argsort(dim=1, stable=True)
        y = self.y.masked_fill(~self.present, torch.inf)
        return by_x.gather(1, y.gather(1, by_x).argsort(dim=1, stable=True))

    def batches(self, index: Tensor | slice) -> "Block":
        chosen = self.with_rows(lambda rows: rows[index])
        return replace(chosen, sizes=self.sizes[index], keys=self.keys[index])
