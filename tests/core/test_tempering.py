"""Tempered spreads, against values worked out by hand."""

from dataclasses import replace

import pytest
import torch

from fedmix.core.mixture import Mixture
from fedmix.core.tempering import Temper
from tests.support import randn


def with_factors(factors):
    ones = torch.ones(len(factors)).double()
    return replace(Mixture.plain(randn(*factors.shape[:2]), ones), factors=factors)


@pytest.mark.parametrize(
    ("temper", "expected"),
    [
        (Temper(0.0), [[4, 2], [2, 2]]),
        (Temper(1.0), [[5, 0], [0, 1]]),  # the mean of diag(4, 2) and diag(6, 0)
        (Temper(0.5, 2.0), [[9, 2], [2, 3]]),
    ],
)
def test_a_spread_gives_way_to_a_simpler_one(temper, expected):
    mixture = with_factors(torch.tensor([[[2.0, 0], [1, 1]]]).double())
    tempered = temper.apply(mixture, torch.eye(2).double())
    assert torch.allclose(tempered.spreads[0], torch.tensor(expected).double())
    assert tempered.weights is mixture.weights


def test_slopes_lose_their_correlation_in_the_inputs_columns_whatever_their_units():
    mixture = with_factors(randn(2, 4, 4))
    columns = torch.block_diag(torch.ones(1, 1).double(), randn(3, 3, seed=1))
    spreads = Temper(1.0).apply(mixture, columns).spreads
    before, after = ((columns @ s @ columns.T)[:, 1:, 1:] for s in (mixture.spreads, spreads))
    kept = (after / before).diagonal(dim1=1, dim2=2)
    assert torch.allclose(after, (kept[:, :1] * before.diagonal(dim1=1, dim2=2)).diag_embed())
    assert (kept > 0).all()

    units = torch.tensor([1, 1e-9, 1, 1e9]).double()[:, None]
    with_constant = torch.cat([units * columns, torch.zeros(1, 4)])
    assert torch.allclose(Temper(1.0).apply(mixture, with_constant).spreads, spreads)


def test_nearly_collinear_columns_do_not_inflate_a_spread():
    year = 2000 + 5 * randn(500)
    x = torch.column_stack([year, year**2])
    whitening = torch.linalg.inv(torch.linalg.cholesky(x.T.cov())).T
    columns = torch.block_diag(torch.ones(1, 1).double(), whitening)
    mixture = with_factors(randn(2, 3, 3))
    tempered = Temper(0.7).apply(mixture, columns)
    assert (tempered.factors.norm(dim=(1, 2)) <= mixture.factors.norm(dim=(1, 2)) + 1e-9).all()
