"""Which model wins, given its held-out figures."""

from dataclasses import replace

import pytest
import torch

import fedmix
from benchmarks.data.probes import drawn_groups
from fedmix.core.block import Block
from fedmix.core.mixture.choice import Leads
from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import Scores
from fedmix.federation.context import FitContext
from fedmix.federation.node import Node
from fedmix.federation.settings import Settings
from fedmix.federation.view import NodeView
from fedmix.recipes.auto import choice
from fedmix.recipes.catalogue import first_state
from fedmix.recipes.common.compared import (
    CORRELATED,
    GROUPS,
    INTERCEPT,
    MIXED_GROUPS,
    POOLED,
    ComparedModel,
)
from fedmix.recipes.common.em_questions import AskStep
from fedmix.recipes.common.polishing import Polishing
from fedmix.schema.arrays import client_keys
from fedmix.schema.given import hold
from tests.core.examples import MIXED, doubles
from tests.support import randn

CLIENTS, KEYS = 100, torch.arange(40)


def compared(*rows):
    """Each row: a name, its groups, its error, the standard error of that, and its likelihood."""
    noise = torch.linalg.qr(torch.column_stack([torch.ones(CLIENTS), randn(CLIENTS, len(rows))])).Q
    totals, doubts, likelihoods = (doubles(*one) for one in list(zip(*rows, strict=True))[2:])
    errors = totals / CLIENTS + doubts * noise[:, 1:]
    scores = Scores(errors.sum(0), errors.T @ errors, likelihoods, *doubles(CLIENTS, 800, 800))
    models = tuple(
        ComparedModel(name, (EMState.start(MIXED[[0] * groups]),), Constraints())
        for name, groups, *_ in rows
    )
    return models, scores


def winner(*rows, list_leads=False):
    return choice.winner(*compared(*rows), list_leads)


@pytest.mark.parametrize(
    ("error", "doubt", "wins"),
    [(81, 10, False), (79, 10, True), (99.8, 0.01, False), (99.6, 0.01, True), (49, 40, True)],
    ids=["within chance", "clear", "not worthwhile", "worthwhile", "decisive"],
)
def test_groups_need_a_clear_lead_however_likely_they_are(error, doubt, wins):
    assert winner((CORRELATED, 1, 100, 0, 0), (MIXED_GROUPS, 3, error, doubt, 1e3)) == wins


@pytest.mark.parametrize(
    ("pooled", "slopes", "likelihood", "expected"),
    [
        (150, 95, 9, 2),
        (150, 95, -9, 1),
        (150, 105, 9, 1),
        (150, 130, 9, 1),
        (101, 95, 9, 1),
        (101, 70, -9, 2),
    ],
    ids=[
        "likelier",
        "less likely",
        "no gain in error",
        "beaten",
        "clients alike",
        "clearly better",
    ],
)
def test_the_likelihood_settles_what_errors_cannot(pooled, slopes, likelihood, expected):
    simple = (POOLED, 1, pooled, 3, -50), (INTERCEPT, 1, 100, 0, 0)
    assert winner(*simple, (CORRELATED, 1, slopes, 10, likelihood)) == expected


@pytest.mark.parametrize(
    ("error", "leads", "wins"), [(99, False, 0), (101, True, 1), (130, True, 0)]
)
def test_a_list_that_leads_wins_unless_it_is_beaten(error, leads, wins):
    assert winner((POOLED, 1, 100, 0, 0), (GROUPS, 3, error, 10, 0), list_leads=leads) == wins


def test_a_plain_list_comes_before_a_likelier_one_with_random_effects():
    assert winner((MIXED_GROUPS, 2, 99, 10, 50), (GROUPS, 2, 100, 0, 0)) == 1


@pytest.mark.parametrize(
    ("error", "pace", "exact", "expected"),
    [
        (99, 0, True, False),
        (70, 0, True, True),
        (99, 1e3, True, True),
        (101, 1e3, True, False),
        (99, 0, False, True),
    ],
    ids=[
        "settled",
        "groups lead",
        "groups still climb",
        "but from behind",
        "folds not yet forgotten",
    ],
)
def test_a_second_round_follows_only_if_it_might_change_the_choice(error, pace, exact, expected):
    (one, two), scores = compared((CORRELATED, 1, 100, 0, 0), (MIXED_GROUPS, 2, error, 10, 0))
    one = replace(one, constraints=Constraints(exact=exact))
    two = replace(two, fits=(replace(two.fits[0], paces=doubles(pace, pace)),))
    context = FitContext(Settings(), sizes=doubles(*[0] * 8, CLIENTS), rows=8 * CLIENTS)
    context = replace(context, whitening=first_whitening())
    assert choice.is_open((one, two), scores, 0, context) == expected


