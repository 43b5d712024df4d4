"""Does personalising help on this table? Cross-validation over clients, by rows revealed."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.data.batches import stack
from fedmix.data.rows import Rows, client_keys, number_clients
from fedmix.errors import FedmixWarning, require
from fedmix.fitting import fit
from fedmix.model import Model
from fedmix.tables import Table

FOLDS = 4
REVEALED = (0, 1, 2, 4, 8, 16)
RIDGES = (0.1, 1.0, 10.0, 100.0, 1e6)  # for the local-only model, on standardised columns


def evaluate(table: Table, *, seed: int = 0, **options: Any) -> dict[str, Any]:
    """Mean squared errors with standard errors, ready for JSON.

    Every client is held out once. It reveals up to so many rows, but never more than half, and is
    always scored on the same others.
    """
    owners, labels = number_clients(table.clients)
    sizes = owners.bincount()
    require(
        (sizes >= 2).sum() >= 2 * FOLDS,
        f"too few clients: evaluating needs {2 * FOLDS} with two rows or more",
    )
    folds = (client_keys(labels, seed).argsort().argsort() % FOLDS)[owners].numpy()
    draws = pd.Series(np.random.default_rng(seed).random(len(owners)))
    ranks = draws.groupby(owners.numpy()).rank().to_numpy() - 1
    reserved = (sizes // 2).clamp(max=REVEALED[-1])[owners].numpy()
    counts = [count for count in REVEALED if count < 2 * reserved.max()]

    scored = (ranks >= reserved) & (reserved > 0)
    scored_rows = torch.from_numpy(scored)
    predictions = torch.zeros(len(owners), len(counts), 2 + len(RIDGES), dtype=torch.float64)
    for fold in range(FOLDS):
        model = fit(table.take(np.flatnonzero(folds != fold)), None, None, seed=seed, **options)
        tested = np.flatnonzero((folds == fold) & scored)
        for column, count in enumerate(counts):
            shown = np.flatnonzero((folds == fold) & (ranks < np.minimum(reserved, count)))
            predictions[tested, column] = _predict(model, table.take(shown), table.take(tested))

    squares = (predictions - torch.tensor(table.y)[:, None, None])[scored_rows].square()
    by_client = squares.new_zeros(len(labels), *squares.shape[1:]).index_add(
        0, owners[scored_rows], squares
    )
    by_client, rows = (
        by_client[sizes >= 2],
        owners[scored_rows].bincount(minlength=len(labels))[sizes >= 2],
    )
    results = []
    for count, errors in zip(counts, by_client.unbind(1), strict=True):
        personal, pooled, *ridges = errors.unbind(1)
        results.append(
            {
                "revealed": count,
                "fedmix": _mean(personal, rows),
                "pooled": _mean(pooled, rows),
                "local": _mean(min(ridges, key=lambda e: float(e.sum())), rows) if count else None,
                "gain": _mean(pooled - personal, rows),
            }
        )
    return {"clients": len(rows), "scored_rows": int(rows.sum()), "results": results}


def _predict(model: Model, history: Table, tested: Table) -> Tensor:
    """(n, 2 + ridges) by fedmix, by the pooled model, and by each client alone."""
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):  # `fit` counts the gaps
        x = model.encode(tested.features)
        shown = Rows.of(model.encode(history.features), history.y, history.clients)
    personal = model.posterior(shown.x, shown.y, history.clients).predict(x, tested.clients)
    local = x.new_zeros(len(x), len(RIDGES))
    if len(shown.y):
        owners = torch.from_numpy(pd.Index(shown.clients).get_indexer(pd.Index(tested.clients)))
        local = torch.stack([local_predictions(shown, x, owners, ridge) for ridge in RIDGES], 1)
    return torch.column_stack([personal, model(x), local])


def local_predictions(history: Rows, x: Tensor, owners: Tensor, ridge: float) -> Tensor:
    """(n,) ridge regression with a free intercept, on each client's own rows alone."""
    both = torch.cat([history.x, x])
    spread = ((both - both.mean(0)).square().sum(0) / (len(both) - 1)).sqrt()
    unit = torch.where(spread > 1e-12 * both.mean(0).abs(), 1 / spread, 0)
    count = len(history.clients)
    centres, slopes = x.new_zeros(2, count, x.shape[1])
    levels = x.new_zeros(count)
    for block in stack(history, torch.arange(count), lambda x, y: (x * unit, y)):
        centre, level = block.x.sum(1) / block.sizes[:, None], block.y.sum(1) / block.sizes
        centred = (block.x - centre[:, None]) * block.present[..., None]
        gram = centred @ centred.mT + ridge * torch.eye(block.y.shape[1])
        duals = torch.linalg.solve(gram, (block.y - level[:, None])[..., None])
        centres[block.keys], levels[block.keys] = centre, level
        slopes[block.keys] = (duals * centred).sum(1)
    return levels[owners] + ((x * unit - centres[owners]) * slopes[owners]).sum(1)


def _mean(sums: Tensor, rows: Tensor) -> dict[str, float]:
    """The mean over rows. Its standard error counts clients, not rows, as independent."""
    mean = sums.sum() / rows.sum()
    error = (sums - mean * rows).std() * len(rows) ** 0.5 / rows.sum()
    return {"mse": float(mean), "se": float(error)}
