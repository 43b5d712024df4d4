"""What a missing cell is expected to hold: the pooled mean, drawn towards its client's own values.

A column such as body weight hardly varies within a client. The pooled mean would be a jump there
that the target does not follow, and so would flatten the column's slope.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

LEAST_STEADY = 0.1  # below this, a client's own values say too little to matter
DIGITS = 3  # so that the figure does not depend on how the rows are dealt to nodes


class Kin(NamedTuple):
    """Whose the rows to encode are, and which other rows their clients have."""

    owners: np.ndarray  # (n,)
    history: tuple[np.ndarray, np.ndarray] | None = None  # encoded rows, and their owners


def within_clients(values: np.ndarray, owners: np.ndarray) -> tuple[int, float]:
    """The degrees of freedom within clients, and the standard deviation there."""
    counts = np.bincount(owners)
    some = np.zeros(len(counts))
    some[owners] = values
    apart = values - some[owners]  # so that equal values leave no rounding
    squares = apart @ apart - (np.bincount(owners, apart) ** 2 / counts.clip(1)).sum()
    return _deviation(squares, counts)


def labels_within_clients(codes: np.ndarray, owners: np.ndarray) -> tuple[int, float]:
    """The same of all the labels' indicators together."""
    counts, labels = np.bincount(owners), codes.max(initial=0) + 1
    pairs, alike = np.unique(owners * labels + codes, return_counts=True)
    agreeing = np.bincount(pairs // labels, alike**2, len(counts))
    return _deviation((counts - agreeing / counts.clip(1)).sum(), counts)


def _deviation(squares: float, counts: np.ndarray) -> tuple[int, float]:
    freedom = int((counts - 1).clip(0).sum())
    return freedom, float(max(squares, 0) / max(freedom, 1)) ** 0.5


def steadiness(parts: list[tuple[int, float]], variance: float) -> float:
    """The part of a column's variance that lies between clients, from `within_clients`."""
    freedom = sum(count for count, _ in parts)
    if not freedom or not variance:
        return 0.0
    between = 1 - sum(count * deviation**2 for count, deviation in parts) / freedom / variance
    return round(between, DIGITS) if between >= LEAST_STEADY else 0.0


def expected(
    owners: np.ndarray, known: np.ndarray, holders: np.ndarray, pooled: np.ndarray, steady: float
) -> np.ndarray:
    """(n, k) for rows of these `owners`, given the (m, k) `known` values that `holders` have."""
    own = pd.DataFrame(known).groupby(holders)
    means = own.mean().clip(own.min(), own.max()).reindex(owners).to_numpy()  # exact, if constant
    counts = own.size().reindex(owners, fill_value=1).to_numpy()[:, None]
    doubt = (1 - steady) / (1 - steady + counts * steady)
    return np.where(np.isnan(means), pooled, means + doubt * (pooled - means))
