"""Ordinary data of awkward shapes, on which fedmix must not lose to a simple model.

`Shape.data` makes the rows, `trial` fits and scores them, and `mean_trial(shape).holds` judges.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import fedmix
from fedmix.baselines import Observed, least_squares, random_intercept

NEW_CLIENTS, REVEALED, SCORED = 400, 4, 6
SEEDS = range(3)
USUAL_DRAWS = range(12)  # the seeds of the drawn shapes that stand beside the named ones
WITHIN, LEAST_COVER = 1.05, 0.8
EXACT = 1e-3  # of the pooled model's error
ROUNDING = 1e-6  # of the target's variance: exact too, for data that the pooled model fits exactly
WEIGHTS = np.array([1, -1, 0.5])  # of the first columns; the others play no part
SLOPE_SPREAD = 0.5

# From standard normal columns.
COLUMNS: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
    "normal": lambda z, rng: z,
    "heavy-tailed": lambda z, rng: z / np.sqrt(rng.chisquare(3, z.shape) / 3),
    "skewed": lambda z, rng: np.exp(1.5 * z),
    "very skewed": lambda z, rng: np.exp(2 * z),
    "few-valued": lambda z, rng: z.round().clip(-1, 2),
    "binary": lambda z, rng: 1.0 * (z > 0.5),
    "partly client-level": lambda z, rng: z,  # the first is constant within a client
}
# From each row's signal, its standard normal noise, and a number that belongs to its client.
TARGETS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "continuous": lambda signal, noise, own: signal + noise,
    "ratings": lambda signal, noise, own: (3.5 + 0.6 * (signal + noise)).round().clip(1, 5),
    "0/1": lambda signal, noise, own: 1.0 * (signal + 1.8 * noise > np.median(signal)),
    "mostly zero": lambda signal, noise, own: _excess(signal + noise, 0.85),
    "nearly constant": lambda signal, noise, own: 5.0 + (_excess(signal + noise, 0.97) > 0),
    "client-level": lambda signal, noise, own: own,
    "noiseless": lambda signal, noise, own: signal,
}


class Data(NamedTuple):
    training: Observed
    history: Observed  # what new clients reveal
    scored: Observed  # their other rows


@dataclass(frozen=True)
class Shape:
    target: str = "continuous"
    columns: str = "normal"
    width: int = len(WEIGHTS)
    clients: int = 300
    rows: int = 8
    ragged: bool = False  # clients have from 2 to `rows` rows
    copies: int = 1  # of each repeated training row
    repeated: float = 1.0  # the part of the training rows that is repeated
    intercepts: bool = True  # whether they vary between clients
    slopes: int = 0  # how many vary between clients
    noise: float = 1.0

    def __str__(self) -> str:
        parts = [
            f"{self.clients} clients of {'2 to ' * self.ragged}{self.rows} rows",
            f"{self.width} {self.columns} columns",
            f"{self.target} target",
            f"{'random' if self.intercepts else 'fixed'} intercept",
            f"random slopes: {self.slopes}",
        ]
        copies = f"{self.repeated:.0%} of rows {self.copies} times"
        return ", ".join(parts + [copies] * (self.copies > 1))

    def data(self, seed: int) -> Data:
        rng = np.random.default_rng(seed)
        sizes = rng.integers(2 if self.ragged else self.rows, self.rows + 1, self.clients)
        clients = _clients(sizes)
        trait, level = rng.normal(size=(2, clients[-1] + 1))[:, clients]
        level *= self.intercepts
        x = COLUMNS[self.columns](rng.normal(size=(len(clients), self.width)), rng)
        if self.columns == "partly client-level":
            x[:, 0] = trait
        # Skewed columns, such as spend or page views, have diminishing returns.
        effects = (np.log1p(x) if self.columns.endswith("skewed") else x)[:, : len(WEIGHTS)]
        deviations = SLOPE_SPREAD * rng.normal(size=(clients[-1] + 1, self.slopes))[clients]
        signal = level + effects @ WEIGHTS + (effects[:, : self.slopes] * deviations).sum(1)
        noise = self.noise * rng.normal(size=len(clients))
        y = TARGETS[self.target](signal, noise, 2 * trait + level)
        copies = np.where(rng.random(sizes.sum()) < self.repeated, self.copies, 1)
        return _split(Observed(x, y, clients), copies)


SHAPES = {
    "doubled-3": Shape(rows=3, copies=2, slopes=1),
    "doubled-4": Shape(rows=4, copies=2, slopes=1),
    "skewed": Shape(columns="skewed", noise=0.5),
    "very-skewed": Shape(columns="very skewed", noise=0.5),
    "constant-target": Shape("client-level", "partly client-level"),
    "no-noise": Shape("noiseless", slopes=2),
    "yes-no": Shape("0/1"),
    "wide": Shape(width=150, clients=40, rows=5),
}


def draw(seed: int) -> Shape:
    """A random combination of the awkward kinds."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    shape = Shape(
        target=pick(*TARGETS),
        columns=pick(*COLUMNS),
        width=pick(3, 3, 3, 3, 6, 6, 40, 150),
        clients=pick(8, 15, 40, 100, 300),
        rows=(rows := pick(*range(2, 13))),
        ragged=pick(False, rows > 2),
        copies=pick(1, pick(2, 3, 4, 5)),
        repeated=pick(1.0, 1.0, 0.3),
        intercepts=pick(True, True, False),
        slopes=pick(0, 0, 1, 3),
    )
    # A fit refuses a table with no more distinct rows than weights.
    fewest_rows = shape.clients * (2 if shape.ragged else shape.rows)
    return shape if fewest_rows > shape.width + 1 else replace(shape, width=len(WEIGHTS))


