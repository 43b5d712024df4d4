"""Logistic and Poisson regression, pooled or with a random intercept, by maximum likelihood."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.baselines.linear import number_together, orthonormal

PRIOR_SPREAD = 2.5  # of a weight on whitened columns, which keeps separated classes finite
DRAWS = 256  # of the classes' intercepts, over which their likelihood is averaged
CHUNK_ROWS = 8192  # whose draws are held at once
STEPS, TOLERANCE = 200, 1e-8  # of L-BFGS, on the loss per row
LARGEST_LOG = 30.0  # of a rate over the mean one, so that no trial step overflows
LEAST_SHAPE, MOST_SHAPE = 1e-3, 1e6  # of the gamma distribution of the clients' rates


class Sample(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # for classes, positions among them
    clients: np.ndarray
    weights: np.ndarray
    exposures: np.ndarray


@dataclass(frozen=True)
class Design:
    """An intercept, and whitened columns."""

    centre: np.ndarray
    rotation: np.ndarray

    @staticmethod
    def of(x: np.ndarray) -> "Design":
        return Design(x.mean(0), orthonormal(x)[1] * len(x) ** 0.5)

    def __call__(self, x: np.ndarray) -> Tensor:
        return torch.tensor(np.column_stack([np.ones(len(x)), (x - self.centre) @ self.rotation]))


@dataclass(frozen=True)
class Logistic:
    """Softmax regression. Each class has a normal random intercept with a spread of its own."""

    design: Design
    weights: Tensor  # (p, C)
    intercepts: Tensor  # (draws, C) equally likely for a client; one row of zeros if pooled

    @staticmethod
    def fit(rows: Sample, classes: int, *, mixed: bool) -> "Logistic":
        design = Design.of(rows.x)
        draws = _normal_draws(classes) if mixed else torch.zeros(1, classes).double()
        owners = pd.factorize(rows.clients)[0]
        chunk = (np.bincount(owners).cumsum() // CHUNK_ROWS)[owners]
        parts = [Sample(*(v[chunk == number] for v in rows)) for number in np.unique(chunk)]
        prepared = [(design(p.x), p, pd.factorize(p.clients)[0]) for p in parts]

        def losses(weights: Tensor, spreads: Tensor) -> Iterable[Tensor]:
            yield _penalty(weights) + _penalty(spreads)
            for x, part, own in prepared:
                fits = _by_client(x @ weights, spreads * draws, part, own, own.max() + 1)
                yield -fits.logsumexp(1).sum()

        start = torch.zeros(1 + design.rotation.shape[1], classes), torch.ones(classes)
        weights, spreads = minimise(losses, start, rows.weights.sum())
        return Logistic(design, weights, spreads * draws)

    def predict(self, history: Sample, rows: Sample) -> np.ndarray:
        """(n, C) probabilities, averaged over the posterior of each client's intercepts."""
        known, asked, count = number_together(history.clients, rows.clients)
        logits = self.design(history.x) @ self.weights
        posterior = _by_client(logits, self.intercepts, history, known, count).softmax(1)
        odds, factors = (self.design(rows.x) @ self.weights).softmax(1), self.intercepts.exp()
        chances = [
            own * ((posterior[owners] / (own @ factors.T)) @ factors)
            for own, owners in zip(
                odds.split(CHUNK_ROWS), torch.tensor(asked).split(CHUNK_ROWS), strict=True
            )
        ]
        return torch.cat(chances).numpy()


def _by_client(
    logits: Tensor, intercepts: Tensor, rows: Sample, owners: np.ndarray, count: int
) -> Tensor:
    """(clients, draws) log-likelihoods."""
    logs, y = logits.log_softmax(1), torch.tensor(rows.y).long()
    each = logs.gather(1, y[:, None]) + intercepts.T[y] - (logs.exp() @ intercepts.T.exp()).log()
    weighted = each * torch.tensor(rows.weights)[:, None]
    return each.new_zeros(count, len(intercepts)).index_add(0, torch.tensor(owners), weighted)


def _normal_draws(classes: int) -> Tensor:
    """(DRAWS, C) evenly spread. Of two classes, one intercept is enough."""
    free = 1 if classes == 2 else classes
    points = torch.quasirandom.SobolEngine(free).draw(DRAWS, dtype=torch.float64) + 0.5 / DRAWS
    return torch.nn.functional.pad(torch.special.ndtri(points), (classes - free, 0))


