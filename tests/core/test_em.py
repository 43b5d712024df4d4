"""The one EM driver, on every family, with and without random effects."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fedmix.core.families.count import POISSON_NOISE
from fedmix.core.mixture.covariance import own_variances
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.parameters import Mixture
from tests.core.examples import DIRECTIONS, MIXED, already_white, doubles, run_em, statistics
from tests.support import block_of, mixed_block, ragged_block, randn

DRAWS = {
    "gaussian": lambda rng, means: means + rng.normal(size=means.shape),
    "student": lambda rng, means: means + rng.standard_t(8, means.shape),
    "count": lambda rng, means: 1.0 * rng.poisson(np.exp(means) * rng.gamma(4, 1 / 4, means.shape)),
    "2 classes": lambda rng, means: 1.0 * (means + rng.logistic(size=means.shape) > 0),
}
DENSITIES = {
    "student": lambda means: torch.distributions.StudentT(8.0, means),
    "count": lambda means: torch.distributions.NegativeBinomial(4.0, logits=means - np.log(4)),
    "2 classes": lambda means: torch.distributions.Bernoulli(logits=means),
}
DISPERSIONS = {"gaussian": 1, "student": 1, "count": POISSON_NOISE + 1 / 4, "2 classes": 8 / np.pi}
TRUTH = doubles([1, 0.6, 0], [1, -0.6, 0.3])


def start(family, weights, rank):
    factors, directions = torch.eye(rank).double(), torch.eye(weights.shape[1], rank).double()
    ones = torch.ones(len(weights)).double()
    factors = 0.5 * factors.repeat(len(ones), 1, 1)
    return Mixture(weights, DISPERSIONS[family] * ones, ones, factors, directions, family)


def draw(family, own, rows):
    x = torch.nn.functional.pad(randn(len(own), rows, own.shape[1] - 1), (1, 0), value=1.0)
    means = (x * own[:, None]).sum(2).numpy()
    return block_of(x, torch.from_numpy(DRAWS[family](np.random.default_rng(0), means)))


@pytest.mark.parametrize("family", DRAWS)
@pytest.mark.parametrize("spread", [0, 0.4])
def test_two_groups_are_recovered(family, spread):
    own = TRUTH[torch.arange(1000) % 2] + spread * randn(1000, 1, seed=1) * doubles(1, 0, 0)
    guess = start(family, doubles([1, 0.2, 0], [1, -0.2, 0]), int(spread > 0))
    rows = 80 if family == "2 classes" else 10  # a label says far less than a number
    state, _ = run_em(draw(family, own, rows), guess, "full" if spread else "zero", 15)
    assert state.pace(1) < 0.01
    assert torch.allclose(state.reached.weights, TRUTH, atol=0.07)
    assert torch.allclose(state.reached.dispersions, doubles(DISPERSIONS[family]), atol=0.07)
    assert torch.allclose(state.reached.factors.abs(), doubles(spread), atol=0.05)


@pytest.mark.parametrize("family", DENSITIES)
def test_the_marginal_likelihood_is_near_the_integral(family):
    block, mixture = draw(family, TRUTH, 12), start(family, TRUTH, 1)
    levels = torch.linspace(-4, 4, 2001).double()
    means = (block.x @ TRUTH.T)[..., None] + levels
    rows = DENSITIES[family](means).log_prob(block.y[..., None, None]).sum(1)
    prior = torch.distributions.Normal(0, 0.5).log_prob(levels) + (levels[1] - levels[0]).log()
    exact = (rows + prior).logsumexp(2)
    assert torch.allclose(Explanation.of(block, mixture).joint, exact, atol=0.25)


def test_a_mixed_model_is_recovered_in_few_steps():
    spread, count = doubles(2, 0.5).diag(), 3000
    own = 1 + randn(count, 2, seed=3) @ spread @ DIRECTIONS.T
    guess = replace(start("gaussian", torch.zeros(1, 4).double(), 2), directions=DIRECTIONS)
    state, evidence = run_em(mixed_block(own, torch.arange(count), 6, seed=8), guess, "full", 10)
    assert min(np.diff(evidence)) > -0.1 and state.pace(1) < 1e-3
    assert torch.allclose(state.reached.weights, doubles(1), atol=0.1)
    assert torch.allclose(state.reached.dispersions, doubles(1), atol=0.05)
    assert torch.allclose(state.reached.covariances[0], spread**2, atol=0.25)


@pytest.mark.parametrize(
    ("structure", "clients", "least", "most"),
    [("diagonal", 2000, -1e-9, 1e-9), ("full", 2000, 0.93, 1), ("full", 10, 0.3, 0.85)],
)
def test_a_correlation_is_believed_as_far_as_clients_show_it(structure, clients, least, most):
    own = randn(clients, 1, seed=1).repeat(1, 2)  # a correlation of 1
    guess = start("gaussian", torch.zeros(1, 2).double(), 2)
    state, _ = run_em(draw("gaussian", own, 20), guess, structure, 15)
    covariance = state.reached.covariances[0]
    assert least < covariance[0, 1] / covariance.diagonal().prod().sqrt() < most


def test_noise_does_not_collapse_when_random_effects_fit_every_row():
    block = draw("gaussian", randn(50, 2, seed=1), 4)
    exact = replace(block, y=(block.x * randn(50, 1, 2, seed=1)).sum(2))
    state, _ = run_em(exact, start("gaussian", torch.zeros(1, 2).double(), 2), "full", 40)
    assert torch.allclose(1e6 * state.reached.dispersions, state.reached.covariances[0].trace())


def test_many_weak_columns_are_shrunk():
    own = (0.1 * randn(1, 41, seed=1)).expand(20, -1)
    block = draw("gaussian", own, 3)
    state, _ = run_em(block, start("gaussian", 0 * own[:1], 0), "zero", 15)
    unshrunk = torch.linalg.lstsq(block.x.flatten(0, 1), block.y.flatten()).solution
    assert (state.reached.weights[0] - own[0]).norm() < (unshrunk - own[0]).norm() / 2


def test_a_step_that_fails_numerically_says_so():
    sums = statistics(ragged_block([3, 4], 4), MIXED)
    with pytest.raises(ArithmeticError):
        broken = replace(sums, seen=sums.seen * torch.nan)
        EMState.start(MIXED).step(broken, Constraints("full", True), already_white(4), 1)


@pytest.mark.parametrize(("clients", "part"), [(0, 1), (100, 0.6), (1e12, 0.36)])
def test_more_clients_leave_the_prior_only_what_other_effects_do_not_explain(clients, part):
    covariance = torch.tensor([[4, 4.8], [4.8, 9]]).double()  # 1 - 0.8² of each variance is its own
    assert own_variances(covariance, clients).tolist() == pytest.approx([4 * part, 9 * part])
