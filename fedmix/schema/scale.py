"""How large a column's values were in training, and whether later values are like them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fedmix.schema.spelling import FRACTION, POINTS

_ALIKE = 10  # sizes within this factor are on one scale; it is half-way from 0.12 to 12
_ALIKE_BELOW_ONE = 3  # numbers below 1 are seldom percentage points, so that takes a closer match
_FAR_SPREADS = 4  # a value so many standard deviations from the mean is outside
_TINY = 20  # as is a value so many times smaller than the usual ones
_CLEAR_OF_ZERO = 1.5  # standard deviations; nearer to zero, a few tiny values are ordinary
_MANY_VALUES = 10
_FIRST_VALUES = 1000  # of which one is nearly always ordinary, which spares reading the rest
_SPREAD_DIGITS = 4  # so that the spread does not depend on how the rows are dealt to nodes


class Scale(NamedTuple):
    mean: float
    spread: float | None  # the standard deviation, which the earliest model files lack

    @staticmethod
    def of(values: np.ndarray) -> "Scale":
        values = values[~gaps] if (gaps := np.isnan(values)).any() else values
        if not len(values):
            return Scale(0.0, 0.0)
        # Rounding must not move the mean of a constant column off its value.
        mean = float(np.clip(values.mean(), values.min(), values.max()))
        centred = values - mean
        return Scale(mean, math.sqrt(centred @ centred / len(values)))

    @staticmethod
    def pooled(scales: Sequence["Scale"], counts: Sequence[int]) -> "Scale":
        pairs, means = list(zip(scales, counts, strict=True)), [scale.mean for scale in scales]
        mean = math.fsum(scale.mean * count for scale, count in pairs) / sum(counts)
        mean = min(max(mean, min(means)), max(means))
        squares = math.fsum(n * ((s.spread or 0) ** 2 + (s.mean - mean) ** 2) for s, n in pairs)
        return Scale(mean, float(f"{math.sqrt(squares / sum(counts)):.{_SPREAD_DIGITS}g}"))

    @property
    def size(self) -> float:
        """The root mean square."""
        return math.hypot(self.mean, self.spread or 0)

    def times(self, factor: float) -> "Scale":
        return Scale(self.mean * factor, self.spread and self.spread * factor)

    def resembles(self, other: "Scale") -> bool:
        return self.size / _ALIKE <= other.size <= self.size * _ALIKE

    def likely_whole(self, percentages: "Scale", whole: int) -> int:
        """Whether these bare numbers are points or fractions, given percentages of their kind."""
        if self.size <= 1 and whole == FRACTION:
            return FRACTION
        points = percentages.size * POINTS / whole
        alike = _ALIKE if self.size > 1 else _ALIKE_BELOW_ONE
        return POINTS if points < alike * self.size else FRACTION

    def is_far_from(self, values: np.ndarray) -> bool:
        """Whether every value is many standard deviations from the mean."""
        if self.spread is None:
            return False
        is_near = partial(np.isclose, b=self.mean, rtol=1e-6, atol=_FAR_SPREADS * self.spread)
        if is_near(values[:_FIRST_VALUES]).any():
            return False
        values = values[~np.isnan(values)]
        is_flag = 0 < self.mean < 1 and np.isin(values, (0, 1)).all()  # whose 1 may be rare
        return bool(len(values)) and not (is_near(values).any() or is_flag)

    def dwarfs(self, values: np.ndarray) -> bool:
        """Whether every value is tiny, as after a change of unit. Zero is zero in any unit."""
        if (np.abs(values[:_FIRST_VALUES]) * _TINY >= self.size).any():
            return False
        sizes = np.abs(values[~np.isnan(values) & (values != 0)])
        if not len(sizes) or sizes.max() * _TINY >= self.size:
            return False
        clear = self.spread is not None and abs(self.mean) > _CLEAR_OF_ZERO * self.spread
        return clear or len(np.unique(sizes)) >= _MANY_VALUES
