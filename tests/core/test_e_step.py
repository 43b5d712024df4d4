"""Likelihoods, sums and posteriors, against dense formulas, SciPy and autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.robust.rows import tamed
from tests.core.examples import (
    DIRECTIONS,
    LEAST_SQUARES,
    MIXED,
    PLAIN,
    covariance,
    dense_joint,
    doubles,
    statistics,
)
from tests.support import batches_of, block_of, ragged_block, randn


@pytest.mark.parametrize("sizes", [[1, 2], [1, 3, 7]])
@pytest.mark.parametrize("mixture", [PLAIN, LEAST_SQUARES, MIXED], ids=["t", "gaussian", "mixed"])
def test_sums_hold_the_likelihood_and_its_gradient(sizes, mixture):
    block, weights = ragged_block(sizes, 4), mixture.weights.clone().requires_grad_()
    joint = dense_joint(block, replace(mixture, weights=weights))
    joint.logsumexp(1).sum().backward()
    sums = statistics(block, mixture)
    assert torch.allclose(sums.evidence.sum(), joint.logsumexp(1).sum())
    assert torch.allclose(sums.clients, joint.softmax(1).sum(0))
    assert torch.allclose(sums.gradient / mixture.dispersions[:, None], weights.grad)


@pytest.mark.parametrize("mixture", [LEAST_SQUARES, MIXED], ids=["gaussian", "mixed"])
def test_the_curvature_is_that_of_generalised_least_squares(mixture):
    block = ragged_block([1, 3, 7], 4)
    posterior = dense_joint(block, mixture).softmax(1)
    for k, curvature in enumerate(statistics(block, mixture).curvature):
        terms = [x.T @ covariance(x, mixture, k).inverse() @ x for x, _ in batches_of(block)]
        expected = sum(chance * term for chance, term in zip(posterior[:, k], terms, strict=True))
        assert torch.allclose(curvature / mixture.dispersions[k], expected)


def test_the_curvature_of_students_t_is_that_of_reweighted_least_squares():
    block = ragged_block([1, 3, 7], 4)
    posterior = dense_joint(block, PLAIN).softmax(1)
    for k, curvature in enumerate(statistics(block, PLAIN).curvature):
        expected = 0
        for (x, y), chance in zip(batches_of(block), posterior[:, k], strict=True):
            weights = 9 / (8 + (y - x @ PLAIN.weights[k]) ** 2 / PLAIN.dispersions[k])
            expected += chance * x.T * weights @ x
        assert torch.allclose(curvature, expected)


def test_the_posterior_mean_matches_gaussian_conditioning():
    block = ragged_block([1, 3, 7], 4)
    chances, means = dense_joint(block, MIXED).softmax(1), ClientPosterior.of(block, MIXED).weights
    for (x, y), chance, mean in zip(batches_of(block), chances, means, strict=True):
        expected = 0
        for k, w in enumerate(MIXED.weights):
            gain = DIRECTIONS @ MIXED.covariances[k] @ DIRECTIONS.T @ x.T
            expected += chance[k] * (w + gain @ covariance(x, MIXED, k).inverse() @ (y - x @ w))
        assert torch.allclose(mean, expected)


def test_two_copies_of_a_very_far_row_leave_a_posterior():
    x = 1e10 * randn(1, 1, 4).repeat(1, 2, 1)
    mean = ClientPosterior.of(block_of(x, torch.zeros(1, 2).double()), MIXED[:1]).weights[0]
    assert (x[0] @ mean).abs().max() < 1e-6 * (x[0] @ MIXED.weights[0]).abs().max()


def test_quantiles_of_one_plain_component_are_students():
    posterior = ClientPosterior.of(ragged_block([2], 4), PLAIN[1:2])
    x, levels = randn(1, 4), doubles(0.05, 0.7)
    expected = stats.t.ppf(levels, 8, float(x[0] @ PLAIN.weights[1]), 2)
    new = block_of(x[None], torch.zeros(1, 1).double())
    assert np.allclose(posterior.quantiles(new, torch.tensor([0]), levels)[0], expected)


def test_one_wild_row_does_not_make_a_client_an_outlier():
    mixture = Mixture.plain(doubles([10], [0]), doubles(1, 100), "student")
    block = block_of(torch.ones(1, 6, 1).double(), doubles([10] * 5 + [500]))
    assert Explanation.of(block, mixture).joint.argmax() == 1
    assert ClientPosterior.of(block, mixture).probabilities[0, 0] > 0.99


def test_a_fit_drops_a_wild_target_but_answers_for_its_own_extrapolation():
    line = replace(Mixture.plain(doubles([1]), doubles(1), "student"), family_name="gaussian")
    x, y = doubles([1] * 7 + [100])[..., None], doubles([100] + [1] * 6 + [2])
    assert tamed(block_of(x, y), line).y.tolist() == [[1] * 6 + [2, 0]]
    assert tamed(block_of(x, y), line, selecting=True).sizes == 6
