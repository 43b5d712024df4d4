"""The bound on one node's part in a sum.

Honest nodes differ, and a real group may live on one of them. A median over nodes would erase it.
So no answer is judged by its direction: it is only scaled down, until none of its sums is much
larger, for the node's size, than those of all but a tenth of the nodes.
"""

from collections.abc import Sequence
from dataclasses import Field, fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.validation import Scores
from fedmix.core.policy import NODES
from fedmix.core.stacked import SQUARES
from fedmix.federation.aggregation import scaled, tensors_of, total


def suspected(nodes: int) -> int:
    """How many of so many nodes may be faulty."""
    return nodes // NODES.one_in


def bounded_total(
    answers: Sequence[Any], measured: Sequence[Any], sizes: np.ndarray
) -> tuple[Any, np.ndarray | None]:
    """The sum, and the weight that each node had in a typical `whole` part of it, if any.

    `measured` are the answers in units that suit all nodes, and `sizes` the nodes' over the median
    node's. Each tensor is bounded by itself, as a node may suit one model and not another. But
    those of a class that is `whole` are scaled alike, so that their ratios stay.
    """
    wholes = []

    def summed(parts: Sequence[Any], gauges: Sequence[Any], power: int = 1) -> Any:
        first = parts[0]
        if isinstance(first, tuple):
            return tuple(map(summed, zip(*parts, strict=True), zip(*gauges, strict=True)))
        if isinstance(first, Scores):
            parts = _by_model(parts, sizes)
            parts = gauges = [*map(scaled, parts, _heeded(parts).tolist())]
        if isinstance(first, Statistics):
            parts = [*map(_semidefinite, parts)]
        if is_dataclass(first) and not getattr(first, "whole", False):
            return replace(parts[0], **{f.name: field(f, parts, gauges) for f in fields(first)})
        weights = _weights(gauges, sizes, power)
        wholes.extend([weights] * is_dataclass(first))
        return total(map(scaled, parts, weights.tolist()))

    def field(own: Field[Any], *sides: Sequence[Any]) -> Any:
        parts, gauges = ([getattr(one, own.name) for one in side] for side in sides)
        return summed(parts, gauges, 2 if own.metadata.get(SQUARES) else 1)

    answer = summed(answers, measured)
    return answer, np.median(wholes, axis=0) if wholes else None


def _weights(parts: Sequence[Any], sizes: np.ndarray, power: int) -> np.ndarray:
    lengths = [[np.linalg.norm(own.double().numpy()) for own in tensors_of(one)] for one in parts]
    weights: np.ndarray = _within(np.array(lengths), sizes, power).min(1, initial=1)
    return weights


def _semidefinite(sums: Statistics) -> Statistics:
    """The M-step divides by these sums, and a negative part could cancel the other nodes'.

    It is dropped and not refused, as rounding leaves honest nodes a little of it too.
    """

    def nearest(matrices: Tensor) -> Tensor:
        symmetric = (matrices + matrices.mT) / 2
        values, vectors = torch.linalg.eigh(symmetric)
        return symmetric - vectors * values.clamp(max=0)[:, None] @ vectors.mT

    matrices = {name: nearest(getattr(sums, name)) for name in ("curvature", "seen", "expected")}
    return replace(sums, masses=sums.masses.clamp(min=0), **matrices)


def _by_model(scores: Sequence[Scores], sizes: np.ndarray) -> list[Scores]:
    """The large errors of poor models would leave room to spoil those of the good ones."""
    lengths = np.array([one.by_model.flatten().numpy() for one in scores])
    factors = _within(lengths, sizes, 1).reshape(len(scores), 2, -1).min(1)
    factors = np.minimum(factors, np.median(factors, axis=1, keepdims=True))  # keeps their order
    return [one.times(torch.from_numpy(own)) for one, own in zip(scores, factors, strict=True)]


def _heeded(scores: list[Scores]) -> np.ndarray:
    """(nodes,) false for a tenth, if those alone keep in a model that the rest find poor.

    A node with a group of its own is no such one: it speaks for models that suit the rest too.
    """
    errors, faulty = np.array([one.errors.numpy() for one in scores]), suspected(len(scores))
    rivals = total(scores).leads.beaten_by()
    for model in (model for model, rival in enumerate(rivals) if rival is None):
        losses = errors[:, [model]] - errors
        middle = np.sort(losses, axis=0)[faulty:-faulty]
        doubt = NODES.reach * middle.std(0) * len(middle) ** 0.5
        beyond = middle.sum(0) - doubt - NODES.outvoted * errors.sum(0)
        if beyond.max() > 0:
            return losses[:, beyond.argmax()].argsort().argsort() >= faulty
    return np.ones(len(scores), dtype=bool)


def _within(lengths: np.ndarray, sizes: np.ndarray, power: int) -> np.ndarray:
    """(nodes, sums) the factors that bring these lengths within the bound."""
    factors = np.ones_like(lengths)
    for at, own in enumerate(lengths.T / sizes.clip(1)):
        held = np.sort(own[own > 0])  # a small node may have no client in a sample or a fold
        if faulty := suspected(len(held)):
            limit = NODES.reach**power * held[-1 - faulty]
            factors[:, at] = limit / own.clip(limit)
    return factors
