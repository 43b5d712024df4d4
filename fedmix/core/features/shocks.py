"""Shocks that all clients share at one date, as a table over fine bins of the time."""

from dataclasses import dataclass

from torch import Tensor

from fedmix.core.features.curves import BINS, bins_of
from fedmix.errors import require

OFF_CENTRE = 0.0137  # added to a standardised time, so that the middle date lies on no bin's edge


@dataclass(frozen=True)
class Shocks:
    centre: Tensor  # (d,)
    clock: Tensor  # (d,) takes a centred row to its standardised time
    levels: Tensor  # (BINS, m) as seen, or else as forecast
    variances: Tensor  # (BINS,) of those forecasts

    def check(self, width: int) -> None:
        shapes = self.centre.shape, self.clock.shape, self.levels.shape[:-1], self.variances.shape
        require(shapes == ((width,), (width,), (BINS,), (BINS,)), "the shocks disagree in shape")

    @property
    def outputs(self) -> int:
        return self.levels.shape[1]

    def bins(self, centred: Tensor) -> Tensor:
        return bins_of(centred @ self.clock + OFF_CENTRE)

    def __call__(self, x: Tensor) -> Tensor:
        """(..., m) for (..., d) rows."""
        return self.levels[self.bins(x - self.centre)]
