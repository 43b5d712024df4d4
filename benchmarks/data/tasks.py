"""One split of a real table, as arrays for the peers, and the choice of a peer's settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.data.real_tables import split
from benchmarks.peers.likelihoods import Array, Classes, Counts, Gaussian, Likelihood

VALIDATION_ROWS, MOST_VALIDATIONS = 6000, 4  # a small table is split again, for a steadier choice
REACH = 2  # values to either side of a setting's best that the search tries
HEADROOM = 2  # a predicted count is at most so many times the largest in training


@dataclass(frozen=True)
class Panel:
    """Rows in the order of their clients."""

    x: Array  # (n, 1 + d) a constant, then standardised features
    y: Array  # (n,) numbers, or labels from 0
    offset: Array  # (n,) the log of the exposure
    names: Array  # (n,) each row's client

    @cached_property
    def clients(self) -> Array:
        """(n,) numbers from 0. A history and its scored rows number their clients alike."""
        return pd.factorize(self.names)[0]

    @cached_property
    def squares(self) -> Array:
        """(n, (1 + d)²) each row's outer product."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    @cached_property
    def _starts(self) -> Array:
        return np.flatnonzero(np.diff(self.clients, prepend=-1))

    def by_client(self, values: Array) -> Array:
        """(..., n) to the sums (..., clients)."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def eta(self, weights: Array) -> Array:
        """(..., m, 1 + d) to (..., m, n)."""
        flat = weights.reshape(-1, self.x.shape[1]).astype(np.float32) @ self.x.T + self.offset
        return flat.reshape(*weights.shape[:-1], -1)

    def take(self, rows: Array) -> "Panel":
        return Panel(self.x[rows], self.y[rows], self.offset[rows], self.names[rows])


@dataclass(frozen=True)
class Task:
    likelihood: Likelihood
    training: Panel
    history: Panel
    scored: Panel

    @staticmethod
    def of(family: str, parts: Sequence[pd.DataFrame]) -> "Task":
        """From the three parts that `split` gives."""
        parts = [part.sort_values("client", kind="stable") for part in parts]
        table, known = pd.concat(parts), slice(len(parts[0]))
        features = table.drop(columns=["client", "y", "exposure"], errors="ignore")
        x = pd.get_dummies(features, drop_first=True).to_numpy(float)
        x = x[:, x[known].std(0) > 0]
        x = np.column_stack([np.ones(len(x)), (x - x[known].mean(0)) / x[known].std(0)])
        if family == "classes":
            y, labels = pd.factorize(table["y"], sort=True)
            likelihood: Likelihood = Classes(len(labels))
        else:
            y = table["y"].to_numpy(float)
            likelihood = Counts(HEADROOM * y[known].max()) if family == "count" else Gaussian()
        offset = np.log(np.asarray(table.get("exposure", np.ones(len(y))), np.float32))
        whole = Panel(x.astype(np.float32), y, offset, table["client"].to_numpy(str))
        rows = np.split(np.arange(len(y)), np.cumsum([len(part) for part in parts[:2]]))
        return Task(likelihood, *map(whole.take, rows))

    def validation(self, seed: int) -> "Task":
        """The training clients alone, split as the table was."""
        parts = split(pd.DataFrame({"client": self.training.names}), seed)
        return Task(self.likelihood, *(self.training.take(np.sort(p.index)) for p in parts))

    def validations(self) -> list["Task"]:
        count = np.clip(VALIDATION_ROWS // len(self.training.y), 1, MOST_VALIDATIONS)
        return [self.validation(seed) for seed in range(count)]

    def loss(self, mean: Array) -> float:
        """Of (outputs, n) predictions for the scored rows."""
        return self.likelihood.loss(mean, self.scored.y)


def tuned(predict: Callable[..., Array], task: Task, **choices: Sequence[Any]) -> dict[str, Any]:
    """The test loss at the settings that do best on validation clients, and those settings.

    The search starts from each setting's middle value, and varies one setting at a time until
    none gains. A setting named `dispersion` belongs to the likelihood.
    """
    validations = task.validations()

    def loss(on: Task, dispersion: float | None = None, **settings: Any) -> float:
        if dispersion is not None:
            on = replace(on, likelihood=replace(on.likelihood, dispersion=dispersion))
        return on.loss(predict(on, **settings))

    @cache
    def validated(**settings: Any) -> float:
        return np.nan_to_num(sum(loss(on, **settings) for on in validations), nan=np.inf)

    best, before = {name: values[(len(values) - 1) // 2] for name, values in choices.items()}, None
    while best != before:
        before = best
        for name, values in choices.items():
            place = values.index(best[name])
            near = values[max(place - REACH, 0) : place + REACH + 1]
            trials = [best, *(best | {name: value} for value in near)]
            best = min(trials, key=lambda trial: validated(**trial))
    return {"loss": loss(task, **best), "settings": best}
