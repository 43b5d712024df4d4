"""Predictions for a client without history: a mean over clients, each of whom counts once."""

from typing import NamedTuple

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family
from fedmix.core.mixture.client_posterior import Prediction
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import PRIORS, ROBUST


def mean_squared_error(weights: Tensor, moments: Tensor) -> Tensor:
    residual = torch.nn.functional.pad(-weights, (0, 1), value=1.0)
    return residual @ moments @ residual


def newcomer_weights(mixture: Mixture, moments: Tensor, rows: float) -> Tensor:
    """(p,) the mixture's mean, unless a row's place says something of its client's weights.

    Then least squares is better. `moments` are the mean over clients of their whitened (x, y)'s
    second moments, which are as precise as so many `rows`.
    """
    mean, freedom = mixture.mean, rows - mixture.width
    if freedom <= 0:
        return mean
    gram, products = moments[:-1, :-1], moments[:-1, -1]
    line = torch.linalg.pinv(gram, hermitian=True) @ products
    error = mean_squared_error(line, moments)
    apart = (line - mean) @ gram @ (
        line - mean
    ) > PRIORS.line_beyond_chance * error * mixture.width / freedom
    return line if apart and error < ROBUST.swayed * mixture.total_variance else mean


def gated_gains(block: Block, mixture: Mixture) -> Tensor:
    """(B, n, 1) what the clients' attributes add to their rows' means, in a linear family."""
    if mixture.gates is None:
        return block.y.new_zeros(*block.y.shape, 1)
    return _gains(block.x, mixture.log_priors(block).exp(), mixture)


def _gains(x: Tensor, chances: Tensor, model: "Mixture | Prior") -> Tensor:
    """(B, n, 1) how far (B, K) chances of the components move (B, n, p) rows from the mean's."""
    offsets = model.weights - model.shares @ model.weights / model.shares.sum()
    return x @ offsets.to(x).T @ chances[..., None]


def gated_shift(block: Block, mixture: Mixture) -> Tensor:
    """(p + 1, p + 1) how the clients' `moments` change, once y loses what their gates explain.

    It is a sum over clients.
    """
    shift = block.x.new_zeros(mixture.columns + 1, mixture.columns + 1)
    if mixture.family.linear:
        explained = gated_gains(block, mixture)
        rows = torch.cat([block.x, block.y[..., None] - explained / 2], 2)
        shift[-1] = -(rows * explained / block.sizes[:, None, None]).sum((0, 1))
    return shift + shift.T


class Prior(NamedTuple):
    """A model as it predicts without history, in a form that torch can trace."""

    family: Family
    weights: Tensor  # (K, m · p)
    dispersions: Tensor  # (K,)
    shares: Tensor  # (K,)
    factors: Tensor  # (K, q, q)
    directions: Tensor  # (m · p, q)
    gates: Tensor | None  # (K, p)
    newcomer: Tensor  # (m · p,)
    ceiling: Tensor | None  # ()
    drift: Tensor | float = 0.0  # the variance of a drifting level, over the dispersion

    def predict(self, x: Tensor, exposures: Tensor | None) -> Prediction:
        """For (n, p) rows of the design."""
        shares = self.shares / self.shares.sum()
        chances = shares if self.gates is None else (x @ self.gates.T).softmax(1)
        if not self.family.linear:
            rates, held_down = self._averaged(x, chances)
            units = 1 if exposures is None else exposures.to(x).reshape(-1, 1, 1)
            return Prediction(rates * units, held_down)
        means = x @ self.newcomer
        if self.gates is not None:
            means = means + _gains(x[:, None], chances, self)[:, 0, 0]
        return Prediction(means[:, None, None], torch.zeros_like(means, dtype=torch.bool))

    def _averaged(self, x: Tensor, chances: Tensor) -> Prediction:
        """As `ClientPosterior.predict` would give, for one unit of exposure."""
        family, by_output = self.family, (self.family.outputs, x.shape[1])
        predictors = torch.einsum("np,kmp->nmk", x, self.weights.unflatten(1, by_output))
        variances = None
        if self.directions.shape[1]:
            z = torch.einsum("np,mpq->nmq", x, self.directions.unflatten(0, by_output))
            working = family.without_targets(predictors, self.dispersions)
            spread = (working.contrasts(z) @ self.factors[:, None]).square().sum(3).permute(1, 2, 0)
            variances = working.row_variances(spread + self.drift * self.dispersions)
        top = None if self.ceiling is None else family.mean(self.ceiling, self.dispersions, None)
        return Prediction.of(family.mean(predictors, self.dispersions, variances), chances, top)
