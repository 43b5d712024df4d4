"""A rare class, or counts that are mostly zero, keep their rate under epsilon."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import fedmix

pytestmark = pytest.mark.filterwarnings("ignore::fedmix.FedmixWarning")


def predictors(level, clients=3000, rows=4):
    rng, ids = np.random.default_rng(0), np.arange(clients).repeat(rows)
    x = rng.normal(size=(len(ids), 2))
    return rng, x, level + 0.7 * x[:, 0] + rng.normal(0, 0.5, clients)[ids], ids


@pytest.mark.parametrize(("level", "rare"), [(-4.9, 1), (4.3, 0)])
def test_a_class_with_one_or_two_rows_in_a_hundred(level, rare):
    rng, x, odds, ids = predictors(level)
    y = 1 * (rng.random(len(ids)) < expit(odds))
    assert 0.01 <= (y == rare).mean() <= 0.02
    model = fedmix.fit(x, y, ids, family="classes", epsilon=8, groups=1)
    assert float(model(x)[:, rare].sum()) == pytest.approx((y == rare).sum(), rel=0.25)


@pytest.mark.trial
def test_a_rare_one_among_three_classes():
    rng, x, odds, ids = predictors(-3.7)
    chances = softmax(np.column_stack([0 * odds, x[:, 1], odds]), 1)
    y = np.array(["a", "b", "c"])[(rng.random((len(ids), 1)) > chances.cumsum(1)).sum(1)]
    model = fedmix.fit(x, y, ids, epsilon=8, groups=1)
    assert 0.01 <= (y == "c").mean() <= 0.02
    assert float(model(x)[:, 2].sum()) == pytest.approx((y == "c").sum(), rel=0.25)


def test_counts_that_are_mostly_zero():
    rng, x, rates, ids = predictors(-4.4)
    y = rng.poisson(np.exp(rates))
    model = fedmix.fit(x, y, ids, family="count", epsilon=8, groups=1)
    assert float(model(x).sum()) == pytest.approx(y.sum(), rel=0.25)


def test_a_rare_class_whose_rows_come_as_weights():
    rng, x, odds, ids = predictors(-4.4, rows=1)
    wins = rng.binomial(20, expit(odds))
    y, weights = np.repeat([1, 0], len(ids)), np.concatenate([wins, 20 - wins])
    options = {"family": "classes", "sample_weight": weights, "epsilon": 8, "groups": 1}
    model = fedmix.fit(np.tile(x, (2, 1)), y, np.tile(ids, 2), **options)
    assert 20 * float(model(x)[:, 1].sum()) == pytest.approx(wins.sum(), rel=0.25)
    assert float(model.candidates[0, 0]) == pytest.approx(0.7, abs=0.2)


def test_a_class_that_the_budget_cannot_show_is_named():
    rng, x, odds, ids = predictors(-4.4, clients=500)
    y = 1 * (rng.random(len(ids)) < expit(odds))
    with pytest.warns(fedmix.FedmixWarning, match="to show the rate of class '1'"):
        fedmix.fit(x, y, ids, family="classes", epsilon=1, groups=1)


def test_tiny_exposures_put_no_training_count_out_of_scale():
    rng, x, rates, ids = predictors(1, clients=600)
    y, exposure = rng.poisson(np.exp(rates)), rng.uniform(1e-6, 2e-6, len(ids))
    table = pd.DataFrame({"x": x[:, 0], "y": y, "id": ids, "years": exposure})
    model = fedmix.fit(table, "y", "id", family="count", exposure="years", epsilon=8, groups=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = model.posterior(table, "y", "id").predict(table, "id")
    assert float(found.sum()) == pytest.approx(y.sum(), rel=0.25)
