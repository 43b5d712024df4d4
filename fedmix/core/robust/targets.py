"""Far targets as one node can tell them, from its own rows and before any model.

The yardstick is one regression for all its clients. That is coarser than a fitted mixture, so it
finds only what would swamp the other rows' squared errors.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.core.policy import GAPS, ROBUST
from fedmix.core.robust.gaps import beyond_gap
from fedmix.core.rows import CHUNK_ROWS, Rows

PASSES = 2  # of the regression, each without the suspects of those before
ROWS_PER_COLUMN = 2  # with fewer, the columns would explain anything, and only the level is fitted
AMPLE_PER_COLUMN = 8  # rows, beyond `CHUNK_ROWS`: more would not change what is far
RIDGE = 1e-8  # rows, on columns whose range is 1
EXACT = 1e-4  # of the targets' spread: smaller residuals are rounding, and the ridge


class FarTargets(NamedTuple):
    """(n,) masks of rows."""

    odd: np.ndarray  # the odd one of a usual client
    clients: np.ndarray  # of far clients who are too few, or too far, to be a group
    group: np.ndarray  # of those who may be one


def far_targets(rows: Rows, suspects: np.ndarray) -> FarTargets:
    """By their residuals.

    `suspects` are far among the targets themselves. The features may yet excuse them.
    """
    y, owners = rows.y.double() / (1 if rows.exposures is None else rows.exposures), rows.owners
    weights = torch.ones_like(y) if rows.sample_weights is None else rows.sample_weights.double()
    owned, sizes = owners.numpy(), owners.bincount().numpy()

    def far(residuals: np.ndarray, ratio: float = GAPS.ratio) -> np.ndarray:
        distances = np.abs(residuals / doubts).clip(EXACT * y.numpy()[~suspects].std())
        return beyond_gap(distances, ratio, owned, max(1, int(GAPS.minority * len(y))))

    def few(found: np.ndarray) -> np.ndarray:
        counts = np.bincount(owned[found], minlength=len(sizes))
        return (counts <= (sizes // ROBUST.odd_rows).clip(1)) & (counts < sizes)

    for _ in range(PASSES):
        residuals, leverages = _regression(rows.x, y, weights * torch.from_numpy(~suspects))
        doubts = (1 / weights + leverages).sqrt().numpy()
        for_all = far(residuals)
        if not (for_all & ~suspects).any():
            break
        suspects = suspects | for_all

    own = residuals - pd.Series(residuals).groupby(owned).transform("median").to_numpy()
    for_own = far(own * (sizes[owned] >= ROBUST.odd_rows))
    differing = ~few(for_all)
    rare = differing.sum() <= max(1, GAPS.rare_clients * len(sizes))
    odd = for_own & few(for_own)[owned] | for_all & ~differing[owned]
    clients = differing if rare else ~few(far(residuals, GAPS.no_group))
    return FarTargets(odd & ~differing[owned], clients[owned], (differing & ~clients)[owned])


def _regression(x: Tensor, y: Tensor, weights: Tensor) -> tuple[np.ndarray, Tensor]:
    """(n,) residuals, and the leverages of the largest, which excuse a rare column."""
    x = x if len(x) >= ROWS_PER_COLUMN * (1 + x.shape[1]) else x[:, :0]
    some = slice(None, None, max(1, len(x) // (CHUNK_ROWS + AMPLE_PER_COLUMN * x.shape[1])))
    centre = x[some].double().mean(0)
    reach = (x.amax(0) - x.amin(0)).double().clamp(min=torch.finfo(y.dtype).tiny)

    def design(chunk: Tensor) -> Tensor:
        return torch.nn.functional.pad((chunk.double() - centre) / reach, (1, 0), value=1.0)

    known, masses, level = design(x[some]), weights[some], y.median()
    gram = known.T * masses @ known + RIDGE * masses.mean() * torch.eye(known.shape[1])
    inverse = torch.linalg.inv(gram)
    line = inverse @ known.T @ (masses * (y[some] - level))
    residuals = y - level - torch.cat([design(chunk) @ line for chunk in x.split(CHUNK_ROWS)])
    largest, variances = residuals.abs().topk(min(len(x), CHUNK_ROWS)).indices, 0 * y
    variances[largest] = ((own := design(x[largest])) @ inverse * own).sum(1)
    return residuals.numpy(), variances
