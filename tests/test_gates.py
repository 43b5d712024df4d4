"""Attributes that set a client's prior over the groups."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import special

import fedmix
from fedmix import FedmixWarning
from fedmix.core.mixture.gates import GateSums
from fedmix.model import contents_of
from tests.support import randn
from tests.test_families import loss

ODDS = 0.2  # the log odds of the rising group, for each year over 40


def draw(clients=1000, seed=0, odds=ODDS, hint=0.0):
    """Columns: a price, an age, an idle attribute, and one that may hint at the group."""
    rng, owners = np.random.default_rng(seed), np.arange(clients).repeat(6)
    age = rng.normal(40, 10, clients)
    chance = special.expit(odds * (age - 40))
    signs = np.where(rng.random(clients) < chance, 1, -1)[owners]
    price, other = rng.normal(size=(2, len(owners)))
    x = np.c_[price, age[owners], rng.normal(size=clients)[owners], other + hint * signs]
    y = signs * (2 * price + 3 * hint) + rng.normal(size=len(x))
    return x, y, owners, chance[owners]


@cache
def fitted(**options):
    return fedmix.fit(*draw()[:3], attributes=[1, 2], groups=2, **options)


def error(model, **kind):
    x, y, *_ = draw(4000, seed=1, **kind)
    return np.mean((model(x)[:, 0].numpy() - y) ** 2)


def test_the_sums_hold_the_gradient_and_the_curvature():
    terms, likelihoods, coefficients = randn(30, 2), randn(30, 3, seed=1), randn(3, 2, seed=2)

    def evidence(coefficients):
        return ((terms @ coefficients.T).log_softmax(1) + likelihoods).logsumexp(1).sum()

    logits = terms @ coefficients.T
    sums = GateSums.of(terms, logits.softmax(1), (logits + likelihoods).softmax(1))
    assert torch.allclose(sums.gradient, torch.func.grad(evidence)(coefficients))
    hessian = torch.autograd.functional.hessian(evidence, coefficients).view(6, 6)
    assert torch.allclose(sums.complete - sums.missing, -hessian)


@pytest.mark.parametrize(
    "options", [{}, {"deviation": True}, {"nodes": 2, "min_batches": 10}], ids=str
)
def test_a_newcomer_is_predicted_as_by_the_true_model(options):
    x, y, _, chance = draw(4000, seed=1)
    assert error(fitted(**options)) < 1.02 * np.mean(((2 * chance - 1) * 2 * x[:, 0] - y) ** 2)


def test_the_gates_are_the_true_log_odds_and_an_idle_attribute_gets_none():
    gates = contents_of(fitted()).fitted.mixture.gates[:2, 1:]
    rising = gates[fitted().candidates[:, 0].argsort()].diff(dim=0)[0]
    assert rising.tolist() == [
        pytest.approx(0),
        pytest.approx(ODDS, abs=0.03),
        *[pytest.approx(0)] * 2,
    ]


def test_the_posterior_and_the_file_use_them_with_and_without_history(tmp_path):
    fitted().save(tmp_path / "model")
    model, old = fedmix.load(tmp_path / "model"), np.array([[0, 70.0, 0, 0], [2, 70, 0, 0]])
    posterior = model.posterior(old[:1], [0.0], [7])  # a row that fits both groups
    assert posterior.predict(old[1:]) == pytest.approx(4, abs=0.3)
    with pytest.warns(FedmixWarning, match="no history"):
        assert torch.allclose(posterior.predict(old, [8, 8]), fitted()(old)[:, 0])
        assert posterior.interval(old[1:], [8])[0] > 1


def test_attributes_that_say_nothing_change_nothing():
    data = draw(300, odds=0)[:3]
    assert torch.equal(
        *(fedmix.fit(*data, attributes=a, groups=2)(data[0]) for a in ([1, 2], None))
    )


def test_gates_keep_what_other_columns_say_of_a_newcomer():
    data, kind = draw(odds=0.06, hint=1.5)[:3], {"odds": 0.06, "hint": 1.5}
    gated, plain = (fedmix.fit(*data, attributes=a, groups=2) for a in ([1], None))
    assert contents_of(gated).fitted.mixture.gates is not None
    assert error(gated, **kind) < error(plain, **kind)


def test_they_serve_classes_too():
    (x, y, owners, _), (new, truth, _, chance) = draw(), draw(4000, seed=1)
    model = fedmix.fit(
        x, 1 * (y > 0), owners, family="classes", attributes=[1], groups=2, deviation=False
    )
    rising = special.ndtr(2 * new[:, 0])
    best = chance * rising + (1 - chance) * (1 - rising)
    assert loss(1 * (truth > 0), model(new)) < 1.02 * loss(1 * (truth > 0), np.c_[1 - best, best])
