"""Held-out errors against a loop, and the choice that rests on them."""

from dataclasses import replace

import pytest
import torch

from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.validation import Scores
from tests.core.examples import LEAST_SQUARES, MIXED, PLAIN, dense_joint, doubles
from tests.support import batches_of, block_of, ragged_block

TOTAL, CAP = 1e5, 1e6


@pytest.mark.parametrize("turns", [2, 4])
def test_errors_are_those_on_unrevealed_rows(turns):
    block, models = ragged_block([2, 5, 20], 4), [PLAIN, MIXED]
    errors = torch.zeros(3, 2).double()
    for client, (x, y) in enumerate(batches_of(block.shuffled(0))):
        size, count = len(y), {2: 1, 5: 3, 20: 8}[len(y)]
        for turn in range(turns):
            order = torch.arange(size).roll(-turn * max(size // turns, 1))
            shown, hidden = order[:count], order[count:]
            for column, model in enumerate(models):
                own = ClientPosterior.of(block_of(x[None, shown], y[None, shown]), model).weights[0]
                errors[client, column] += (
                    size / turns * (x[hidden] @ own - y[hidden]).square().mean()
                )
    scores = Scores.of(block, models, TOTAL, CAP, turns=turns)
    assert torch.allclose(CAP * scores.errors, errors.sum(0)) and scores.rows == 27
    spread = (errors[:, 0] - errors[:, 1]).std(correction=0) * 3**0.5
    assert torch.allclose(CAP * scores.leads.standard_errors[0, 1], spread)
    lone = [model[:1].normalised() for model in models]
    likelihoods = torch.stack([dense_joint(block, model).sum() for model in lone])
    assert torch.allclose(Scores.of(block, lone, TOTAL, CAP).likelihoods, likelihoods)

    cap = float(errors.amax(1).median())  # so one client of the three weighs less
    weights = (cap / errors.amax(1)).clamp(max=1)
    capped = Scores.of(block, models, TOTAL, cap, turns=turns)
    assert torch.allclose(cap * capped.errors, weights @ errors)
    assert torch.allclose(capped.weighed_rows, weights @ doubles(2, 5, 20))


@pytest.mark.parametrize(("x", "y", "error"), [(1000, 0, 1e6), (0, 1000, 0)])
def test_an_extrapolation_counts_in_full_and_a_wild_target_not_at_all(x, y, error):
    line = replace(LEAST_SQUARES[:1], weights=doubles([1, 0, 0, 0]))
    block = block_of(torch.zeros(1, 4, 4).double(), torch.zeros(1, 4).double())
    block.x[0, 0, 0], block.y[0, 0] = x, y
    assert 1e9 * Scores.of(block, [line], 1e8, 1e9).errors == pytest.approx(error)
