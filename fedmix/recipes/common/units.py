"""Nodes that store a column in other units than the rest, as their surveys show.

Other units shift the logarithms of a column's sizes, and leave their spread alone. One far cell
hardly moves either, though it would sway the column's mean and standard deviation.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median, median_low

import torch
from torch import Tensor

from fedmix.core.rows import CHUNK_ROWS
from fedmix.errors import require
from fedmix.schema import Survey, Table
from fedmix.schema.arrays import Arrays
from fedmix.schema.text import folded, quoted

ODD_COLUMN, ODD_TARGET = 50, 300  # times the usual size; groups alone can set targets far apart
GAP = 30  # times the size on the nearest of the usual nodes
DEVIATIONS = 9  # median absolute deviations among the nodes; about six standard deviations
ALIKE = 3  # the ratio within which two spreads of logarithms are the same shape
FEWEST_VALUES = 8
ENOUGH_ROWS = 2048
LARGEST_LOG = 750  # of any float


@dataclass(frozen=True)
class Magnitude:
    """Of the logarithms of a column's absolute values, without zeros and blanks."""

    column: str
    is_target: bool
    mean: float
    spread: float

    def __post_init__(self) -> None:
        require(abs(self.mean) < LARGEST_LOG, "its sums are absurd")


def magnitudes(
    data: Table | Arrays, surveys: list[Survey], *, target: bool, sample: bool
) -> list[Magnitude]:
    """Of arrays' columns, or of the numbers that a table's survey describes."""
    rows = slice(None, None, max(1, len(data.y) // ENOUGH_ROWS) if sample else 1)
    if isinstance(data, Arrays):
        names = [f"x[:, {column}]" for column in range(data.x.shape[1])]
        x, y, outcome = data.x[rows], data.y[rows], "y"
    else:
        # The encoding itself brings percentages to one scale.
        numbers = (c for c in surveys[0].columns if c.kind == "number" and not c.spelling.whole)
        names = [column.name for column in numbers if column.present]
        x = torch.from_numpy(data.features[names].iloc[rows].to_numpy(float).copy())
        y, outcome = torch.from_numpy(data.y[rows].copy()), data.target
        target &= not data.target_spelling.whole
    return _measured(x, names, False) + (_measured(y[:, None], [outcome], True) if target else [])


def _measured(values: Tensor, names: list[str], is_target: bool) -> list[Magnitude]:
    """For (n, d) values. A column that is constant, or has few values, says nothing of its unit."""
    sums = torch.zeros(3, len(names), dtype=torch.float64)
    for chunk in values.split(CHUNK_ROWS):
        logs = chunk.double().abs().log()
        present, logs = logs.isfinite(), logs.nan_to_num(0, 0, 0)
        sums += torch.stack([present.sum(0), logs.sum(0), logs.square().sum(0)])
    counts, means, squares = sums[0], *(sums[1:] / sums[0].clamp(min=1))
    spreads = (squares - means.square()).clamp(min=0).sqrt()
    return [
        Magnitude(name, is_target, float(mean), float(spread))
        for name, count, mean, spread in zip(names, counts, means, spreads, strict=True)
        if count >= FEWEST_VALUES and spread > 1e-6 * (1 + abs(mean))
    ]


def odd_units(nodes: Mapping[int, list[Magnitude]]) -> dict[int, str]:
    """Why each node with other units is set aside. They are always fewer than the rest."""
    columns: defaultdict[str, dict[int, Magnitude]] = defaultdict(dict)
    for node, own in nodes.items():
        for magnitude in own:
            columns[folded(magnitude.column)][node] = magnitude
    findings = defaultdict(list)
    for _, column in sorted(columns.items()):
        for node, shift in _shifts(column).items():
            times = f"{10 ** round(abs(shift) / math.log(10)):,}"
            findings[node].append(
                f"column {quoted(column[node].column)} is about {times} times "
                f"{'larger' if shift > 0 else 'smaller'}"
            )
    return {
        node: f"it was set aside, as its {' and its '.join(found[:3])} than on the other nodes; "
        "check its units"
        for node, found in findings.items()
        if 2 * len(findings) < len(nodes)
    }


def _shifts(column: dict[int, Magnitude]) -> dict[int, float]:
    """How far from the usual level the odd nodes lie."""
    centre = median_low(one.mean for one in column.values())
    shifts = {node: one.mean - centre for node, one in column.items()}
    times = ODD_TARGET if any(one.is_target for one in column.values()) else ODD_COLUMN
    limit = max(math.log(times), DEVIATIONS * median(map(abs, shifts.values())))
    usual = [node for node, shift in shifts.items() if abs(shift) <= limit]
    low, high = (extreme(shifts[node] for node in usual) for extreme in (min, max))
    spreads = sorted(column[node].spread for node in usual)
    return {
        node: shift
        for node, shift in shifts.items()
        if abs(shift) > limit
        and max(shift - high, low - shift) > math.log(GAP)
        and spreads[0] / ALIKE < column[node].spread < spreads[-1] * ALIKE
    }
