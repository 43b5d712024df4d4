"""Which of its rows a held-out client reveals, and on which it is scored."""

from typing import NamedTuple

import numpy as np
import pandas as pd

REVEALED = (0, 1, 2, 4, 8, 16)
HORIZONS = 6  # later times, on which a client is scored


class Split(NamedTuple):
    """A row stands for one or more trials, which may fall on different sides."""

    trials: np.ndarray  # (n,)
    reserved: np.ndarray  # (n,) how many trials, or times, the row's client may reveal
    places: np.ndarray  # (n, ·) of the row's first trials, in the order of revealing
    horizons: np.ndarray | None = None  # (n,) the row's time, counted from the last revealed

    @staticmethod
    def at_random(owners: np.ndarray, trials: np.ndarray, seed: int) -> "Split":
        # Each trial has an exponential clock, and trials are revealed in the order that they ring.
        left = trials[:, None] - np.arange(min(trials.max(), REVEALED[-1]))
        waits = -np.log1p(-np.random.default_rng(seed).random(left.shape)) / left.clip(min=1)
        times = pd.Series(np.where(left > 0, waits.cumsum(1), np.nan).ravel())
        places = times.groupby(owners.repeat(left.shape[1])).rank().to_numpy() - 1
        reserved = (np.bincount(owners, trials).astype(int) // 2).clip(max=REVEALED[-1])[owners]
        return Split(trials, reserved, places.reshape(left.shape))

    @staticmethod
    def in_time(owners: np.ndarray, times: np.ndarray, cuts: np.ndarray | None = None) -> "Split":
        """A client reveals the latest of its earlier times, each with all its rows.

        Those are the first half, or those up to its rows' (n,) `cuts`.
        """
        ranks = pd.Series(times).groupby(owners).rank(method="dense").astype(int)
        earlier = ranks.groupby(owners).transform("max").to_numpy() // 2
        if cuts is not None:
            earlier = ranks.where(times <= cuts, 0).groupby(owners).transform("max").to_numpy()
        horizons = ranks.to_numpy() - earlier
        places = np.where(horizons > 0, np.inf, -horizons)[:, None]
        return Split(np.ones_like(earlier), earlier.clip(max=REVEALED[-1]), places, horizons)

    @property
    def counts(self) -> list[int]:
        """Those of `REVEALED` that some client can make use of."""
        return [count for count in REVEALED if count < 2 * self.reserved.max()]

    def revealed(self, most: int) -> np.ndarray:
        """(n,) each row's trials in a history of at most so many."""
        return (self.places < np.minimum(self.reserved, most)[:, None]).sum(1)

    @property
    def scored(self) -> np.ndarray:
        """(n,) those in no history."""
        left = self.trials - self.revealed(REVEALED[-1])
        if self.horizons is not None:
            left = (self.horizons > 0) & (self.horizons <= HORIZONS)
        return left * (self.reserved > 0).astype(int)
