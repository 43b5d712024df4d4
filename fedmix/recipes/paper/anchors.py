"""Which batches to descend from, and which of the resulting candidates to keep."""

import torch
from torch import Tensor

from fedmix.recipes.paper.filtering import passing

REDUNDANT = 0.3  # mean rise in log loss, over a candidate's own batches, if it were gone
UNEXPLAINED = 3.0  # times the median batch's loss
HUGE, TINY = 1e30, 1e-30  # stand in for infinity and zero, within float32


def spread_out(statistic: Tensor, groups: int, eligible: Tensor) -> Tensor:
    """Pick two eligible batches per group, far apart, given the (B, B) filter statistic.

    A batch is passed over once a pick's filter keeps it, so every group gets its turn.
    """
    near = passing(statistic, groups)
    # The mean over a batch's neighbours is less noisy than its own row.
    neighbours = torch.zeros_like(statistic).scatter_(1, near, 1 / near.shape[1])
    pooled = neighbours @ statistic.clamp(max=HUGE)
    distance = -pooled.gather(1, near).mean(1)  # so the first pick has the closest neighbours
    picks: list[int] = []
    free = eligible.clone()
    while len(picks) < 2 * groups and free.any():
        pick = int(distance.masked_fill(~free, -torch.inf).argmax())
        distance = torch.minimum(distance, pooled[pick]) if picks else pooled[pick]
        picks.append(pick)
        free[near[pick]] = False
        free[pick] = False
    return torch.tensor(picks, dtype=torch.int64)


def worst_explained(losses: Tensor, count: int) -> Tensor:
    """Up to `count` batches that no candidate explains, given (B, A) mean squared residuals."""
    least = losses.amin(1)
    worst = least.argsort(descending=True, stable=True)[:count]
    return worst[least[worst] > UNEXPLAINED * least.median()]


def shortlist(losses: Tensor, most: int) -> Tensor:
    """The candidates worth keeping: drop the least missed while it is redundant or one too many."""
    scores = losses.clamp(min=TINY).log()
    kept = torch.arange(losses.shape[1])
    while len(kept) > 1:
        best, which = scores[:, kept].topk(2, dim=1, largest=False)
        missed = which[:, 0].bincount(best[:, 1] - best[:, 0], minlength=len(kept))
        redundant = missed <= REDUNDANT * which[:, 0].bincount(minlength=len(kept))
        if redundant.any():
            missed = missed.masked_fill(~redundant, torch.inf)
        elif len(kept) <= most:
            break
        kept = kept[torch.arange(len(kept)) != missed.argmin()]
    return kept
