import numpy as np
import torch

from fedmix.core.features.response import Response
from fedmix.core.features.whitening import Whitening
from tests.support import block_of, randn


def moments_of(x, y):
    origin = torch.cat([x.mean(0), y.mean()[None]])
    v = torch.column_stack([torch.ones(len(y)), x - origin[:-1], y - origin[-1]])
    return origin, v.T @ v


def whitening_of(origin, moments):
    return Whitening.of(origin, moments, Response("gaussian", torch.zeros(1).double()))


def whitened(whitening, x, y):
    block = whitening.apply(block_of(x[None], y[None]))
    return torch.column_stack([block.x[0], block.y[0]])


def test_columns_become_orthonormal_and_y_the_pooled_residual():
    x = randn(200, 3) @ randn(3, 3, seed=1) * torch.tensor([1e-4, 1, 1e5]) + torch.tensor(
        [0, 1.7e9, 0]
    )
    y = randn(200, seed=2) + 1e4 * x[:, 0]
    whitening = whitening_of(*moments_of(x, y))
    together = whitened(whitening, x, y)
    assert torch.allclose(together.T @ together / 200, torch.eye(5).double(), atol=1e-5)
    slopes = np.linalg.lstsq(x - x.mean(0), y - y.mean())[0]
    assert np.allclose(whitening.pooled[1:], slopes, rtol=1e-4)


def test_constant_and_collinear_columns_cost_no_width():
    x = randn(50, 2)
    x = torch.column_stack([x, torch.full((50,), 0.1, dtype=torch.float64), x[:, 0] - x[:, 1]])
    whitening = whitening_of(*moments_of(x, x[:, 0] + randn(50, seed=1)))
    assert whitening.width == 3
    assert whitening.pooled[3] == 0


def test_weights_survive_the_round_trip():
    origin, moments = moments_of(randn(50, 3) * 7, randn(50, seed=1))
    whitening, white = whitening_of(origin, moments), randn(2, 4, seed=2)
    raw = whitening.pooled + whitening.scale * white @ whitening.columns.T
    assert torch.allclose((raw - whitening.pooled) @ whitening.inverse.T / whitening.scale, white)


def test_moments_of_other_rows_are_whitened_as_those_rows_are():
    x, y = randn(80, 3) * 7 + 100, randn(80, seed=1)
    whitening = whitening_of(*moments_of(x, y))
    white = whitened(whitening, x[:20], y[:20])
    assert torch.allclose(
        whitening.second_moments(*moments_of(x[:20], y[:20])), white.T @ white / 20
    )


def test_the_ridge_sums_the_squared_slopes_of_standardised_columns():
    x, white = randn(80, 3) @ randn(3, 3, seed=1), randn(4, seed=2)
    whitening = whitening_of(*moments_of(x, randn(80, seed=3)))
    slopes = (whitening.columns @ white)[1:] * x.std(0, correction=0)
    axes, sums = whitening.principal_axes
    assert torch.allclose((white @ axes).square() @ sums, slopes.square().sum())
