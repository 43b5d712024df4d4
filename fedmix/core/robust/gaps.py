"""The one test for what does not belong: cells, targets, clients and nodes all take it.

A few things are far if an empty stretch parts them from all the rest, and the tail of the rest
cannot explain that stretch. So skewed columns and heavy tails keep their extremes.
"""

import math

import numpy as np

from fedmix.core.policy import GAPS


def beyond_gap(
    distances: np.ndarray,
    most: float,
    ratio: float,
    owners: np.ndarray | None = None,
    unaided: float | None = None,
) -> np.ndarray:
    """(n,) the far ones: at `most` so many, each over `ratio` times as distant as any other.

    An owner's distances count as one. If too few are left to show a tail, the ratio is `unaided`.
    """
    owners = np.arange(len(distances)) if owners is None else owners
    largest = np.sort(distances[distances > 0])[::-1][: int(most) + 1]
    for last in np.flatnonzero(largest[:-1] > ratio * largest[1:])[::-1]:
        far, gap = distances >= largest[last], math.log(largest[last] / largest[last + 1])
        rest = np.zeros(owners.max() + 1)
        np.maximum.at(rest, owners[~far], distances[~far])
        rest = np.log(np.sort(rest[rest > 0])[::-1])
        if len(rest) < 2 * GAPS.shortest_tail:
            if gap > math.log(unaided or max(ratio, GAPS.unaided)):
                return far
        elif _is_unexplained(gap, len(np.unique(owners[far])), rest):
            return far
    return np.zeros(len(distances), dtype=bool)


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
    present = values[~np.isnan(values)]
    if not len(present):
        return np.zeros(len(values), dtype=bool)
    code = is_code(values)
    distances = np.nan_to_num(np.abs(values - (middle := np.median(present)))) * ~code
    far = beyond_gap(distances, max(1, GAPS.minority * len(present)), GAPS.ratio, owners)
    return code | far & (distances >= GAPS.other_size * abs(middle))


def may_have_far_values(sample: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(d,) a quick sign, from (·, d) rows and the columns' extremes, that spares most the test."""
    centre = np.median(sample, axis=0)
    usual = np.quantile(np.abs(sample - centre), 1 - 2 * GAPS.minority, axis=0)
    reach = np.maximum(high - centre, centre - low)
    return (reach > GAPS.ratio * usual) | (low < 0) & (low % 1 == 0)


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
