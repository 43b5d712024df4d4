"""Shocks that all clients share at one date, as a table over spans of the time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.errors import require


@dataclass(frozen=True)
class Shocks:
    centre: Tensor  # (d,)
    clock: Tensor  # (d,) takes a centred row to its standardised time
    edges: Tensor  # (S − 1,) between the spans
    levels: Tensor  # (S, m) as seen, or else as forecast
    variances: Tensor  # (S,) of those forecasts, and 0 where a shock was seen

    def check(self, width: int) -> None:
        shapes = self.centre.shape, self.clock.shape, self.levels.shape[:-1], self.variances.shape
        spans = (self.edges.numel() + 1,)
        sound = self.edges.dim() == 1 and shapes == ((width,), (width,), spans, spans)
        require(sound, "the shocks disagree in shape")

    @property
    def outputs(self) -> int:
        return self.levels.shape[1]

    def spans(self, centred: Tensor) -> Tensor:
        return torch.bucketize(centred @ self.clock, self.edges)

    def after_the_last(self, x: Tensor) -> Tensor:
        """(n,) which rows are later than every shock that was seen."""
        return self.spans(x - self.centre) > (self.variances == 0).nonzero().max()

    def __call__(self, x: Tensor) -> Tensor:
        """(..., m) for (..., d) rows."""
        return self.levels[self.spans(x - self.centre)]
