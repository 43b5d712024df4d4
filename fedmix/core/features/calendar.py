"""The dates that a federation's rows have, from a fine histogram of their standardised times."""

from typing import NamedTuple

import torch
from torch import Tensor

BINS, FARTHEST = 8192, 4.0  # over ± so much asinh(standard deviations): 1,800 even dates stay apart
MOST_DATES, ROWS_PER_DATE = 400, 4  # beyond either, neighbours are taken as one
# Spans beyond the dates: the first is so many of their gaps long, and each is longer than the last.
FIRST_SPAN, GROWTH, OUTER_SPANS = 1.5, 1.3, 40


def time_counts(times: Tensor) -> Tensor:
    """(BINS,) Time 0, where a middle date would lie, is the centre of a bin."""
    bins = ((times.asinh() / FARTHEST + 1) * BINS / 2).round().clamp(0, BINS - 1)
    return bins.long().bincount(minlength=BINS)


def _time_at(bins: Tensor) -> Tensor:
    return (FARTHEST * (2 * bins.double() / BINS - 1)).sinh()


class Calendar(NamedTuple):
    """Of T dates, each of which reaches a little beyond its bins for the sake of rounding."""

    starts: Tensor
    ends: Tensor

    @staticmethod
    def of(counts: Tensor) -> "Calendar":
        held = (counts > 0.5).nonzero()[:, 0]
        most = min(MOST_DATES, max(int(counts.sum()) // ROWS_PER_DATE, 1), len(held))
        groups = held.tensor_split(most)
        starts, ends = (torch.stack([one[end] for one in groups]).double() for end in (0, -1))
        room = ((starts[1:] - ends[:-1]) / 2).clamp(max=1)
        one = room.new_ones(1)
        return Calendar(
            *map(_time_at, (starts - torch.cat([one, room]), ends + torch.cat([room, one])))
        )

    @property
    def dates(self) -> Tensor:
        return (self.starts + self.ends) / 2

    @property
    def between(self) -> Tensor:
        """(T − 1,) times that part each date from the next."""
        return (self.ends[:-1] + self.starts[1:]) / 2

    @property
    def spans(self) -> tuple[Tensor, Tensor]:
        """Edges that cut all time into S spans, of which each date is one, and their middles."""
        outer = FIRST_SPAN * self.dates.diff().median() * GROWTH ** torch.arange(OUTER_SPANS + 1)
        seen = torch.stack([self.starts, self.ends], 1).flatten()
        edges = torch.cat([seen[0] - outer.flip(0), seen, seen[-1] + outer])
        return edges[1:-1], (edges[:-1] + edges[1:]) / 2
