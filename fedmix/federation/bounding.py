"""The bound on one node's part in a sum.

Honest nodes differ, and a real group may live on one of them. A median over nodes would erase it.
So no answer is judged by its direction: it is only scaled down, until none of its sums is much
larger, for the node's size, than those of all but a tenth of the nodes.
"""

from collections.abc import Sequence
from dataclasses import Field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from fedmix.core.policy import NODES
from fedmix.core.stacked import SQUARES
from fedmix.federation.aggregation import scaled, tensors_of, total


def suspected(nodes: int) -> int:
    """How many of so many nodes may be faulty."""
    return nodes // NODES.one_in


def bounded_total(
    answers: Sequence[Any], measured: Sequence[Any], sizes: np.ndarray
) -> tuple[Any, np.ndarray]:
    """The sum, and the weight that each node had in a typical `whole` part of it.

    `measured` are the answers in units that suit all nodes, and `sizes` the nodes' over the median
    node's. Each tensor is bounded by itself, as a node may suit one model and not another. But
    those of a class that is `whole` are scaled alike, so that their ratios stay.
    """
    wholes = []

    def summed(parts: Sequence[Any], gauges: Sequence[Any], power: int = 1) -> Any:
        first = parts[0]
        if isinstance(first, tuple):
            return tuple(map(summed, zip(*parts, strict=True), zip(*gauges, strict=True)))
        if is_dataclass(first) and not getattr(first, "whole", False):
            return replace(first, **{f.name: field(f, parts, gauges) for f in fields(first)})
        weights = _weights(gauges, sizes, power)
        wholes.extend([weights] * is_dataclass(first))
        return total(map(scaled, parts, weights.tolist()))

    def field(own: Field[Any], *sides: Sequence[Any]) -> Any:
        parts, gauges = ([getattr(one, own.name) for one in side] for side in sides)
        return summed(parts, gauges, 2 if own.metadata.get(SQUARES) else 1)

    answer = summed(answers, measured)
    return answer, np.median(wholes, axis=0) if wholes else np.ones(len(answers))


def _weights(parts: Sequence[Any], sizes: np.ndarray, power: int) -> np.ndarray:
    lengths = [[np.linalg.norm(own.double().numpy()) for own in tensors_of(one)] for one in parts]
    weights = np.ones(len(parts))
    for own in np.transpose(lengths) / sizes.clip(1):
        held = np.sort(own[own > 0])  # a small node may have no client in a sample or a fold
        if faulty := suspected(len(held)):
            limit = NODES.reach**power * held[-1 - faulty]
            weights = np.minimum(weights, limit / own.clip(limit))
    return weights
