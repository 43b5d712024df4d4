"""The one test for what does not belong: cells, targets, clients and nodes all take it.

A few things are far if an empty stretch parts them from all the rest, and the tail of the rest
cannot explain that stretch. So skewed columns and heavy tails keep their extremes.
"""

import math

import numpy as np

from fedmix.core.policy import GAPS


def beyond_gap(
    distances: np.ndarray, ratio: float, owners: np.ndarray | None = None, most: int | None = None
) -> np.ndarray:
    """(n,) the far ones, each over `ratio` times as distant as any other.

    They are fewer than half, or at `most` so many. An owner's distances count as one.
    """
    owned, owners = owners is not None, np.arange(len(distances)) if owners is None else owners
    largest = np.sort(distances[distances > 0])[::-1][: 1 + (most or (len(distances) - 1) // 2)]
    for last in np.flatnonzero(largest[:-1] > ratio * largest[1:])[::-1]:
        far, gap = distances >= largest[last], math.log(largest[last] / largest[last + 1])
        rest = np.zeros(owners.max() + 1)
        np.maximum.at(rest, owners[~far], distances[~far])
        rest, is_wide = np.log(np.sort(rest[rest > 0])[::-1]), gap > math.log(GAPS.unaided)
        if len(rest) < 2 * GAPS.shortest_tail:
            # Among a few clients, one may well be a giant.
            whole = owned and not np.isin(owners[far], owners[~far]).all()
            if gap > math.log(
                GAPS.no_group if whole or (owned and not are_few(far)) else GAPS.unaided
            ):
                return far
        elif (is_wide or are_few(far)) and _is_unexplained(gap, len(np.unique(owners[far])), rest):
            return far
    return np.zeros(len(distances), dtype=bool)


def are_few(far: np.ndarray, part: float | None = None) -> bool:
    return bool(far.sum() <= max(1, (part or GAPS.minority) * len(far)))


def _is_unexplained(gap: float, beyond: int, rest: np.ndarray) -> bool:
    """Under a power law fitted to the top of the `rest` (Hill 1975). All are logarithms."""
    upper = rest[: len(rest) // 2 + 1]
    tail = upper[: GAPS.longest_tail + 1]
    excess = float((tail - tail[-1]).sum())
    chance = (excess / (excess + beyond * gap)) ** (len(tail) - 1)
    # Tied values show no tail. But levels such as 1, 10 and 100 show the gap to be usual.
    return chance < GAPS.chance and gap > GAPS.widest * (upper[:-1] - upper[1:]).max()


def far_values(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """(n,) of one column, in which NaN is no value."""
    far, present = np.zeros(len(values), dtype=bool), ~np.isnan(values)
    if present.any():
        distances = np.abs(values[present] - (middle := np.median(values[present])))
        own = beyond_gap(distances, GAPS.ratio, owners[present])
        far[present] = own & (distances >= GAPS.other_size * abs(middle))
    return far


def swamping(values: np.ndarray) -> np.ndarray:
    """(n,) the far values that make nearly all of the variance, though no gap sets them apart.

    A slip of units leaves no gap where values come near zero. Such a tail may also be real.
    """
    distances = np.abs(values - np.median(values))
    usual = np.quantile(distances, 1 - GAPS.minority)
    far, squares = (distances > GAPS.unaided * usual) & (usual > 0), distances**2
    return far & (squares[far].sum() > GAPS.swamping * squares.sum())


def are_telling(far: np.ndarray, y: np.ndarray, owners: np.ndarray) -> bool:
    """Whether these rows' targets differ from the rest's. A slip in a feature leaves them alone."""
    holders, usual = len(np.unique(owners[far])), y[~far]
    return bool(abs(y[far].mean() - usual.mean()) * holders**0.5 > GAPS.telling * usual.std())


def may_have_far_values(sample: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(d,) a quick sign, from (·, d) rows and the columns' extremes, that spares most the test."""
    centre = np.median(sample, axis=0)
    half, most = np.quantile(np.abs(sample - centre), [0.5, 1 - GAPS.minority], axis=0)
    reach = np.maximum(high - centre, centre - low)
    return (reach > np.minimum(GAPS.unaided * half, GAPS.ratio * most)) | (low < 0) & (low % 1 == 0)


def is_code(values: np.ndarray) -> np.ndarray:
    """Where sizes have no sign, one such as −1 is far however near it lies."""
    present, negative = values[~np.isnan(values)], values[values < 0]
    if (
        1 < len(negative) < len(present) / 2
        and negative.min() == negative.max() == negative[0] // 1
    ):
        steps = np.diff(np.unique(present))
        if len(steps) >= GAPS.longest_tail and steps[0] > GAPS.widest * np.median(steps):
            return values < 0
    return np.zeros(len(values), dtype=bool)
