"""Random parts of all clients, which are the same however the clients are dealt to nodes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.block import KEY_RANGE, Block


@dataclass(frozen=True)
class Window:
    start: float = 0.0
    length: float = 1.0
    always_rows: int | None = None  # batches of so many rows are in, wherever their keys lie

    def holds(self, block: Block) -> Tensor:
        if self.length >= 1:
            return torch.ones_like(block.keys, dtype=torch.bool)
        inside = (block.keys.double() / KEY_RANGE - self.start) % 1 < self.length
        return inside if self.always_rows is None else inside | (block.lengths >= self.always_rows)
