"""How a node turns its data into what a question sees, and keeps that from one to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from fedmix.federation.request import Request
from fedmix.federation.view import NodeView
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays

T = TypeVar("T")


class Preparation(ABC):
    """It keeps no state that an answer depends on: only the latest of each thing that it made."""

    def __init__(self, data: Table | Arrays, min_batches: int, sends_labels: bool) -> None:
        self.loaded, self.min_batches, self.sends_labels = data, min_batches, sends_labels
        self._kept: dict[str, tuple[Any, Any]] = {}

    @abstractmethod
    def view(self, request: Request[Any]) -> NodeView:
        """For the request's question."""

    @abstractmethod
    def rows(self, request: Request[Any]) -> Arrays:
        """Encoded, for the node's own clients to select by."""

    @abstractmethod
    def notes(self, request: Request[Any]) -> list[str]:
        """For the node's own user alone, once the request is answered."""

    def kept(self, name: str, key: Any, make: Callable[[], T]) -> T:
        """What `make` gives, which is called again only when the key has changed."""
        if name not in self._kept or not same(self._kept[name][0], key):
            self.forget(name)  # first, so that two are never held at once
            self._kept[name] = key, make()
        value: T = self._kept[name][1]
        return value

    def forget(self, name: str) -> None:
        self._kept.pop(name, None)


def same(first: Any, second: Any) -> bool:
    """Equality, also of tensors and of the records that hold them."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if is_dataclass(first):
        return all(same(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    return bool(first == second)
