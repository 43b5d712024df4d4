"""What the nodes tell in an open fit's first exchange."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.errors import require
from fedmix.recipes.common.audit import Column
from fedmix.schema import Survey, TargetSurvey
from fedmix.schema.limits import MAX_MAGNITUDE, MAX_ROWS, Count, Text


@dataclass(frozen=True)
class Census:
    sizes: Tensor  # (LONGEST_COUNTED + 1,) how many batches have each size
    totals: Tensor  # (3,) rows, Σ y unless they are classes, and 1 for a sums-only node
    counts: Tensor  # (4,) rows, zeros, Σ y² and Σ y³, if no family is given and all y are counts
    targets: list[TargetSurvey]
    tables: list[Survey]  # from a node that holds a table
    arrays: list[list[float]]  # from a node that holds arrays: its rows, then Σ x
    columns: list[Column]  # of numbers, to compare nodes by
    left_out: list[tuple[Text, Count]]  # far rows, by their column

    def __post_init__(self) -> None:
        counts = torch.cat([self.sizes.flatten(), self.totals.flatten()[:1]])
        require(
            ((counts >= 0) & (counts < MAX_ROWS)).all() and all(self.arrays),
            "its counts are absurd",
        )
        sums = [
            *self.totals.flatten().tolist(),
            *self.counts.flatten().tolist(),
            *(value for array in self.arrays for value in array),
        ]
        require(all(abs(value) < MAX_ROWS * MAX_MAGNITUDE for value in sums), "its sums are absurd")
