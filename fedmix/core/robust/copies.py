"""Rows that a table holds more than once, as a careless join or a repeated export leaves them.

A copy looks like a second measurement without noise. A fit would trust it, and a held-out row would
be given away by its twin. But where x and y take few values, equal rows are no copies.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.core.rows import CHUNK_ROWS, Rows

HARMLESS = 0.01  # the part of the rows that may be copies without swaying a fit
BEYOND_CHANCE = 5.0  # times the equal rows that ties in x and ties in y would give together


@dataclass(frozen=True)
class Repeats:
    """How many rows share something with an earlier row of their client."""

    both: Tensor  # () x and y
    x_alone: Tensor  # ()
    y_alone: Tensor  # ()
    neither: Tensor  # ()
    undivided: Tensor  # () rows of the nodes whose table is not a whole multiple of a smaller one

    @staticmethod
    def none() -> "Repeats":
        """No evidence either way."""
        return Repeats(*torch.zeros(5, dtype=torch.float64))

    @property
    def are_copies(self) -> bool:
        beyond_chance = self.both * self.neither > BEYOND_CHANCE * self.x_alone * self.y_alone
        rows = self.both + self.x_alone + self.y_alone + self.neither
        return bool((beyond_chance or not self.undivided) and self.both > HARMLESS * rows)


def find_copies(rows: Rows) -> tuple[Tensor, Repeats]:
    """(n,) the rows to drop if the repeats prove to be copies, and the evidence on that."""
    direction = torch.arange(rows.x.shape[1]).double().cos()
    places = direction.new_empty(len(rows.x))  # results kept apart would fragment the heap
    for chunk, own in zip(rows.x.split(CHUNK_ROWS), places.split(CHUNK_ROWS), strict=True):
        own.copy_((chunk * direction).sum(1))
    values = {"client": rows.owners, "x": places, "y": rows.y}
    frame = pd.DataFrame({name: column.numpy() for name, column in values.items()})
    x, y = (frame.duplicated(["client", name]).to_numpy() for name in "xy")
    both = frame.duplicated().to_numpy() if x.any() and y.any() else x & y
    x, y, owners = x & ~both, y & ~both, frame["client"].to_numpy()
    # A client whose rows tie in x alone, and in y alone, may well tie in both.
    tied = np.isin(owners, np.intersect1d(owners[x], owners[y]))
    copies = both.copy()
    copies[tied] = _beyond_proportions(frame[tied], owners[tied])
    # Where ties come by chance, only a table that is whole k times over shows its copies.
    may_divide = len(rows.clients) < (~both).sum() <= both.sum()
    divides = may_divide and (multiple := _beyond_proportions(frame, 0 * owners)).any()
    copies = multiple if divides else copies
    neither = (~(both | x | y)).sum() - len(rows.clients)
    undivided = len(both) * (not divides)
    counts = torch.tensor([both.sum(), x.sum(), y.sum(), neither, undivided], dtype=torch.float64)
    return torch.from_numpy(copies), Repeats(*counts)


def _beyond_proportions(frame: pd.DataFrame, owners: np.ndarray) -> np.ndarray:
    """The rows that can go while each owner's distinct rows keep their proportions."""
    equal = frame.groupby(list(frame))
    divisors = np.zeros(owners.max(initial=0) + 1, dtype=int)
    np.gcd.at(divisors, owners, equal["y"].transform("size").to_numpy(int))
    beyond: np.ndarray = equal.cumcount().to_numpy() % divisors[owners] > 0
    return beyond
