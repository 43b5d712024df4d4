"""The prior over a whole head, against an optimiser and dense matrices."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import cross_entropy, one_hot

from fedmix.core.families.classes import LOGISTIC_NOISE
from fedmix.core.features.rotation import Rotation
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.tuning import neighbours, tuned
from tests.core.examples import doubles
from tests.support import ragged_block, randn

USUAL = doubles(0.5, 0.3, 0.1, 0.1)
PRIOR = HeadPrior(doubles(0.3, 0.2, 0.4), USUAL, Rotation.identity(5))
MIXTURE = replace(Mixture.plain(randn(1, 24), doubles(LOGISTIC_NOISE), "4 classes"), prior=PRIOR)


def mode(x, y):
    """The head at the posterior's mode. A row is explained with the other rows' labels."""
    labels, shared = one_hot(y, 4), MIXTURE.weights.view(4, 6)
    spreads = (LOGISTIC_NOISE * doubles(0.3, *[0.2] * 5)).sqrt()
    others = ((labels.sum(0) - labels) + USUAL / 0.4).log() - USUAL.log()
    effects = torch.zeros(4, 6, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([effects], max_iter=200, line_search_fn="strong_wolfe")

    def objective():
        optimiser.zero_grad()
        logits = x @ (shared + spreads * effects).T + others
        total = cross_entropy(logits, y, reduction="sum") + effects.square().sum() / 2
        total.backward()
        return total

    optimiser.step(objective)
    head = shared + spreads * effects.detach()
    head[:, 0] += (labels.sum(0) + USUAL / 0.4).log() - USUAL.log()
    return head


@pytest.mark.parametrize("rows", [1, 5, 12, 300])
def test_a_clients_head_is_the_posteriors_mode(rows):
    block, new = ragged_block([rows, (rows + 1) // 2], 6), ragged_block([9, 9], 6, seed=5)
    block.x[..., 0] = new.x[..., 0] = 1
    block = replace(block, y=(block.x[..., 1] + block.y).abs().floor() % 4).cleared()
    posterior = ClientPosterior.of(block, MIXTURE)
    chances = posterior.predict(new).means.view(2, 9, 4)
    for client, size in enumerate(block.sizes):
        head = mode(block.x[client, :size], block.y[client, :size].long())
        expected = (new.x[client] @ head.T).softmax(1)
        assert torch.allclose(chances[client], expected, atol=0.02)
        own = (new.x[client] @ posterior.weights[client].view(4, 6).T).softmax(1)
        assert torch.allclose(own, chances[client], atol=1e-6)


def test_whitening_along_some_axes_scales_the_others_as_the_last():
    axes = torch.linalg.qr(randn(5, 5)).Q
    matrix = Rotation.whitening(axes[:, :2], doubles(16, 4)).matrix
    assert torch.allclose(axes.T @ matrix @ axes, doubles(0.25, 0.5, 0.5, 0.5, 0.5).diag())


def test_tuning_finds_the_least_of_a_quadratic():
    best = PRIOR.scales.log() + doubles(1, -0.5, 0.7)
    curvature = doubles([2, 1, 0], [1, 2, -1], [0, -1, 3])
    gaps = torch.stack([one.prior.scales.log() - best for one in neighbours(MIXTURE)])
    losses = (gaps @ curvature * gaps).sum(1)
    move, saving = tuned(MIXTURE, losses, reach=2)
    assert torch.allclose(PRIOR.scales.log() + move, best, atol=0.01)
    assert saving == pytest.approx(float(losses[0]), rel=0.01)
