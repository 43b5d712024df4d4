"""How answers add up, within a node and across nodes.

An answer is a tree of dataclasses and tuples. Its tensors are sums over batches, which add across
nodes. Whatever is not a sum travels in a list, and lists are joined.
"""

from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from fedmix.core.stacked import Stacked
from fedmix.errors import require
from fedmix.federation.question import A, expect_shapes

ROUNDING = 1e-3  # of a variance, which leaves room for float32 and for cancellation


def total(answers: Iterable[A]) -> A:
    """Add answers up, in float64."""
    return reduce(_add, answers, None)


def _add(first: Any, second: Any) -> Any:
    if second is None:
        return first
    if isinstance(second, Tensor):
        return second.double() if first is None else first + second.to(first)
    if isinstance(second, list):
        return [*(first or []), *second]
    if isinstance(second, tuple):
        return tuple(map(_add, first or [None] * len(second), second))
    names = [field.name for field in fields(second)]
    return replace(second, **{n: _add(getattr(first, n, None), getattr(second, n)) for n in names})


def tensors_of(answer: Any) -> list[Tensor]:
    """All of an answer's sums, in a fixed order. It must list nothing about single batches."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    _mapped(answer, note, _emptied)
    return found


def with_tensors(blank: A, values: Tensor) -> A:
    """An answer shaped as `blank`, from the values of its tensors end to end."""
    pieces = iter(values.split([tensor.numel() for tensor in tensors_of(blank)]))
    answer: A = _mapped(blank, lambda tensor: next(pieces).view(tensor.shape), _emptied)
    return answer


def scaled(answer: Any, weight: float) -> Any:
    """As if its node counted for so much. Lists stay as they are."""
    return answer if weight == 1 else _mapped(answer, lambda tensor: weight * tensor, list)


def _mapped(answer: Any, on_sum: Callable[[Tensor], Tensor], on_list: Callable[[Any], Any]) -> Any:
    if answer is None:
        return None
    if isinstance(answer, Tensor):
        return on_sum(answer)
    if isinstance(answer, list):
        return on_list(answer)
    if isinstance(answer, tuple):
        return tuple(_mapped(entry, on_sum, on_list) for entry in answer)
    parts = {f.name: _mapped(getattr(answer, f.name), on_sum, on_list) for f in fields(answer)}
    return replace(answer, **parts)


def _emptied(entries: list[Any]) -> list[Any]:
    empty = all(isinstance(entry, Stacked) and not len(entry) for entry in entries)
    require(empty, "its answer is not a sum, and cannot be masked")
    return []


def check_answer(answer: Any, blank: Any, batches: int | None = None) -> None:
    """Refuse an answer shaped unlike an empty node's. In a list, the first axis is free."""
    if isinstance(answer, Tensor):
        require(isinstance(blank, Tensor), "it holds an array that was not asked for")
        shape = blank.shape if batches is None else (batches, *blank.shape[1:])
        expect_shapes((answer, tuple(shape)))
        require(
            answer.is_floating_point() == blank.is_floating_point(), "an array has the wrong type"
        )
    elif isinstance(answer, list):
        for entry in answer if blank and isinstance(blank[0], Stacked) else ():
            require(
                all(getattr(entry, f.name).dim() for f in fields(entry)),
                "an array has the wrong shape",
            )
            check_answer(entry, blank[0], len(entry))
    elif isinstance(answer, tuple):
        require(len(answer) == len(blank), "it has the wrong number of arrays")
        for pair in zip(answer, blank, strict=True):
            check_answer(*pair)
    elif is_dataclass(answer):
        for field in fields(answer):
            check_answer(getattr(answer, field.name), getattr(blank, field.name, None), batches)


def bounded(sums: Any, largest: float) -> Any:
    """A dataclass of tensors, without the NaN and the huge numbers that the server would refuse."""
    kept = {name: value.nan_to_num().clamp(-largest, largest) for name, value in vars(sums).items()}
    return replace(sums, **kept)


def are_moments(sums: Tensor) -> bool:
    """Whether some rows v could have this sum of v·vᵀ, up to rounding."""
    unit = sums.diagonal().abs().clamp(min=torch.finfo(sums.dtype).tiny).rsqrt()
    padded = sums * unit * unit[:, None] + ROUNDING * torch.eye(len(sums))
    return not torch.linalg.cholesky_ex(padded).info
