"""What a fitted model's weights act on: [1, x − centre, the shared shocks, the shared curves]."""

from typing import NamedTuple

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves
from fedmix.core.features.shocks import Shocks


class Design(NamedTuple):
    centre: Tensor  # (d,)
    curves: Curves | None
    shocks: Shocks | None = None

    @property
    def width(self) -> int:
        return 1 + len(self.centre) + sum(one.outputs for one in (self.shocks, self.curves) if one)

    def rows(self, x: Tensor) -> Tensor:
        """(..., width) from (..., d) rows."""
        rows = torch.nn.functional.pad(x - self.centre, (1, 0), value=1.0)
        extra = [shared(x) for shared in (self.shocks, self.curves) if shared]
        return torch.cat([rows, *extra], -1) if extra else rows

    def slopes(self, weights: Tensor) -> Tensor:
        """(..., d) from (..., width) weights."""
        return weights[..., 1 : 1 + len(self.centre)]

    def at(self, weights: Tensor, x: Tensor) -> tuple[Tensor, "Design"]:
        """(..., width) weights and their design, with the shock fixed as at the latest row."""
        if self.shocks is None:
            return weights, self
        line = 1 + len(self.centre)
        own, gains, rest = weights.tensor_split([line, line + self.shocks.outputs], -1)
        weights = torch.cat([own, rest], -1)
        if len(x):
            latest = x[(x.double() @ self.shocks.clock).argmax()]
            weights[..., 0] += gains @ self.shocks(latest).to(gains)
        return weights, self._replace(shocks=None)

    def line(self, weights: Tensor) -> Tensor:
        """(..., 1 + d) the intercept at x = 0, and the slopes."""
        slopes = self.slopes(weights)
        intercepts = weights[..., 0] - slopes.to(self.centre) @ self.centre
        return torch.cat([intercepts[..., None].to(slopes), slopes], -1)
