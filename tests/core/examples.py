"""Small mixtures of every kind, and their likelihoods worked out densely."""

from dataclasses import replace

import torch
from torch.distributions import MultivariateNormal, StudentT

from fedmix.core.families.registry import FAMILIES
from fedmix.core.features.response import Response
from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.e_step import Explanation, Statistics, responsibilities
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.parameters import Mixture
from tests.support import batches_of, randn


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


PLAIN = Mixture.plain(randn(3, 4), doubles(1, 4, 9), "student", doubles(5, 3, 2))
LEAST_SQUARES = replace(PLAIN, family_name="gaussian")
DIRECTIONS = torch.linalg.qr(randn(4, 2, seed=6)).Q
MIXED = replace(LEAST_SQUARES, factors=randn(3, 2, 2, seed=5), directions=DIRECTIONS)


def covariance(x, mixture, k):
    z = x @ mixture.directions
    return mixture.dispersions[k] * torch.eye(len(x)) + z @ mixture.covariances[k] @ z.T


def dense_joint(block, mixture):
    def log_likelihood(x, y, k):
        mean = x @ mixture.weights[k]
        if mixture.family_name == "gaussian":
            return MultivariateNormal(mean, covariance(x, mixture, k)).log_prob(y)
        return StudentT(8.0, mean, mixture.dispersions[k].sqrt()).log_prob(y).sum()

    components = range(len(mixture))
    rows = [
        torch.stack([log_likelihood(x, y, k) for k in components]) for x, y in batches_of(block)
    ]
    return torch.stack(rows) + mixture.shares.log()


def statistics(block, mixture):
    explained = Explanation.of(block, mixture)
    return Statistics.of(block, explained, *responsibilities(explained.joint), mixture.span(True))


def already_white(width, family="gaussian"):
    zeros = torch.zeros(width).double()
    response = Response(family, torch.zeros(FAMILIES[family].outputs).double())
    rotation = torch.eye(width - 1).double()
    return Whitening(zeros[1:], zeros[1:] + 1, rotation, zeros, 1.0, zeros[1:], response)


def run_em(block, mixture, structure, steps):
    """The last state, and the log-likelihood before each step."""
    state, evidence = EMState.start(mixture), []
    whitening = already_white(mixture.columns, mixture.family_name)
    for _ in range(steps):
        sums = statistics(block, state.mixture)
        evidence.append(float(sums.evidence.sum()))
        state = state.step(sums, Constraints(structure, True), whitening, 1)
    return state, evidence
