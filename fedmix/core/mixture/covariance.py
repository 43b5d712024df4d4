"""The covariance of the random effects: its structures, its prior and its update."""

from typing import Literal

import torch
from torch import Tensor

from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import PRIORS

Structure = Literal["zero", "diagonal", "full"]

LEAST_RATIO, MOST_RATIO = 1e-6, 1e6  # of a random effect's variance to the dispersion
SINGULAR = 1e-12  # of the largest eigenvalue: below it, rounding decides the sign


def power(matrices: Tensor, exponents: Tensor | float) -> Tensor:
    """Of (K, q, q) positive definite matrices, even if rounding has left one slightly singular."""
    values, vectors = torch.linalg.eigh(matrices)
    values = values.clamp(min=SINGULAR * values[:, -1:])
    return vectors * (values**exponents)[:, None] @ vectors.mT


def growth(
    old: Mixture, sums: Statistics, dispersions: Tensor, structure: Structure, rates: Tensor
) -> Tensor:
    """(K, q, q) what each factor is multiplied by, taking the part `rates` of a full step.

    Fellner and Schall's update, seen over expected, has EM's fixed point and needs far fewer steps.
    """
    identity = torch.eye(old.rank).double()
    if structure == "zero":
        return identity.expand_as(old.factors)
    typical = torch.einsum("k,kij->ij", old.shares / old.dispersions, old.covariances)
    typical = typical + LEAST_RATIO * identity
    modest = torch.where(old.directions[old.intercepts].any(0), 1.0, PRIORS.modest_slopes)
    typical_clients = PRIORS.typical_clients * (len(old) > 1)
    uncorrelated = (modest * own_variances(typical, float(sums.clients.sum()))).diag()
    prior = typical_clients * typical + PRIORS.uncorrelated_clients * uncorrelated
    prior = torch.linalg.solve(old.factors, dispersions[:, None, None] * prior)
    free = identity if structure == "diagonal" else 1
    seen = sums.seen + torch.linalg.solve(old.factors, prior.mT)
    expected = sums.expected + (typical_clients + PRIORS.uncorrelated_clients) * identity
    inverse_root = power(free * expected, -0.5)
    return power(inverse_root @ (free * seen) @ inverse_root, rates[:, None] / 2)


def own_variances(covariance: Tensor, clients: float) -> Tensor:
    """(q,) each effect's variance given the others, as far as so many clients can show that.

    A prior with the whole variances would blur effects that move together, and hide noise in them.
    """
    whole, partial = covariance.diagonal(), 1 / power(covariance[None], -1)[0].diagonal()
    return whole * (partial / whole) ** (clients / (clients + PRIORS.telling_clients))


def least_dispersions(factors: Tensor) -> Tensor:
    """(K,) noise below this would leave a client's rows a covariance that cannot be inverted."""
    return factors.square().sum((1, 2)) / MOST_RATIO
