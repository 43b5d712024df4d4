"""Merging and splitting, against moments and likelihoods worked out directly."""

import pytest
import torch

from fedmix.core.mixture import merging
from fedmix.core.mixture.e_step import Explanation, responsibilities
from fedmix.core.mixture.moves import MoveStatistics, Trials
from fedmix.core.mixture.parameters import Mixture
from tests.core.examples import MIXED, PLAIN, dense_joint, doubles
from tests.support import ragged_block, randn


def test_moves_are_measured_as_making_them_would():
    block, partners = ragged_block([2] * 20, 4), torch.tensor([1, 2, 0])
    explained, merged = Explanation.of(block, PLAIN), merging.merge(PLAIN, PLAIN[partners])
    trials = Trials(partners, merged, randn(3, 4))
    moves = MoveStatistics.of(block, explained, *responsibilities(explained.joint), trials)

    def loss(mixture):
        before, after = (dense_joint(block, one).logsumexp(1).sum() for one in (PLAIN, mixture))
        return before - after

    assert torch.allclose(moves.drop[0], loss(PLAIN[1:]))
    assert torch.allclose(moves.merge[0], loss(Mixture.join([merged[:1], PLAIN[2:]])))


@pytest.mark.parametrize("mixture", [PLAIN, MIXED], ids=["plain", "mixed"])
def test_a_merger_keeps_the_mean_and_the_variance(mixture):
    merged, both = merging.merge(mixture[:1], mixture[1:2]), mixture[:2]
    assert torch.allclose(merged.weights[0], (5 * both.weights[0] + 3 * both.weights[1]) / 8)
    assert torch.allclose(merged.total_variance, both.total_variance)
    assert merged.shares == pytest.approx(0.8)


def test_coarsening_merges_near_components_first():
    mixture = Mixture.plain(doubles([0], [9], [0.2], [9.6]), torch.ones(4).double(), "student")
    levels = [
        sorted(level.weights[:, 0].tolist()) for level, _ in merging.coarsenings(mixture, mixture)
    ]
    expected = [[4.7], [0.1, 9.3], [0.1, 9, 9.6], [0, 0.2, 9, 9.6]]
    assert levels == [pytest.approx(level) for level in expected]