def first_whitening():
    node = Node(hold(randn(80, 2), randn(80, 3)[:, 2], torch.arange(80) // 8))
    state = first_state(Settings())
    while state.context.whitening is None:
        state, _ = state.advance(node.answer(state.request()))
    return state.context.whitening


def test_a_table_that_plainly_has_one_group_takes_one_round():
    x, clients = randn(1600, 4), torch.arange(1600) // 8
    y = x[:, 0] + x[:, 3] + x[:200, 2][clients]
    stages = [one["stage"] for one in fedmix.fit(x[:, :2], y, clients).trace]
    assert stages.count("compare") == 3 and len(stages) <= 15


@pytest.mark.parametrize("most", [1, 2])
def test_a_list_does_not_win_by_more_groups_than_it_may_keep(most):
    clients, x = torch.arange(80) % 16, (torch.arange(80) // 16).double()[:, None]
    y = x[:, 0] + 10 * (clients % (most + 1)) + torch.arange(80) % 3 / 10
    posterior = fedmix.fit(x, y, clients, groups=most).posterior(x, y, clients)
    assert (posterior.predict(x, clients) - y).abs().max() < 0.5


def test_folds_that_start_alike_each_sum_their_own_clients():
    x = randn(240, 5)
    block = Block(x[:, :4].view(40, 6, 4), x[:, 4].view(40, 6), torch.full((40,), 6), KEYS)
    mixture = Mixture.plain(randn(2, 4), doubles(1, 2), "student")

    def sums(fits, folds, kept):
        view = NodeView(None, None, lambda: [block.take(kept)])
        return AskStep((mixture,) * fits, folds, True).answer(view, 1e9).sums

    apart = [sums(1, 0, fold != KEYS % 3) for fold in range(4)]  # the last holds no one out
    torch.testing.assert_close(vars(sums(4, 3, KEYS >= 0)), vars(Statistics.join(apart)))


def test_leads_that_go_in_a_circle_leave_the_first_choice():
    gains = doubles([0, 9, -9], [-9, 0, 9], [9, -9, 0])
    assert Leads(gains, torch.ones(3, 3), doubles(1, 1, 1)).first_unbeaten([2, 0, 1]) == 2


def test_a_search_that_cannot_forget_learns_nothing_from_the_clients_that_judge_it():
    x, clients = randn(720, 22), torch.arange(90).repeat_interleave(8)
    held = (client_keys(clients.numpy(), 0) % 3 == 0)[:, None]
    node = Node(hold(x, torch.arange(720) % 3, clients))
    state = first_state(Settings(family="classes", groups=2))
    while (
        state.stage.name != "refine"
        or not getattr(state.stage, "search", None)
        or not state.stage.search.calm_steps
    ):
        state, _ = state.advance(node.answer(state.request()))
    other = Node(hold(x.where(~held, -x), torch.arange(720) % 3, clients))
    steps = [one.answer(state.request()).steps[0] for one in (node, other)]
    assert state.context.folds == 1 and steps[0].sums.clients.sum() == pytest.approx(
        (~held).sum() / 8
    )
    torch.testing.assert_close(vars(steps[0].sums), vars(steps[1].sums))
    assert steps[0].moves.judges.sum() == pytest.approx(held.sum() / 8)


@pytest.mark.parametrize("converged", [False, True])
def test_a_polish_that_ran_away_gives_its_likeliest_step(converged):
    best = ComparedModel(CORRELATED, (EMState.start(MIXED[:1]),), Constraints(), objective=-1.0)
    last = replace(best, fits=(EMState.start(MIXED[1:2]),), objective=-2.0, converged=converged)
    assert torch.equal(Polishing(last, 0, best).mixture.weights[0], MIXED.weights[int(converged)])


def test_groups_with_random_slopes_are_found_though_a_plain_list_takes_those_for_noise():
    probe = drawn_groups(122)  # six groups, which one group with random slopes seems to match
    model, (x, y, clients) = probe.fit(), probe.scored
    lone = probe.fit(groups=1)
    found, single = (
        ((one.posterior(*probe.history).predict(x, clients).numpy() - y) ** 2).mean()
        for one in (model, lone)
    )
    assert len(model.shares) > 1 and found < 0.6 * single
