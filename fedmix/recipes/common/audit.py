"""Nodes that do not fit in, as their surveys and their moments show.

A node with far columns is set aside, since it would set the coordinates of the fit. One whose
targets merely differ stays, since it may hold a group.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from torch import Tensor

from fedmix.core.policy import GAPS, NODES
from fedmix.core.robust.gaps import beyond_gap
from fedmix.errors import require
from fedmix.federation.question import Verdict
from fedmix.schema import Encoding, TargetSurvey
from fedmix.schema.limits import MAX_MAGNITUDE
from fedmix.schema.target import plain_label
from fedmix.schema.text import folded, listed, quoted

FEWEST_NODES = 3  # of two, neither is the odd one
FEWEST_CLIENTS = 8  # with fewer, two nodes may be the same by chance
LIKELY_ROWS = 10  # of a class, that a node would be expected to have
NEARLY = 0.2  # a power of ten, in its logarithm
ROUNDING = 1e-6  # of a mean or a variance

SAME = (
    "it holds the same rows as another node, so they count twice, and standard errors are too small"
)


@dataclass(frozen=True)
class Column:
    """On one node."""

    name: str
    is_target: bool
    mean: float
    spread: float

    def __post_init__(self) -> None:
        sound = abs(self.mean) <= MAX_MAGNITUDE and 0 <= self.spread <= 2 * MAX_MAGNITUDE
        require(sound, "its sums are absurd")


def far_columns(nodes: Mapping[int, list[Column]]) -> dict[int, Verdict]:
    """Nodes with a column in other units, or with another column in its place."""
    columns: defaultdict[str, dict[int, Column]] = defaultdict(dict)
    for node, own in nodes.items():
        for column in own:
            columns[folded(column.name)][node] = column
    findings: defaultdict[int, list[str]] = defaultdict(list)
    verdicts = {}
    for _, held in sorted(columns.items()):
        for node, (how, fatal) in _far(held).items():
            finding = f"column {quoted(held[node].name)} {how}"
            verdicts[node] = Verdict(f"its {finding} the other nodes; check its units")
            findings[node] += [finding] * fatal
    aside = {node: " and its ".join(found[:3]) for node, found in findings.items() if found}
    if 2 * len(aside) < len(nodes):
        for node, found in aside.items():
            cause = f"it was set aside, as its {found} the other nodes; check its units"
            verdicts[node] = Verdict(cause, 0)
    return verdicts


def _far(held: dict[int, Column]) -> dict[int, tuple[str, bool]]:
    """How each odd node's column differs, and whether that bars the node."""
    means, spreads = np.array([(one.mean, one.spread) for one in held.values()]).T
    sizes, is_target = np.hypot(means, spreads), any(one.is_target for one in held.values())
    varies = spreads > ROUNDING * sizes
    is_flag = np.isclose(sizes**2, means, rtol=math.sqrt(ROUNDING)).all()  # whose 1 may be rare
    if len(held) < FEWEST_NODES or is_flag or 2 * varies.sum() <= len(held):
        return {}  # a fact about each node may be anything
    distances = np.hypot(means - np.median(means), spreads)
    smallness = np.where(varies, 1 / sizes.clip(np.finfo(float).tiny), 0)
    if is_target:
        fatal = beyond_gap(distances, NODES.far_target) | beyond_gap(smallness, NODES.far_target)
        far = fatal | beyond_gap(distances, GAPS.ratio)
    else:  # a node may well have a constant, such as 0 for what it does not offer
        fatal = beyond_gap(distances, GAPS.unaided) & (sizes > ROUNDING * np.median(sizes))
        fatal |= beyond_gap(distances, NODES.far_column) & varies
        far = fatal = fatal | beyond_gap(smallness, GAPS.unaided)
    found = {}
    for node, place in zip(np.array(list(held), object)[far], np.flatnonzero(far), strict=True):
        times = math.log10(sizes[place] / np.median(sizes[varies])) if varies[place] else 0
        shift = round(times) if abs(times - round(times)) < NEARLY else 0
        how = f"is about {10 ** abs(shift):,} times {'larger' if shift > 0 else 'smaller'} than on"
        found[node] = how if shift else "lies far from its values on", bool(fatal[place])
    return found


def other_labels(nodes: Mapping[int, TargetSurvey]) -> dict[int, Verdict]:
    """Nodes that lack a class which they should have seen, and hold one of their own instead."""
    held = {node: frozenset(map(plain_label, own.labels)) for node, own in nodes.items()}
    usual, count = Counter(held.values()).most_common(1)[0]
    if 2 * count < len(held) or len(usual) < 2:
        return {}
    rows: Counter[str] = Counter()
    for own in (own for node, own in nodes.items() if held[node] == usual):
        rows.update({plain_label(label): number for label, number in own.labels.items()})
    verdicts = {}
    for node, own in nodes.items():
        extra, lacking = (sorted(labels) for labels in (held[node] - usual, usual - held[node]))
        expected = sum(own.labels.values()) * sum(rows[label] for label in lacking) / rows.total()
        if extra and expected >= LIKELY_ROWS and not own.withholds:
            verdicts[node] = Verdict(
                f"its target has {listed(map(quoted, extra))} where other nodes have "
                f"{listed(map(quoted, lacking))}; check that all code the classes alike"
            )
    return verdicts


def of_array(columns: list[Column]) -> list[Column]:
    """An array's features by their positions, or as one if they are many."""
    if len(columns) < GAPS.many_columns:
        return [replace(one, name=f"x[:, {at}]") for at, one in enumerate(columns)]
    size = max(math.hypot(one.mean, one.spread) for one in columns)
    return [Column("x", False, 0, size)]


def columns_of(moments: Tensor, origin: Tensor, encoding: Encoding | None) -> list[Column]:
    """From the sum of v·vᵀ, where v = [1, (x, y) − origin]. The target comes last."""
    shifts, squares = moments[0, 1:] / moments[0, 0], moments.diagonal()[1:] / moments[0, 0]
    variances = (squares - shifts**2).clamp(max=MAX_MAGNITUDE)
    spreads = variances.where(variances > ROUNDING * squares, 0).sqrt().tolist()
    *x, y = zip(
        (origin + shifts).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE).tolist(), spreads, strict=True
    )
    if encoding is None:
        return [*of_array([Column("", False, *pair) for pair in x]), Column("y", True, *y)]
    # The survey leaves out dates too: nodes may well cover other periods.
    numbers = [one.kind == "number" for one in encoding.features for _ in one.names]
    named = compress(zip(encoding.names, x, strict=False), numbers)  # a head's moments have no x
    return [
        *(Column(name, False, *pair) for name, pair in named),
        Column(encoding.target, True, *y),
    ]


def copied(moments: Mapping[int, Tensor]) -> dict[int, Verdict]:
    """From sums of v·vᵀ in which each client counts once."""
    marks = {
        node: tuple(f"{value:.9g}" for value in own[-1].tolist())
        for node, own in moments.items()
        if own[0, 0] >= FEWEST_CLIENTS and len(own) > 2
    }
    holders = Counter(marks.values())
    return {node: Verdict(SAME) for node, mark in marks.items() if holders[mark] > 1}
