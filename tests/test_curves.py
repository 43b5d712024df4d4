"""Shared curves, from their Gram matrices to a client's own module."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import special

import fedmix
from fedmix import FedmixWarning
from fedmix.core.features.curves import Curves, histograms
from fedmix.federation.sampling import Window
from fedmix.federation.view import NodeView
from fedmix.model import contents_of
from fedmix.recipes.common.curving import AskGrams
from tests.support import batches_of, ragged_block, randn
from tests.test_families import loss

NOISE = 0.5


def draw(family="gaussian", clients=400, rows=10, seed=0, bend=1.0):
    """Two groups that share a wave and an interaction: x, y, clients, and the true means."""
    rng, owners = np.random.default_rng(seed), np.arange(clients).repeat(rows)
    x = rng.uniform(-2, 2, (len(owners), 3))
    means = np.where(owners % 2, 1, -1) * x[:, 0] + bend * (
        np.cos(2 * x[:, 1]) + x[:, 1] * x[:, 2] / 2
    )
    if family == "count":
        return x, rng.poisson(np.exp(means / 2)), owners, np.exp(means / 2)
    if family == "classes":
        chances = special.expit(2 * means)
        return x, 1 * (rng.random(len(x)) < chances), owners, np.c_[1 - chances, chances]
    return x, means + NOISE * rng.normal(size=len(x)), owners, means


@cache
def fitted(family="gaussian", **options):
    return fedmix.fit(*draw(family)[:3], family=family, curves=True, groups=2, **options)


def excess(model, family="gaussian"):
    """A model's loss on new clients, over that of the true means."""
    x, y, owners, truth = draw(family, rows=32, seed=1)
    shown = np.arange(len(y)) % 2 == 0
    own = model.posterior(x[shown], y[shown], owners[shown]).predict(x[~shown], owners[~shown])
    score = loss if family != "gaussian" else lambda y, means: np.mean((y - np.asarray(means)) ** 2)
    return score(y[~shown], own) / score(y[~shown], truth[~shown])


def basis_of(x):
    spread = x.std(0)
    counts = histograms((x - x.mean(0)) / spread).double()
    return Curves.basis_for(counts, x.mean(0), spread, 1, torch.Generator().manual_seed(0))


def test_knots_lie_at_quantiles_even_of_a_skewed_column_and_a_flag_gets_one_step():
    x = torch.column_stack([randn(20_000).exp(), (randn(20_000, seed=1) > 0).double()])
    basis = basis_of(x)
    knots = (basis.middles + basis.widths / 2 + x[:, 0].mean())[basis.columns == 0]
    levels = torch.special.ndtr(torch.linspace(-1.2, 3, 8).double())
    assert torch.allclose(knots[-8:], x[:, 0].quantile(levels), rtol=0.02, atol=0.04)
    assert (basis.columns == 1).sum() == 1
    between = torch.tensor([[1, 0], [1, 0.4], [1, 0.6], [1, 1]]) - x.mean(0)
    assert torch.equal(basis.basis(between)[[0, 3]], basis.basis(between)[[1, 2]])


def test_a_column_of_few_values_has_a_knot_at_each():
    years = (1970 + torch.arange(3400) % 17).double()
    x = torch.column_stack([years, randn(3400)])
    basis = basis_of(x)
    assert basis.columns.bincount().tolist() == [16, 10]
    assert torch.allclose(basis.middles[:16] + years.mean(), years[:16] + 0.5, atol=0.15)


def test_each_years_own_effect_is_learned():
    rng, owners = np.random.default_rng(0), np.arange(60).repeat(20)
    years, effects = np.tile(np.arange(20.0), 60), rng.normal(size=20)
    y = effects[years.astype(int)] + rng.normal(size=60)[owners] + 0.2 * rng.normal(size=1200)
    model = fedmix.fit(years[:, None], y, owners, curves=True, groups=1)
    own = model.posterior(years[:20, None], effects, owners[:20]).predict(years[:20, None])
    assert np.abs(own.numpy() - effects).max() < 0.15


def test_the_grams_are_those_of_generalised_least_squares():
    block, basis = ragged_block([1, 3, 7, 7], 3), basis_of(randn(40, 2))
    block.x[..., 0] = block.present.double()
    unwhitening, weights = (
        torch.eye(3).double()[:, 1:],
        torch.zeros(1, 3 + basis.size).double(),
    )
    holding = NodeView(None, None, lambda: [block])
    grams = (
        AskGrams(basis, unwhitening, weights, "gaussian", 2.0, Window(), 1e9)
        .answer(holding)
        .matrices
    )
    expected = torch.zeros_like(grams)
    for key, (x, y) in zip(block.keys, batches_of(block), strict=True):
        rows = torch.column_stack([x, basis.basis(x[:, 1:]), y])
        expected[key % 3, 0] += rows.T @ (torch.eye(len(y)) + 2 * x @ x.T).inverse() @ rows
    assert torch.allclose(grams, expected)


@pytest.mark.parametrize("family", ["gaussian", "classes", "count"])
def test_curves_are_learned_beside_the_groups(family):
    assert len(fitted(family).candidates) == 2 and excess(fitted(family), family) < 1.2


def test_sums_only_nodes_learn_them_too():
    assert excess(fitted(nodes=3, min_batches=10)) < 1.2


def test_slopes_keep_their_sense():
    expected = torch.tensor([[-1.0, 0, 0], [1, 0, 0]]).double()
    assert torch.allclose(
        fitted().candidates[fitted().candidates[:, 0].argsort()], expected, atol=0.1
    )


def test_without_a_bend_the_model_is_that_without_curves():
    data = draw(clients=100, bend=0)[:3]
    with pytest.warns(FedmixWarning, match="no curves were kept"):
        model = fedmix.fit(*data, curves=True, groups=2)
    assert torch.equal(model.candidates, fedmix.fit(*data, groups=2).candidates)
    assert type(model.personalise(data[0][:10], data[1][:10])) is torch.nn.Linear


def test_beyond_the_range_seen_the_model_goes_on_straight_and_gently():
    head = fitted().personalise(*draw(clients=1)[:2])
    outputs = head(torch.tensor([0, 1.0, -1]).double() * torch.tensor([[3], [503], [1003]]))[:, 0]
    first, second = outputs.diff()
    assert torch.isclose(first, second) and first.abs() < 500


def test_the_head_the_module_and_the_file_agree_with_the_posterior(tmp_path):
    fitted().save(tmp_path / "model")
    model, (x, y, owners, _) = fedmix.load(tmp_path / "model"), draw(clients=1)
    rows, posterior = torch.from_numpy(x), fitted().posterior(x, y, owners)
    assert torch.allclose(model.personalise(x, y)(rows)[:, 0], posterior.predict(x))
    with pytest.warns(FedmixWarning, match="no history"):
        expected = posterior.predict(x, owners + 1)
    assert torch.allclose(torch.export.export(model, (rows,)).module()(rows)[:, 0], expected)
    assert torch.allclose(model.float()(rows.float())[:, 0], expected.float(), atol=1e-4)


def test_a_columns_curve_is_the_true_one():
    values = torch.linspace(-1.8, 1.8, 9).double()
    curve = contents_of(fitted()).fitted.curve_along(1, values)[:, 0]
    assert torch.allclose(curve, (2 * values).cos(), atol=0.25)


@pytest.mark.parametrize("curves", [False, True])
def test_a_model_with_curves_starts_a_fit_with_or_without(curves):
    model = fedmix.fit(*draw(seed=2)[:3], curves=curves, groups=2, start=fitted())
    assert len(model.candidates) == 2 and (excess(model) < 1.2) == curves
