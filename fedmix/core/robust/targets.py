"""Wild targets and clients as one node can tell them, from its own rows and before any model.

The yardstick is one regression for all its clients. That is coarser than a fitted mixture, so it
finds only what would swamp the other rows' squared errors.
"""

import pandas as pd
import torch
from torch import Tensor

from fedmix.core.families.registry import FAMILIES, GAUSSIAN
from fedmix.core.policy import ROBUST
from fedmix.core.rows import CHUNK_ROWS, Rows

SUSPECT = 5.0  # standard deviations, beyond which a row does not shape the regression
PASSES = 3  # of the regression, each without the suspects of those before
FEWEST_ROWS = 8  # that can show what is usual
ROWS_PER_COLUMN = 2  # with fewer, the columns would explain anything, and only the level is fitted
RIDGE = 1e-6  # for each row, on standardised columns
EXACT = 1e-4  # of the targets' spread: smaller residuals are rounding, and the ridge
RARE_CLIENTS = 100  # if more than one in so many clients are far, they may be a group


def outlying_rows(rows: Rows) -> tuple[Tensor, Tensor]:
    """(n,) masks of the odd wild target of a usual client, and of the rows of wild clients."""
    y, owners = rows.y.double(), rows.owners
    if len(y) <= FEWEST_ROWS:
        return torch.zeros_like(y).bool(), torch.zeros_like(y).bool()
    weights = torch.ones_like(y) if rows.sample_weights is None else rows.sample_weights
    _, values, ties = y.unique(return_inverse=True, return_counts=True)
    y, votes, sizes = y - y.median(), 1 / ties[values].double(), owners.bincount()

    suspects = _far(y, votes, SUSPECT)
    for _ in range(PASSES):
        fitted, leverages = _regression(rows.x, y, weights.double() * ~suspects)
        precisions = (1 / weights + leverages).rsqrt()
        floor = EXACT * float((y * weights.sqrt())[~suspects].std())
        found = _far((y - fitted) * precisions, votes, SUSPECT, floor) & ~suspects
        if not found.any():
            break
        suspects |= found

    def wild(predictions: Tensor, among: Tensor) -> Tensor:
        """As in a fit, an extrapolation is not the target's fault."""
        far, residuals = torch.zeros_like(among), (y - predictions) * precisions
        far[among] = _far(residuals[among], votes[among], FAMILIES[GAUSSIAN].wild, floor)
        return far & (y.abs() > predictions.abs())

    def few(far: Tensor) -> Tensor:
        """(clients,)"""
        counts = owners[far].bincount(minlength=len(sizes))
        return (counts <= (sizes // ROBUST.odd_rows).clamp(min=1)) & (counts < sizes)

    medians = pd.Series((y - fitted).numpy()).groupby(owners.numpy()).transform("median")
    for_all = wild(fitted, torch.ones_like(suspects))
    for_own = wild(fitted + torch.tensor(medians.to_numpy()), sizes[owners] >= ROBUST.odd_rows)
    differing = ~few(for_all)
    rare = int(differing.sum()) <= max(1, len(sizes) // RARE_CLIENTS)
    odd = for_own & few(for_own)[owners] | for_all & ~differing[owners]
    clients = differing[owners] & rare
    return odd & ~clients, clients


def _far(residuals: Tensor, votes: Tensor, limit: float, floor: float = 0.0) -> Tensor:
    """The most rows that all lie over `limit` times the root mean square of the rest.

    Equal targets share one vote, or a target that is mostly zero would make any other value wild.
    """
    squares, order = residuals.square().sort()
    below = votes[order].cumsum(0)
    variances = ((votes[order] * squares).cumsum(0) / below).clamp(min=floor**2)
    rest = torch.arange(1, len(squares) + 1)
    usual = (rest >= FEWEST_ROWS) & (ROBUST.odd_rows * (len(squares) - rest) <= len(squares))
    usual &= below.round() > (votes.sum() - below).round()
    gaps = (usual[:-1] & (squares[1:] > limit**2 * variances[:-1])).nonzero()
    far = torch.zeros_like(usual)
    if len(gaps):
        far[order[int(gaps[0]) + 1 :]] = True
    return far


def _regression(x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """(n,) fitted values and their variances, over the noise's. Those excuse a rare column."""
    if len(x) < ROWS_PER_COLUMN * x.shape[1] + FEWEST_ROWS:
        x = x[:, :0]
    chunks = x.split(CHUNK_ROWS)
    centre = sum(chunk.double().sum(0) for chunk in chunks) / len(x)
    squares = sum((chunk.double() - centre).square().sum(0) for chunk in chunks)
    spread = torch.as_tensor(squares / len(x)).sqrt().clamp(min=torch.finfo(y.dtype).tiny)

    def design(chunk: Tensor) -> Tensor:
        return torch.nn.functional.pad((chunk.double() - centre) / spread, (1, 0), value=1.0)

    gram = RIDGE * weights.sum() * torch.eye(1 + x.shape[1]).double()
    products = gram.new_zeros(len(gram))
    sides = map(design, chunks), y.split(CHUNK_ROWS), weights.split(CHUNK_ROWS)
    for own, targets, masses in zip(*sides, strict=True):
        gram.addmm_(own.T * masses, own)
        products += own.T @ (masses * targets)
    inverse = torch.linalg.inv(gram)
    parts = [
        (own @ (inverse @ products), (own @ inverse * own).sum(1)) for own in map(design, chunks)
    ]
    fitted, variances = map(torch.cat, zip(*parts, strict=True))
    return fitted, variances
