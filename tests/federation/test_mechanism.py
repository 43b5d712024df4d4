"""The accountant, the noise and the clipping, each against its own formula."""

import io
import math
import os
import struct

import pytest
import torch
from dp_accounting import get_epsilon_gaussian, get_sigma_gaussian
from scipy.stats import kstest, norm

import fedmix
from fedmix.federation.dp import clipping
from fedmix.federation.dp.budget import MOST_LABELS, Budget, gaussian_epsilon, gaussian_sigma
from fedmix.federation.dp.noise import GRID_BITS, Noise, standard_normal
from tests.recipes.private.panels import QUICK, panel
from tests.support import batches_of, ragged_block, randn

BUDGET = Budget(1.0, 1e-6)


@pytest.mark.parametrize("epsilon", [0.01, 1, 8, 100])
@pytest.mark.parametrize("delta", [1e-12, 1e-6, 0.01])
def test_the_gaussians_and_the_labels_together_use_up_delta(epsilon, delta):
    budget = Budget(epsilon, delta)
    mu = budget.capacity**0.5
    tail = math.exp(epsilon + norm.logcdf(-epsilon / mu - mu / 2))
    gaussian = norm.cdf(-epsilon / mu + mu / 2) - tail  # Balle and Wang (2018), theorem 8
    slips = sum(norm.sf(budget.label_margin(budget.capacity / 4)) for _ in range(4))
    assert 0.999 * delta < gaussian + math.exp(epsilon) * MOST_LABELS * slips <= delta
    assert 0.9999 * epsilon < budget.spent(budget.capacity)["epsilon"] <= epsilon


@pytest.mark.parametrize("epsilon", [1e-4, 0.01, 1, 8, 1000, 1e6])
@pytest.mark.parametrize("delta", [1e-30, 9e-16, 1e-6, 0.01, 0.89])
def test_the_gaussian_mechanism_is_that_of_googles_accountant(epsilon, delta):
    sigma = get_sigma_gaussian(epsilon, delta)
    assert gaussian_sigma(epsilon, delta) == pytest.approx(sigma, rel=1e-8)
    for other in 0.1 * sigma, 1.5 * sigma, 1000 * sigma:
        expected = get_epsilon_gaussian(other, delta)
        assert gaussian_epsilon(other, delta) == pytest.approx(expected, rel=1e-7, abs=1e-11)


def test_the_noise_is_normal_and_divides_the_cost():
    assert kstest(standard_normal((20_000,)), "norm").pvalue > 0.01
    released = Noise(0.25, (BUDGET,), sharers=2).added([torch.ones(20_000)] * 2, [3, 1])
    assert released.variances.tolist() == pytest.approx([8 / 3, 8])
    assert [float(one.var()) for one in released.sums] == pytest.approx([8 / 3, 8], rel=0.05)


def test_the_noise_reaches_every_point_of_the_grid_far_into_both_tails(monkeypatch):
    def drawn(*words):
        stream = io.BytesIO(struct.pack(f"{len(words)}Q", *words))
        monkeypatch.setattr("fedmix.federation.dp.noise.urandom", stream.read)
        return float(standard_normal((1,)))

    assert drawn(0, 0) == -drawn(2**64 - 1, 0) < -13
    assert 0 < drawn(0, 2**30 + 1) - drawn(0, 2**30) < 2**-GRID_BITS
    assert 0 < drawn(2**32 + 1) - drawn(2**32) < 2**-GRID_BITS


def test_no_seed_repeats_the_noise(monkeypatch):
    monkeypatch.setattr("fedmix.federation.dp.noise.urandom", os.urandom)
    table, options = panel(rows=2), {"epsilon": 8, "groups": 1, "deviation": False, **QUICK}
    fits = []
    for _ in range(2):
        torch.manual_seed(0)
        fits.append(fedmix.fit(table, "y", "client", seed=0, **options).candidates)
    assert not torch.equal(*fits)


def naive(contributions, bound):
    return sum(one / max(bound, float(one.norm())) for one in contributions)


@pytest.mark.parametrize("sizes", [[1, 3, 2], [9, 2, 7]], ids=["short", "long"])
@pytest.mark.parametrize("bound", [0.1, 6, 1000])
def test_factored_clipping_is_that_of_each_clients_own_matrix(sizes, bound):
    block, outputs = ragged_block(sizes, 4), 2
    pulls = block.masked(randn(3, max(sizes), outputs * 5)).view(3, -1, 5)
    by_row = block.by_row(pulls)
    own = [
        torch.einsum("nmk,np->kmp", *pair).flatten(1) for pair in zip(by_row, block.x, strict=True)
    ]
    torch.testing.assert_close(
        clipping.clipped_gradients(block, pulls, bound).sum, naive(own, bound)
    )
    grams = [x.T @ x for x, _ in batches_of(block)]
    torch.testing.assert_close(clipping.clipped_grams(block.x, bound).sum, naive(grams, bound))
    torch.testing.assert_close(clipping.clipped(block.x, bound).sum, naive(block.x, bound))


def test_a_client_on_whom_the_answer_fails_counts_as_nothing():
    block = ragged_block([2, 3, 4, 5, 6], 2)

    def answer(piece):
        torch.linalg.cholesky((piece.sizes != 4).double().view(-1, 1, 1))
        return (piece.sizes.sum(),)

    assert clipping.sums_of(answer, block) == (16,)


def test_an_answer_that_fails_on_long_blocks_does_not_show_that_the_node_has_one():
    def answer(piece):
        if piece.y.shape[1] > 2:
            raise RuntimeError
        return (piece.sizes.sum(),)

    block = ragged_block([3, 4], 2)
    assert (
        clipping.sums_of(answer, block) == clipping.sums_of(answer, block.batches(slice(0))) == (0,)
    )


def test_a_bound_that_is_no_number_does_not_show_that_the_node_has_a_client():
    assert float(clipping.clipped(randn(1, 3), math.nan).sum.norm()) == pytest.approx(1)
