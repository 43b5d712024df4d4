"""Clients whose level drifts in time, with a known law."""

import numpy as np
import pandas as pd

VISITS, SHOWN = 12, 9
MEMORY, DRIFT, LEVEL, NOISE = 0.85, 1.0, 0.5, 0.1  # a correlation, and three variances
PARTICLES = 4000


def covariance(times: np.ndarray, drift: float = DRIFT) -> np.ndarray:
    return LEVEL + drift * MEMORY ** np.abs(times[:, None] - times)


def panel(family: str, clients: int, seed: int, drift: float = DRIFT) -> pd.DataFrame:
    """The predictor is x + a tenth of the visit + the client's level."""
    rng, visits = np.random.default_rng(seed), np.arange(VISITS)
    levels = rng.multivariate_normal(0 * visits, covariance(visits, drift), clients)
    x = rng.normal(0, 0.5, levels.shape)
    at = (x + visits / 10 + levels).ravel()
    draws = {
        "gaussian": lambda: at + rng.normal(0, NOISE**0.5, len(at)),
        "classes": lambda: (rng.logistic(size=len(at)) < 2 * at - 1).astype(int),
        "count": lambda: rng.poisson(np.exp(at)),
    }
    columns = {"client": np.arange(clients).repeat(VISITS), "visit": np.tile(visits, clients)}
    return pd.DataFrame(columns | {"x": x.ravel(), "y": draws[family]()})


def true_means(family: str, table: pd.DataFrame) -> np.ndarray:
    """The best forecasts of the later visits, given the `SHOWN`."""
    x, y = (table[name].to_numpy(float).reshape(-1, VISITS) for name in ("x", "y"))
    fixed, prior = x + np.arange(VISITS) / 10, covariance(np.arange(VISITS))
    if family == "gaussian":
        rows = prior[:SHOWN, :SHOWN] + NOISE * np.eye(SHOWN)
        gains = np.linalg.solve(rows, prior[:SHOWN, SHOWN:])
        return (fixed[:, SHOWN:] + (y - fixed)[:, :SHOWN] @ gains).ravel()
    return np.concatenate([_filtered(family, *own) for own in zip(fixed, y, strict=True)])


def _filtered(family: str, fixed: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By a particle filter."""
    rng, means = np.random.default_rng(0), []
    level, drift = rng.normal(size=(2, PARTICLES)) * np.sqrt([[LEVEL], [DRIFT]])
    for visit in range(VISITS):
        drift = MEMORY * drift + rng.normal(0, (DRIFT * (1 - MEMORY**2)) ** 0.5, PARTICLES)
        at = fixed[visit] + level + drift
        mean = np.exp(at) if family == "count" else 1 / (1 + np.exp(1 - 2 * at))
        if visit >= SHOWN:
            means.append(mean.mean())
            continue
        logs = y[visit] * at - mean if family == "count" else np.log(np.abs(1 - y[visit] - mean))
        weights = np.exp(logs - logs.max())
        kept = rng.choice(PARTICLES, PARTICLES, p=weights / weights.sum())
        level, drift = level[kept], drift[kept]
    return np.array(means)


def loss(family: str, y: np.ndarray, means: np.ndarray) -> float:
    if family == "classes":
        return float(-np.log(np.abs(1 - y - means)).mean())
    if family == "count":
        return float(2 * (y * np.log(y.clip(min=1) / means) - y + means).mean())
    return float(np.square(y - means).mean())
