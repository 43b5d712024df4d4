"""For each loss: its simple models, and how any model's predictions are scored."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedmix.baselines.generalised import Logistic, Poisson, Sample
from fedmix.baselines.linear import Observed, least_squares, local_ridge, random_intercept

Predictor = Callable[[Sample, Sample], np.ndarray]  # from a history, for some rows
Scores = dict[str, np.ndarray]  # by row; the `loss` and whatever else the family reports

RIDGES = (0.1, 1.0, 10.0, 100.0, 1e6)  # for the local-only model, on standardised columns
LEAST_CHANCE = 1e-6  # so that one confident miss does not decide a log loss


@dataclass(frozen=True)
class Scoring:
    rivals: Callable[[Sample, int], dict[str, Predictor]]  # from training rows, and their classes
    scores: Callable[[np.ndarray, np.ndarray], Scores]  # from targets and predictions


def _linear_rivals(training: Sample, _: int) -> dict[str, Predictor]:
    x, y, clients, weights, _exposures = training
    unit = weights.mean()
    pooled, mixed = least_squares(x, y, weights), random_intercept(x, y, clients, weights / unit)

    def local(ridge: float) -> Predictor:
        return lambda past, rows: local_ridge(
            Observed(*past[:3]), rows.x, rows.clients, ridge, past.weights / unit
        )

    return {
        "pooled": lambda _, rows: pooled.predict(rows.x),
        "intercept": lambda past, rows: mixed.personalised(
            Observed(*past[:3]), rows.x, rows.clients, past.weights / unit
        ),
        **{f"local {ridge}": local(ridge) for ridge in RIDGES},
    }


def _logistic_rivals(training: Sample, classes: int) -> dict[str, Predictor]:
    pooled, mixed = (Logistic.fit(training, classes, mixed=mixed) for mixed in (False, True))
    return {"pooled": pooled.predict, "intercept": mixed.predict}


def _poisson_rivals(training: Sample, _: int) -> dict[str, Predictor]:
    pooled, mixed = (Poisson.fit(training, mixed=mixed) for mixed in (False, True))
    return {"pooled": pooled.predict, "intercept": mixed.predict}


def _squared_error(y: np.ndarray, means: np.ndarray) -> Scores:
    return {"loss": (means - y) ** 2}


def _log_loss(y: np.ndarray, chances: np.ndarray) -> Scores:
    own = chances[np.arange(len(y)), y.astype(int)]
    return {
        "loss": -np.log(own.clip(min=LEAST_CHANCE)),
        "right": (chances.argmax(1) == y).astype(float),
        "confidence": chances.max(1),
    }


def _deviance(y: np.ndarray, means: np.ndarray) -> Scores:
    return {"loss": 2 * (y * (np.log(y.clip(min=1)) - np.log(means)) - y + means)}


SCORINGS = {  # by the loss
    "mse": Scoring(_linear_rivals, _squared_error),
    "log_loss": Scoring(_logistic_rivals, _log_loss),
    "deviance": Scoring(_poisson_rivals, _deviance),
}
