"""How a client's level drifts in time: a rough and a smooth process (Matérn 1/2 and 3/2), added.

Together they are a linear model with three standardised states: the rough level, the smooth one,
and the smooth one's speed. Time is counted in mean gaps between a client's rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.block import Block, unweighted
from fedmix.errors import require

LEAST = 1e-6, 1e-8, 0.3, 1.0  # of the scales
# For labels and counts. A drift that forgets sooner passes for noise, and inflates the weights.
LEAST_LASTING = 1e-6, 1e-8, 4.0, 4.0
MOST = 1e4, 1e4, 1e3, 300.0
TYPICAL_ROWS = 12  # over which a forecast's variance is averaged
SERIES_BELOW, SERIES_TERMS = 0.3, 12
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
        return pad(state_variances(self.scales).sqrt(), (0, 1))

    def transitions(self, gaps: Tensor) -> Tensor:
        """(..., 3, 3) of the states, over so much time."""
        rough, steps, smooth = self._decays(gaps)
        zero, turned = 0 * gaps, steps * smooth
        entries = rough, zero, zero, zero, smooth + turned, turned, zero, -turned, smooth - turned
        return torch.stack(entries, -1).unflatten(-1, (3, 3))

    def renewals(self, gaps: Tensor) -> Tensor:
        """(..., 3, 3) the covariance that so much time adds to the states: I − T Tᵀ."""
        rough, steps = 2 * gaps / self.scales[2], 2 * self._decays(gaps)[1]
        rough = _beyond_two(rough) + (rough + rough.square() / 2) * (-rough).exp()
        level, left, zero = _beyond_two(steps), steps * (-steps).exp(), 0 * gaps
        across = left * steps / 2
        entries = rough, zero, zero, zero, level, across, zero, across, level + 2 * left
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
        rough_range, smooth_range = self.scales[2], self.scales[3]
        steps = math.sqrt(3) / smooth_range * gaps
        return (-gaps / rough_range).exp(), steps, (-steps).exp()


def state_variances(scales: Tensor) -> Tensor:
    """(2,) of the rough and the smooth level, over the dispersion."""
    speed = math.sqrt(3) / scales[3]
    smooth = _beyond_two(speed) + speed.square() / 2 * (-speed).exp()
    return scales[:2] / torch.stack([-(-1 / scales[2]).expm1(), smooth])


def _beyond_two(mean: Tensor) -> Tensor:
    """The chance that a Poisson count is over 2. Near 0, the closed form loses all its digits."""
    small, series = mean.clamp(max=SERIES_BELOW), torch.ones_like(mean)
    for term in range(SERIES_TERMS, 3, -1):
        series = 1 + series * small / term
    closed = 1 - (-mean).exp() * (1 + mean + mean.square() / 2)
    return closed.where(mean > SERIES_BELOW, (-small).exp() * small**3 / 6 * series)


def in_order(block: Block, clock: Tensor) -> tuple[Tensor, Tensor]:
    """(B, n) twice: the rows' times, sorted, and the order. The padding repeats the last time."""
    times = (unweighted(block.x.double()) @ clock).masked_fill(~block.present, torch.inf)
    times, order = times.sort(dim=1, stable=True)
    last = times.gather(1, (block.sizes[:, None] - 1).clamp(min=0)).nan_to_num(posinf=0)
    return times.minimum(last), order
