"""How a client's level drifts in time: a rough and a smooth process (Matérn 1/2 and 3/2), added.

Together they are a linear model with three standardised states: the rough level, the smooth one,
and the smooth one's speed. Time is counted in typical gaps between a client's rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fedmix.core.block import Block, unweighted
from fedmix.errors import require

LEAST = 1e-6, 1e-8, 0.3, 1.0  # of the scales
# For labels and counts. A drift that forgets sooner passes for noise, and inflates the weights.
LEAST_LASTING = 1e-6, 1e-8, 4.0, 4.0
MOST = 1e4, 1e4, 1e3, 300.0
TYPICAL_ROWS = 12  # over which a forecast's variance is averaged
TIED = 1e-3  # of a gap: times that are nearer differ by rounding


@dataclass(frozen=True)
class Drift:
    # (4,) half the variance of each process's change in one gap, over the dispersion; their ranges
    scales: Tensor
    clock: Tensor  # (p,) a row's time is its product with this
    gap: float = 1.0  # in standard deviations of the time
    spacing: float = 1.0  # the mean gap from row to row, which is less where rows share a time

    def __post_init__(self) -> None:
        sound = (self.scales.shape, self.clock.dim()) == ((4,), 1) and (self.scales > 0).all()
        require(sound, "the drift is malformed")

    @cached_property
    def loadings(self) -> Tensor:
        """(3,) the level is the states times these."""
        rough, smooth, rough_range, smooth_range = self.scales.tolist()
        speed = math.sqrt(3) / smooth_range
        changes = -math.expm1(-1 / rough_range), 1 - (1 + speed) * math.exp(-speed)
        return self.scales.new_tensor([rough / changes[0], smooth / changes[1], 0]).sqrt()

    def transitions(self, gaps: Tensor) -> Tensor:
        """(..., 3, 3) of the states, over so much time."""
        rough, steps, smooth = self._decays(gaps)
        zero, turned = 0 * gaps, steps * smooth
        entries = rough, zero, zero, zero, smooth + turned, turned, zero, -turned, smooth - turned
        return torch.stack(entries, -1).unflatten(-1, (3, 3))

    def covariances(self, first: Tensor, second: Tensor) -> Tensor:
        """(..., a, b) of the levels at (..., a) and (..., b) times, over the dispersion."""
        rough, steps, smooth = self._decays((first[..., None] - second[..., None, :]).abs())
        variances = self.loadings.square().tolist()
        return variances[0] * rough + variances[1] * (1 + steps) * smooth

    @cached_property
    def innovation(self) -> float:
        """About the variance of a forecast of the next row, over the dispersion."""
        times = self.spacing * torch.arange(TYPICAL_ROWS).double()
        root = torch.linalg.cholesky(self.covariances(times, times) + torch.eye(TYPICAL_ROWS))
        return float(root.diagonal()[1:].square().log().mean().exp())

    def moved(self, move: Tensor, linear: bool) -> "Drift":
        least, most = map(self.scales.new_tensor, (LEAST if linear else LEAST_LASTING, MOST))
        return replace(self, scales=(self.scales * move.exp()).clamp(least, most))

    def _decays(self, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rough_range, smooth_range = self.scales[2:].tolist()
        steps = math.sqrt(3) / smooth_range * gaps
        return (-gaps / rough_range).exp(), steps, (-steps).exp()


def in_order(block: Block, clock: Tensor) -> tuple[Tensor, Tensor]:
    """(B, n) twice: the rows' times, sorted, and the order. The padding repeats the last time."""
    times = (unweighted(block.x.double()) @ clock).masked_fill(~block.present, torch.inf)
    times, order = times.sort(dim=1, stable=True)
    last = times.gather(1, (block.sizes[:, None] - 1).clamp(min=0)).nan_to_num(posinf=0)
    return times.minimum(last), order
