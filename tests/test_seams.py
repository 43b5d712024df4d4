"""Each seam, over all its implementations."""

import math
import re
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.accuracy.ablation import RULES
from fedmix.core import policy as engine
from fedmix.core.families.count import POISSON_NOISE
from fedmix.core.families.registry import FAMILIES
from fedmix.core.features.rotation import Rotation
from fedmix.core.mixture.effects import Effects
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.kronecker import Kronecker
from fedmix.core.mixture.low_rank import LowRank
from fedmix.federation.aggregation import total
from fedmix.federation.request import Request
from fedmix.flower import InProcessGrid, make_client_app
from fedmix.flower.inquiry import Inquiry, Outcome
from fedmix.flower.masked_inquiry import MaskedInquiry
from fedmix.recipes.auto import policy as auto
from fedmix.recipes.common.describe import AskMoments
from fedmix.recipes.private import policy as private
from tests.core.examples import LEAST_SQUARES, MIXED, covariance, doubles
from tests.support import PROJECT, batches_of, block_of, ragged_block, randn

NOISE, SIZE, ZEROS = 2.0, 4.0, 0.3


def negative_binomial(y, means):
    return stats.nbinom.pmf(y, SIZE, SIZE / (SIZE + means))


# A name, its dispersion, its extras, and the chance or the density of y at (n, m) predictors.
LIKELIHOODS = {
    "gaussian": (NOISE, [], lambda y, at: stats.norm.pdf(y, at[:, 0], NOISE**0.5)),
    "student": (NOISE, [], lambda y, at: stats.t.pdf(y, 8, at[:, 0], NOISE**0.5)),
    "count": (POISSON_NOISE + 1 / SIZE, [0], lambda y, at: negative_binomial(y, at[:, 0].exp())),
    "count, inflated": (
        POISSON_NOISE + 1 / SIZE,
        [ZEROS],
        lambda y, at: (
            ZEROS * (y == 0).numpy()
            + (1 - ZEROS) * negative_binomial(y, at[:, 0].exp() / (1 - ZEROS))
        ),
    ),
    "2 classes": (8 / np.pi, [], lambda y, at: stats.bernoulli.pmf(y, at[:, 0].sigmoid())),
    "3 classes": (8 / np.pi, [], lambda y, at: at.softmax(1)[range(len(y)), y.long()].numpy()),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_family_gives_its_likelihood_and_the_slope_of_that(name):
    dispersion, extras, density = LIKELIHOODS[name]
    family = FAMILIES[name.split(",")[0]].given(doubles(extras))
    y = torch.arange(12).double() % (2 if name == "2 classes" else 3)
    at = randn(12, family.outputs)
    found, working = family.terms(
        block_of(randn(1, 12, 1), y[None]), at.view(1, -1, 1), doubles(dispersion)
    )
    assert float(found) == pytest.approx(np.log(density(y, at)).sum())
    step = 1e-6 * torch.eye(family.outputs).double()
    slopes = [np.log(density(y, at + one) / density(y, at - one)) / 2e-6 for one in step]
    assert np.allclose(working.pulls.view(at.shape) / dispersion, np.transpose(slopes), atol=1e-6)


def test_every_kind_of_family_is_tried():
    tried = {type(FAMILIES[name.split(",")[0]]) for name in LIKELIHOODS}
    assert tried == {type(family) for family in FAMILIES.values()}


ROTATION = Rotation(randn(3, 2) / 4, 1.5)
HEADED = replace(LEAST_SQUARES, prior=HeadPrior(doubles(0.7, 0.2, 0), doubles(), ROTATION))


@pytest.mark.parametrize(
    ("prior", "mixture"), [(Effects, LEAST_SQUARES), (LowRank, MIXED), (Kronecker, HEADED)]
)
def test_a_clients_effects_follow_the_dense_formulas(prior, mixture):
    block, new, one = ragged_block([1, 3, 7], 4), ragged_block([2, 2, 2], 4, seed=9), mixture[[1]]
    solved = prior.of(block, one, one.family.terms)
    shifts = torch.zeros(3, 4).double() + solved.effects.shifts(one, torch.ones(3, 1).double())
    means, variances = solved.effects.predictors(one, new, slice(None))
    one = one.dense()
    between = one.directions @ one.covariances[0] @ one.directions.T
    for client, (x, y) in enumerate(batches_of(block)):
        rows, own = covariance(x, one, 0), new.x[client]
        gain = between @ x.T @ rows.inverse()
        assert torch.allclose(shifts[client], gain @ (y - x @ one.weights[0]))
        assert torch.allclose(means[client, :, 0], own @ (one.weights[0] + shifts[client]))
        left = (own @ (between - gain @ x @ between) @ own.T).diagonal()
        assert torch.allclose(left, 0 * left if variances is None else variances[client, :, 0])
        evidence = stats.multivariate_normal.logpdf(y, x @ one.weights[0], rows)
        assert float((solved.log_likelihood - solved.divergence)[client]) == pytest.approx(evidence)


@pytest.mark.parametrize("aggregator", [Inquiry, MaskedInquiry])
def test_an_aggregator_gives_the_sum_over_the_nodes(aggregator):
    x, y, clients = randn(60, 2), randn(60, seed=1), torch.arange(60) // 4
    app = make_client_app(
        lambda c: [v[clients % 3 == c.node_config["part"]] for v in (x, y, clients)]
    )
    grid = InProcessGrid(app, [{"part": part} for part in range(3)])
    inquiry = aggregator(
        "describe", Request(AskMoments(doubles(0, 0, 0), "gaussian")), math.inf, "fit"
    )
    if aggregator is MaskedInquiry:
        inquiry.begin(3)
    outcome = Outcome.UNDER_WAY
    while outcome is Outcome.UNDER_WAY:
        inquiry.collect(
            grid.send_and_receive(inquiry.send(grid.get_node_ids(), 3, "train", "", 60))
        )
        outcome = inquiry.judge(3, patient=True)
    rows = torch.column_stack([torch.ones(60), x, y])
    assert torch.allclose(total(inquiry.by_node().values()).by_row, rows.T @ rows)


POLICIES = {
    name: record
    for module in (engine, auto, private)
    for name, record in vars(module).items()
    if name.isupper()
}
SOURCE = "".join(path.read_text() for path in (PROJECT / "fedmix").rglob("*.py"))


@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_is_frozen_and_all_its_numbers_are_used(name):
    record = POLICIES[name]
    assert set(re.findall(rf"\b{name}\.(\w+)", SOURCE)) == vars(record).keys()
    assert all(
        rule.off.keys() <= vars(record).keys() for rule in RULES.values() if rule.policy is record
    )
    with pytest.raises(FrozenInstanceError):
        setattr(record, next(iter(vars(record))), 0)
