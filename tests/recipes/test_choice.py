"""What a model must show to unseat a simpler one."""

from dataclasses import replace

import pytest
import torch

from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.validation import Scores
from fedmix.federation.context import FitContext
from fedmix.federation.settings import Settings
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.common.compared import (
    CORRELATED,
    GROUPS,
    INTERCEPT,
    MIXED_GROUPS,
    POOLED,
    ComparedModel,
)
from fedmix.recipes.common.polishing import Polishing
from tests.core.examples import MIXED, doubles
from tests.support import randn

KNOWN = FitContext(Settings(), sizes=doubles(0, 0, 100), rows=200)


@pytest.mark.parametrize(
    ("holder", "challenger", "lead", "likelier", "kurtosis", "wins"),
    [
        (POOLED, INTERCEPT, -1, False, 3, True),
        (POOLED, INTERCEPT, -3, True, 3, False),
        (INTERCEPT, CORRELATED, 0.5, True, 3, True),
        (INTERCEPT, CORRELATED, 2, False, 3, False),
        (INTERCEPT, CORRELATED, 2, True, 50, False),
        (INTERCEPT, CORRELATED, 3, True, 50, True),
        (CORRELATED, MIXED_GROUPS, 2, True, 3, False),
        (CORRELATED, MIXED_GROUPS, 3, True, 3, True),
        (GROUPS, MIXED_GROUPS, 0.5, True, 3, False),
        (GROUPS, MIXED_GROUPS, 2, True, 3, True),
    ],
)
def test_the_lead_that_is_needed(holder, challenger, lead, likelier, kurtosis, wins):
    def contender(name, objective):
        fit = EMState.start(MIXED if "groups" in name else MIXED[:1])
        return ComparedModel(name, (fit,), Constraints(), objective=objective)

    noise = randn(100)
    gains = (noise - noise.mean()) / noise.std(correction=0) + lead / 10  # in standard errors
    errors = torch.column_stack([5 - gains, torch.full_like(gains, 5)])
    powers = doubles([1, 1], [1, 1], [kurtosis, 3])
    scores = Scores(errors.sum(0), errors.T @ errors, doubles(100)[0], doubles(200)[0], powers)
    contenders = contender(challenger, float(likelier)), contender(holder, 0.0)
    assert choose(replace(Comparison(contenders), scores=scores), False, KNOWN) == 1 - wins


@pytest.mark.parametrize(("exact", "expected"), [(True, 0), (False, 1.5 * 3 * 4 / 200)])
def test_groups_of_classes_that_cannot_forget_held_out_clients_are_discounted(exact, expected):
    fit = replace(EMState.start(replace(MIXED, family_name="2 classes")), fitted=doubles(4, 4, 4))
    assert ComparedModel(GROUPS, (fit,), Constraints(exact=exact)).optimism(200) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("converged", [False, True])
def test_a_polish_that_ran_away_gives_its_likeliest_step(converged):
    best = ComparedModel(CORRELATED, (EMState.start(MIXED[:1]),), Constraints(), objective=-1.0)
    last = replace(best, fits=(EMState.start(MIXED[1:2]),), objective=-2.0, converged=converged)
    assert torch.equal(Polishing(last, 0, best).mixture.weights[0], MIXED.weights[int(converged)])
