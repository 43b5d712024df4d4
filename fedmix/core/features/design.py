"""What a fitted model's weights act on: [1, x − centre, the shared curves]."""

from typing import NamedTuple

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves


class Design(NamedTuple):
    centre: Tensor  # (d,)
    curves: Curves | None

    @property
    def width(self) -> int:
        return 1 + len(self.centre) + (self.curves.outputs if self.curves else 0)

    def rows(self, x: Tensor) -> Tensor:
        """(..., width) from (..., d) rows."""
        rows = torch.nn.functional.pad(x - self.centre, (1, 0), value=1.0)
        return torch.cat([rows, self.curves(x)], -1) if self.curves else rows

    def slopes(self, weights: Tensor) -> Tensor:
        """(..., d) from (..., width) weights."""
        return weights[..., 1 : 1 + len(self.centre)]

    def line(self, weights: Tensor) -> Tensor:
        """(..., 1 + d) the intercept at x = 0, and the slopes."""
        slopes = self.slopes(weights)
        intercepts = weights[..., 0] - slopes.to(self.centre) @ self.centre
        return torch.cat([intercepts[..., None].to(slopes), slopes], -1)
