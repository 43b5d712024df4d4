"""Does personalising help on this table? Cross-validation over clients, by rows revealed."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fedmix.baselines import Observed, least_squares, local_ridge, random_intercept
from fedmix.data.rows import client_keys, number_clients
from fedmix.errors import FedmixWarning, require
from fedmix.fitting import fit
from fedmix.model import Model
from fedmix.tables import Table

FOLDS = 4
REVEALED = (0, 1, 2, 4, 8, 16)
RIDGES = (0.1, 1.0, 10.0, 100.0, 1e6)  # for the local-only model, on standardised columns
GAINS = {"pooled": "gain", "intercept": "gain_over_intercept"}  # keys of a rival's error less ours


def evaluate(table: Table, *, seed: int = 0, **options: Any) -> dict[str, Any]:
    """Mean squared errors with standard errors, ready for JSON.

    Every client is held out once. It reveals up to so many rows, but never more than half, and is
    always scored on the same others.
    """
    numbers, labels = number_clients(table.clients)
    owners = numbers.numpy()
    sizes = np.bincount(owners)
    require(
        np.count_nonzero(sizes >= 2) >= 2 * FOLDS,
        f"too few clients: evaluating needs {2 * FOLDS} with two rows or more",
    )
    folds = (client_keys(labels, seed).argsort().argsort().numpy() % FOLDS)[owners]
    draws = pd.Series(np.random.default_rng(seed).random(len(owners)))
    ranks = draws.groupby(owners).rank().to_numpy() - 1
    reserved = (sizes // 2).clip(max=REVEALED[-1])[owners]
    counts = [count for count in REVEALED if count < 2 * reserved.max()]
    scored = (ranks >= reserved) & (reserved > 0)

    squares: dict[int, list[pd.DataFrame]] = {count: [] for count in counts}
    for fold in range(FOLDS):
        held_out = folds == fold
        model = fit(table.take(np.flatnonzero(~held_out)), None, None, seed=seed, **options)
        training, tested = (_encoded(model, table, rows) for rows in (~held_out, held_out & scored))
        pooled, intercept = least_squares(training.x, training.y), random_intercept(*training)
        x, y, clients = tested
        for count in counts:
            history = _encoded(model, table, held_out & (ranks < np.minimum(reserved, count)))
            predictions = {
                "fedmix": model.posterior(*history).predict(x, clients).numpy(),
                "pooled": pooled.predict(x),
                "intercept": intercept.personalised(history, x, clients),
                **{f"local {ridge}": local_ridge(history, x, clients, ridge) for ridge in RIDGES},
            }
            squares[count].append(pd.DataFrame(predictions, index=clients).sub(y, axis=0) ** 2)
    return {
        "clients": int((sizes >= 2).sum()),
        "scored_rows": int(scored.sum()),
        "results": [_result(count, pd.concat(squares[count])) for count in counts],
    }


def _encoded(model: Model, table: Table, chosen: np.ndarray) -> Observed:
    """The chosen rows, so that every rival sees the columns that fedmix does."""
    part = table.take(np.flatnonzero(chosen))
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):  # `fit` counts the gaps
        return Observed(model.encode(part.features).numpy(), part.y, part.clients)


def _result(revealed: int, squares: pd.DataFrame) -> dict[str, Any]:
    """From each model's squared errors, on rows that are indexed by their client."""
    best_ridge = squares.filter(like="local").sum().idxmin()
    return {
        "revealed": revealed,
        **{name: _mean(squares[name]) for name in ("fedmix", *GAINS)},
        "local": _mean(squares[best_ridge]) if revealed else None,
        **{gain: _mean(squares[rival] - squares["fedmix"]) for rival, gain in GAINS.items()},
    }


def _mean(values: pd.Series) -> dict[str, float]:
    """The mean over rows. Its standard error counts clients, not rows, as independent."""
    mean = values.mean()
    by_client = (values - mean).groupby(level=0).sum()
    return {"mse": float(mean), "se": float(by_client.std() * len(by_client) ** 0.5 / len(values))}
