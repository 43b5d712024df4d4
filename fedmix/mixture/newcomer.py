"""The weights of a client without history: a mean over clients, each of whom counts once."""

import torch
from torch import Tensor

from fedmix.mixture.parameters import Mixture

BEYOND_CHANCE = 3.0  # times the squared distance that noise alone puts between two estimates
SWAYED = 20.0  # times the mixture's own squared error: least squares has followed wild targets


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
    apart = (line - mean) @ gram @ (line - mean) > BEYOND_CHANCE * error * mixture.width / freedom
    return line if apart and error < SWAYED * mixture.total_variance else mean
