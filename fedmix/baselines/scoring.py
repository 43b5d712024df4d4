"""For each loss: its simple models, and how any model's predictions are scored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from fedmix.baselines.generalised import Logistic, Poisson, Sample
from fedmix.baselines.heads import Head
from fedmix.baselines.last_value import last_value
from fedmix.baselines.linear import Observed, least_squares, local_ridge, random_intercept

Predictor = Callable[[Sample, Sample], np.ndarray]  # from a history, for some rows
Scores = dict[str, np.ndarray]  # by row; the `loss` and whatever else the family reports

RIDGES = (0.1, 1.0, 10.0, 100.0, 1e6)  # for the local-only model, on standardised columns
STRENGTHS = (0.5, 1, 2, 5, 10, 30, 100, 1000)  # imagined rows, with the usual shares of the labels
LEVELS, SLOPES = (0.1, 0.5, 2.5), (0.1, 1, 3, 10)  # the prior variances of fine-tuning
PARTS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
LEAST_CHANCE = 1e-6  # so that one confident miss does not decide a log loss


@dataclass(frozen=True)
class Scoring:
    # From training rows, their classes, and any trained head. Settings follow a rival's name.
    rivals: Callable[[Sample, int, Tensor | None], dict[str, Predictor]]
    scores: Callable[[np.ndarray, np.ndarray], Scores]  # from targets and predictions
    carried: tuple[float, ...]  # the parts of the last value to try, as all of it may be too sure

    def last_values(self, pooled: Predictor, time: int) -> dict[str, Predictor]:
        return {f"last {part}": partial(last_value, pooled, time, part) for part in self.carried}


def _on_outputs(
    rivals: Callable[[Sample], dict[str, Predictor]],
) -> Callable[..., dict[str, Predictor]]:
    """With a trained head, the rivals' one column is its output, which recalibrates it."""

    def made(training: Sample, _: int, head: Tensor | None) -> dict[str, Predictor]:
        def seen(rows: Sample) -> Sample:
            return rows if head is None else rows._replace(x=rows.x @ head[:, 1:].T.numpy())

        def through(predict: Predictor) -> Predictor:
            return lambda past, rows: predict(seen(past), seen(rows))

        return {name: through(one) for name, one in rivals(seen(training)).items()}

    return made


@_on_outputs
def _linear_rivals(training: Sample) -> dict[str, Predictor]:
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


def _logistic_rivals(
    training: Sample, classes: int, trained: Tensor | None
) -> dict[str, Predictor]:
    intercepts: dict[str, Predictor]
    if trained is None:
        pooled, mixed = (Logistic.fit(training, classes, mixed=mixed) for mixed in (False, True))
        head, intercepts = Head.of(training, pooled), {"intercept": mixed.predict}
    else:
        head = Head.recalibrated(training, pad(trained, (0, 0, classes - len(trained), 0)))
        intercepts = {f"intercept {one}": partial(head.fine_tuned, one, 0) for one in LEVELS}
    return {
        "pooled": head.predict,
        **intercepts,
        **{f"counts {one}": partial(head.counts, one) for one in STRENGTHS},
        **{f"fine_tuned {one}": partial(head.fine_tuned, *one) for one in product(LEVELS, SLOPES)},
    }


@_on_outputs
def _poisson_rivals(training: Sample) -> dict[str, Predictor]:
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
    "mse": Scoring(_linear_rivals, _squared_error, (1,)),
    "log_loss": Scoring(_logistic_rivals, _log_loss, PARTS),
    "deviance": Scoring(_poisson_rivals, _deviance, PARTS),
}