@dataclass(frozen=True)
class Poisson:
    """Poisson regression. A client's rate has a gamma factor, which integrates out exactly.

    Counts that vary more than Poisson's within a client weigh so much less, as in quasi-likelihood.
    """

    design: Design
    weights: Tensor  # (p,)
    shape: float  # of that factor, whose mean is 1; infinite if pooled
    highest: float  # rate in training, beyond which no row is extrapolated
    dispersion: float

    @staticmethod
    def fit(rows: Sample, *, mixed: bool) -> "Poisson":
        pooled = Poisson._fit(rows, 1.0, mixed=False)
        return Poisson._fit(rows, pooled._within_clients(rows), mixed=True) if mixed else pooled

    @staticmethod
    def _fit(rows: Sample, dispersion: float, *, mixed: bool) -> "Poisson":
        rows = rows._replace(weights=rows.weights / dispersion)
        design, owners = Design.of(rows.x), torch.tensor(pd.factorize(rows.clients)[0])
        x, y = design(rows.x), torch.tensor(rows.weights * rows.y)
        exposures = torch.tensor(rows.weights * rows.exposures)
        counts, level = owners.bincount(y), (y.sum() / exposures.sum()).log()

        def bounded(log_shape: Tensor) -> Tensor:
            return log_shape.exp().clamp(LEAST_SHAPE, MOST_SHAPE)

        def losses(weights: Tensor, log_shape: Tensor) -> Iterable[Tensor]:
            logs, shape = (level + x @ weights).clamp(max=level + LARGEST_LOG), bounded(log_shape)
            means = torch.zeros_like(counts).index_add(0, owners, exposures * logs.exp())
            if mixed:
                both = shape + counts
                means = both * (shape + means).log() - both.lgamma()
                means = means + shape.lgamma() - shape * shape.log()
            yield _penalty(weights) + means.sum() - y @ logs

        start = torch.zeros(x.shape[1]), torch.zeros(())
        weights, log_shape = minimise(losses, start, float(y.sum()))
        weights[0] += level
        shape = float(bounded(log_shape)) if mixed else np.inf
        return Poisson(design, weights, shape, float((rows.y / rows.exposures).max()), dispersion)

    def predict(self, history: Sample, rows: Sample) -> np.ndarray:
        """(n,) mean counts."""
        known, asked, count = number_together(history.clients, rows.clients)
        seen, expected = (
            np.bincount(known, history.weights * values, count) / self.dispersion
            for values in (history.y, self._means(history))
        )
        return self._means(rows) * ((1 + seen / self.shape) / (1 + expected / self.shape))[asked]

    def _within_clients(self, rows: Sample) -> float:
        """Pearson's dispersion, given each client's total."""
        owners, means = pd.factorize(rows.clients)[0], self._means(rows)
        seen, expected = (np.bincount(owners, rows.weights * v) for v in (rows.y, means))
        own = means * (seen / expected)[owners]
        squares = (rows.weights * (rows.y - own) ** 2)[own > 0] / own[own > 0]
        counted = rows.weights[own > 0].sum()
        return max(1.0, squares.sum() / max(1, counted - np.count_nonzero(seen)))

    def _means(self, rows: Sample) -> np.ndarray:
        rates = (self.design(rows.x) @ self.weights).exp().numpy()
        return rows.exposures * rates.clip(np.finfo(float).tiny, self.highest)


def _penalty(weights: Tensor) -> Tensor:
    return (weights / PRIOR_SPREAD).square().sum() / 2


def minimise(
    losses: Callable[..., Iterable[Tensor]], start: Iterable[Tensor], size: float
) -> list[Tensor]:
    """The arguments at which the sum of the losses is least. `size` brings that sum near 1."""
    with torch.inference_mode(False):
        values = [value.double().clone().requires_grad_() for value in start]
    optimiser = torch.optim.LBFGS(
        values, max_iter=STEPS, tolerance_change=TOLERANCE, line_search_fn="strong_wolfe"
    )

    def total() -> float:
        optimiser.zero_grad()
        summed = 0.0
        for loss in losses(*values):
            (loss / size).backward()
            summed += loss.item() / size
        return summed

    optimiser.step(total)
    return [value.detach() for value in values]
