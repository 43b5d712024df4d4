"""The peers' likelihoods. They share no code with fedmix, so that they are a fair check on it.

A linear predictor `eta` has the shape (..., m, n): any models, m predictors, and n rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.special import xlogy

LEAST_CHANCE = 1e-6  # bounds what one row adds to a log loss
LARGEST_ETA = 30  # keeps exp finite in float32

Array = np.ndarray


@dataclass(frozen=True)
class Gaussian:
    predictors = 1

    def observed(self, y: Array) -> Array:
        """(outputs, n) what `mean` estimates."""
        return y[None]

    def mean(self, eta: Array) -> Array:
        return eta

    def terms(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """(..., n) the log-likelihood, up to a constant, and (..., m, n) its slope."""
        return -((y - eta)[..., 0, :] ** 2) / 2, y - eta

    def curvature(self, eta: Array) -> Array:
        """(..., m, m, n) the Fisher information."""
        return np.ones_like(eta)[..., None, :]

    def loss(self, mean: Array, y: Array) -> float:
        """The MSE."""
        return float(np.mean((mean[0] - y) ** 2))


@dataclass(frozen=True)
class Classes:
    """A softmax over orthonormal contrasts, so that a penalty treats all classes alike."""

    count: int

    @property
    def predictors(self) -> int:
        return self.count - 1

    @property
    def _contrasts(self) -> Array:
        return helmert(self.count).astype(np.float32)  # (m, classes)

    def observed(self, y: Array) -> Array:
        return (np.arange(self.count)[:, None] == y).astype(np.float32)

    def mean(self, eta: Array) -> Array:
        logits = np.einsum("mc,...mn->...cn", self._contrasts, eta)
        odds = np.exp(logits.clip(-LARGEST_ETA, LARGEST_ETA, out=logits), out=logits)
        return odds / odds.sum(-2, keepdims=True)

    def terms(self, eta: Array, y: Array) -> tuple[Array, Array]:
        chances, observed = self.mean(eta), self.observed(y)
        likelihood = np.einsum("...cn,cn->...n", chances, observed)
        return np.log(likelihood), self._contrasts @ (observed - chances)

    def curvature(self, eta: Array) -> Array:
        chances, contrasts = self.mean(eta), self._contrasts
        first = contrasts @ chances
        second = (contrasts[:, None] * contrasts) @ chances[..., None, :, :]
        return second - first[..., None, :] * first[..., None, :, :]

    def loss(self, mean: Array, y: Array) -> float:
        """The log loss."""
        return float(-np.log(mean[y, np.arange(len(y))].clip(LEAST_CHANCE, 1)).mean())


@dataclass(frozen=True)
class Counts:
    """A negative binomial with the variance μ + dispersion · μ², which at 0 is Poisson's."""

    ceiling: float  # of a prediction, so that one far row cannot decide a comparison
    dispersion: float = 0
    predictors = 1

    def observed(self, y: Array) -> Array:
        return y[None]

    def mean(self, eta: Array) -> Array:
        return np.exp(eta.clip(-LARGEST_ETA, np.log(self.ceiling)))

    def terms(self, eta: Array, y: Array) -> tuple[Array, Array]:
        eta, y = eta.clip(max=LARGEST_ETA), y.astype(eta.dtype)
        mean, spread = np.exp(eta), self.dispersion
        cost = (y + 1 / spread) * np.log1p(spread * mean) if spread else mean
        return (y * eta - cost)[..., 0, :], (y - mean) / (1 + spread * mean)

    def curvature(self, eta: Array) -> Array:
        mean = np.exp(eta.clip(max=LARGEST_ETA))
        return (mean / (1 + self.dispersion * mean))[..., None, :]

    def loss(self, mean: Array, y: Array) -> float:
        """The mean Poisson deviance."""
        return float(2 * np.mean(xlogy(y, y / mean[0]) - y + mean[0]))


Likelihood = Gaussian | Classes | Counts
