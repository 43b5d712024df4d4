"""Records of tensors that share their first axis, such as one entry per component or per batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

SQUARES = "squares"  # marks a field that sums the squares of the clients' terms in another


@dataclass(frozen=True)
class Stacked:
    shared: ClassVar[tuple[str, ...]] = ()  # fields that hold one value for all entries

    def __getitem__(self, index: Tensor | slice | list[int]) -> Self:
        return replace(self, **{name: getattr(self, name)[index] for name in self._stacked()})

    def __len__(self) -> int:
        return len(getattr(self, self._names[0]))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        joined = {}
        for name in parts[0]._stacked():
            values = [getattr(part, name) for part in parts]
            nested = isinstance(values[0], Stacked)
            joined[name] = type(values[0]).join(values) if nested else torch.cat(values)
        return replace(parts[0], **joined)

    @property
    def _names(self) -> tuple[str, ...]:
        """Of the fields. `dataclasses.fields` would take a twentieth of a small fit's time."""
        return self.__match_args__

    def _stacked(self) -> list[str]:
        names = (name for name in self._names if name not in self.shared)
        return [name for name in names if getattr(self, name) is not None]