def small_groups(seed: int) -> Data:
    """Three clear groups, each of 12 clients with 14 rows. Four of six columns play no part.

    The groups lie on a line, so one mixed model describes them almost as well.
    """
    rng, sizes = np.random.default_rng(seed), np.full(3 * 12, 14)
    clients = _clients(sizes)
    weights = np.array([[0, -3, 1], [4, 0, 1], [8, 3, 1]])[clients % 3]
    x = rng.normal(size=(len(clients), 6))
    y = weights[:, 0] + (x[:, :2] * weights[:, 1:]).sum(1) + rng.normal(size=len(x))
    return _split(Observed(x, y, clients), np.ones(sizes.sum(), int))


def giant(seed: int) -> Data:
    """Client 0 has 20,000 rows and an intercept of 30. 300 others have 4 rows, and one near 2."""
    rng, sizes = np.random.default_rng(seed), np.array([20_000] + [4] * 300)
    clients = _clients(sizes)
    levels = np.append(30, 2 + rng.normal(size=clients[-1]))
    x = rng.normal(size=(len(clients), len(WEIGHTS)))
    y = levels[clients] + x @ WEIGHTS + rng.normal(size=len(x))
    return _split(Observed(x, y, clients), np.ones(sizes.sum(), int))


class Trial(NamedTuple):
    """Mean squared errors on new clients, and what else a fit is judged by."""

    mse: float  # of fedmix
    pooled: float
    intercept: float
    variance: float  # of the scored targets
    cover: float  # of the 90% intervals
    exchanges: float

    @property
    def holds(self) -> bool:
        exact = self.mse <= max(EXACT * self.pooled, ROUNDING * self.variance)
        close = self.mse <= WITHIN * min(self.pooled, self.intercept)
        return exact or (close and self.cover >= LEAST_COVER)


def trial(shape: Shape, seed: int) -> Trial:
    """A fit with default settings, beside the simple models. If it stops, its error is raised."""
    training, history, (x, y, clients) = shape.data(seed)
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):
        model = fedmix.fit(*training, progress=False)
    posterior = model.posterior(*history)
    lower, upper = (end.numpy() for end in posterior.interval(x, clients))
    predictions = (
        posterior.predict(x, clients).numpy(),
        least_squares(training.x, training.y).predict(x),
        random_intercept(*training).personalised(history, x, clients),
        y.mean(),
    )
    errors = (float(np.mean((guess - y) ** 2)) for guess in predictions)
    return Trial(*errors, float(np.mean((lower <= y) & (y <= upper))), len(model.trace))


def mean_trial(shape: Shape, seeds: Iterable[int] = SEEDS) -> Trial:
    return Trial(*np.mean([trial(shape, seed) for seed in seeds], 0).tolist())


def _excess(values: np.ndarray, quantile: float) -> np.ndarray:
    return (values - np.quantile(values, quantile)).clip(min=0)


def _clients(sizes: np.ndarray) -> np.ndarray:
    """Each row's client: training clients of these sizes, and then the new ones."""
    sizes = np.append(sizes, [REVEALED + SCORED] * NEW_CLIENTS)
    return np.arange(len(sizes)).repeat(sizes)


def _split(rows: Observed, copies: np.ndarray) -> Data:
    """The first rows train, each so many times."""
    new = np.arange(len(copies), len(rows.y)).reshape(NEW_CLIENTS, -1)
    parts = np.arange(len(copies)).repeat(copies), new[:, :REVEALED], new[:, REVEALED:]
    return Data(*(Observed(*(values[part.ravel()] for values in rows)) for part in parts))
