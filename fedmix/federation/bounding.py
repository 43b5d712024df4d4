"""The bound on one node's part in a sum.

Honest nodes differ, and a real group may live on one of them. A median over nodes would erase it.
So no answer is judged by its direction: it is only scaled down, until none of its sums is much
larger, for the node's size, than those of all but a tenth of the nodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from fedmix.core.policy import NODES
from fedmix.federation.aggregation import degree, scaled, total


def suspected(nodes: int) -> int:
    """How many of so many nodes may be faulty."""
    return nodes // NODES.one_in


def bounded_total(answers: Sequence[Any], sizes: np.ndarray) -> tuple[Any, np.ndarray]:
    """The sum, and the weight that each node had in a typical part of it.

    `sizes` are the nodes' over the median node's. An answer whose class is `apart` holds several
    that are bounded each by itself, as a node may suit one model and not another.
    """
    first, weights = answers[0], []

    def part(entries: Sequence[Any]) -> Any:
        if isinstance(entries[0], tuple):
            return tuple(map(part, zip(*entries, strict=True)))
        own = _weights(entries, sizes)
        weights.extend([own] * is_dataclass(entries[0]))
        return total(map(scaled, entries, own.tolist()))

    if getattr(first, "apart", False):
        parts = {f.name: part([getattr(one, f.name) for one in answers]) for f in fields(first)}
        summed = replace(first, **parts)
    else:
        summed = part(answers)
    return summed, np.median(weights, axis=0) if weights else np.ones(len(answers))


def _weights(answers: Sequence[Any], sizes: np.ndarray) -> np.ndarray:
    lengths = np.array([[*_lengths(one)] for one in answers]) / sizes.clip(1)[:, None]
    weights = np.ones(len(answers))
    for own in lengths.T:
        held = np.sort(own[own > 0])  # a small node may have no client in a sample or a fold
        if faulty := suspected(len(held)):
            limit = NODES.reach * held[-1 - faulty]
            weights = np.minimum(weights, limit / own.clip(limit))
    return weights


def _lengths(answer: Any, power: int = 1) -> Iterator[float]:
    """The Euclidean length of each of its tensors."""
    if isinstance(answer, Tensor):
        yield float(np.linalg.norm(answer.double().numpy())) ** (1 / power)
    elif is_dataclass(answer):
        for field in fields(answer):
            yield from _lengths(getattr(answer, field.name), degree(field))
