"""What a server can learn from a sums-only node by adding and subtracting its honest replies."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fedmix.core.mixture.parameters import Mixture
from fedmix.federation.node import Node
from fedmix.federation.sampling import Window
from fedmix.federation.settings import Settings
from fedmix.recipes.catalogue import first_state
from fedmix.recipes.common.em_questions import AskScores, AskStep
from fedmix.schema.arrays import Arrays
from fedmix.schema.given import hold
from tests.recipes.test_answers import numbers, one_of_each, requests_of, rows_of

LEAST = 4
WINDOWS = Window(), Window(0, 0.7), Window(0, 0.4, always_rows=5), Window(0.5, 0.3), Window(0, 0.01)


def some_clients(draw):
    rows, _ = one_of_each()
    chosen = np.random.default_rng(draw).permutation(len(rows.clients))[: 9 + 2 * draw]
    return rows.take(np.flatnonzero(np.isin(rows.owners, chosen)))


def replies(rows, least):
    """Sums that are linear in each client's term: by fold and sample, under two seeds."""
    request = one_of_each()[1]["compare"]
    asked, node, sums = request.question, Node(rows, least), []
    plain = Mixture.plain(torch.ones(1, 6).double() / 9, torch.ones(1).double(), "student")
    steps = tuple(AskStep((plain,) * 4, 3, False, window) for window in WINDOWS)
    for seed in 0, 1:
        for window in WINDOWS[:2]:
            scores = replace(asked.scores, window=window, models=((plain,),) * 3)
            question = replace(asked, steps=steps * (window == Window()), scores=scores)
            answer = node.answer(replace(request, question=question, seed=seed))
            sums += [*(step.sums.squares for step in answer.steps), answer.scores.likelihoods]
    return torch.cat(sums)


def members(rows, least):
    """(sums, clients) who is in each sum, found by nudging one client's rows at a time."""
    before, moved = replies(rows, least), []
    for client in range(len(rows.clients)):
        x = rows.x * torch.where(rows.owners == client, 1.01, 1.0)[:, None]
        moved.append((replies(replace(rows, x=x), least) - before).abs() > 1e-9)
    return torch.stack(moved, 1)


def fewest_apart(membership):
    """No combination of the sums can part clients who are in just the same sums."""
    return int(membership.unique(dim=1, return_counts=True)[1].min())


@pytest.mark.parametrize("draw", range(5))
def test_no_combination_of_replies_covers_too_few_clients(draw):
    membership = members(some_clients(draw), LEAST)
    assert fewest_apart(membership) >= LEAST
    assert len(membership.unique(dim=0)) > 2  # so folds and samples do differ


def test_the_same_replies_single_out_a_client_of_an_ordinary_node():
    assert fewest_apart(members(some_clients(0), 1)) == 1


def test_the_census_tells_no_single_clients_size():
    sizes = [1, 1, 2, 4, 5, 6, 7, 30]
    owners = np.repeat(np.arange(8), sizes)
    rows = Arrays.of(np.random.default_rng(0).normal(size=(56, 5)), np.arange(56.0), owners)
    for kind in "census", "moments":
        counts = Node(rows, LEAST).answer(one_of_each()[1][kind]).sizes
        assert {size: int(n) for size, n in enumerate(counts) if n} == {2: 4, 12: 4}


def test_rows_of_a_withheld_class_are_in_no_sum_before_they_are_left_out():
    x, y = np.arange(40.0)[:, None], np.array(["rare", *["yes", "no", "no"] * 13])
    node, state = Node(hold(x, y, np.arange(40) // 2), LEAST), first_state(Settings())
    first = node.answer(state.request())
    state, _ = state.advance(first)
    second = node.answer(state.request())
    assert second.arrays == [[39, 780]] and not first.arrays and not first.columns


def spoilt(kind):
    """Sixty clients of eight rows, of whom the first has rows that a fit would leave out."""
    rng, owners = np.random.default_rng(0), np.arange(480) // 8
    x = rng.normal(size=(480, 2))
    y = x @ [1, -2] + 0.3 * rng.normal(size=480)
    if kind == "copies":  # a few clients in each of several cells
        again = np.r_[np.arange(480), np.arange(0, 480, 40)]
        return Arrays.of(x[again], y[again], owners[again])
    if kind == "subtle":  # too near for the node's own screen, but wild to a sharp model
        y[0] += 3
    elif kind == "hidden":  # not far among the targets, but wild to least squares
        x[:, 1] *= 30
        y = x @ [1, -2] + 0.3 * rng.normal(size=480) + 100 * (np.arange(480) == 0)
    else:
        y[: {"target": 1, "client": 8}[kind]] += 1e4
    return Arrays.of(x, y, owners)


def row_counts(rows, least):
    """Rows in each sum of a fit, from honest replies: any two that differ give the rest away."""
    requests = requests_of(rows, least, deviation=False, max_exchanges=12)
    node, first, last = Node(rows, least), requests[0], requests[-1]
    counts = [node.answer(first).totals[0], node.answer(requests[1]).by_row[0, 0]]
    # Least squares with the true noise, which is where a fit ends once wild rows are left out.
    request = next(request for request in requests if request.question.kind == "fits")
    clean = Arrays.of(rows.x, rows.x @ torch.tensor([1.0, -2]).double(), rows.owners)
    whitened = Node(clean)
    plain = Mixture.plain(torch.zeros(1, 3).double(), torch.ones(1).double(), "student")
    plain = replace(plain, family_name="gaussian")
    question = replace(request.question, steps=(AskStep((plain,), 0, True),), scores=None)
    sums = whitened.answer(replace(request, question=question, largest=1e12)).steps[0].sums
    sharp = replace(
        plain,
        weights=torch.linalg.solve(sums.curvature, sums.gradient),
        dispersions=(0.1 / request.whitening.scale) ** 2 * plain.dispersions,
    )
    scores = AskScores(((sharp,),) * 3, Window(), 1e9, 1e9)
    question = replace(question, steps=(AskStep((sharp,), 0, True),), scores=scores)
    answer = node.answer(replace(request, question=question))
    counts += [answer.steps[0].sums.rows[0], answer.scores.rows]
    fitted = last.question.fitted
    noise = torch.full_like(fitted.mixture.dispersions, 0.1**2)
    mixture = replace(fitted.mixture, family_name="gaussian", dispersions=noise)
    question = replace(last.question, fitted=replace(fitted, mixture=mixture))
    selection = node.answer(replace(last, question=question))
    counts += [selection.totals[1]]
    informed = selection.information.curvature[:, 0, 0].sum() * 0.1**2
    return [round(float(count)) for count in (*counts, informed)]


@pytest.mark.filterwarnings("ignore::fedmix.FedmixWarning")
@pytest.mark.parametrize(
    ("kind", "kept"), [("target", 479), ("client", 472), ("copies", 480), ("subtle", 480)]
)
def test_all_sums_of_a_fit_cover_the_same_rows(kind, kept):
    assert row_counts(spoilt(kind), LEAST) == [kept] * 6
    # An ordinary node screens far targets too, but leaves the rest to later sums.
    assert (len(set(row_counts(spoilt(kind), 1)[:4])) > 1) == (kind in ("copies", "subtle"))


def moments_less_step(rows, least):
    """Σ x·xᵀ of the moments, less that of a step of least squares, in the units of the input."""
    requests = requests_of(rows, least, max_exchanges=12)
    node, request = Node(rows, least), next(r for r in requests if r.question.kind == "fits")
    moments = node.answer(requests[1]).by_row[:-1, :-1]
    plain = Mixture.plain(torch.zeros(1, 3).double(), torch.ones(1).double(), "student")
    step = AskStep((replace(plain, family_name="gaussian"),), 0, True)
    question = replace(request.question, steps=(step,), scores=None)
    curvature = node.answer(replace(request, question=question)).steps[0].sums.curvature[0]
    back = torch.linalg.inv(request.whitening.columns)
    return moments - back.T @ curvature @ back


def test_subtraction_gives_a_wild_row_of_an_ordinary_node_alone():
    rows = spoilt("hidden")
    assert moments_less_step(rows, 1)[0, 1:] == pytest.approx(rows.x[0] - rows.x.mean(0))
    assert moments_less_step(rows, LEAST).abs().max() < 1e-8


def test_a_bound_on_the_rows_norm_picks_none():
    rows, request = rows_of(), one_of_each()[1]["subspaces"]
    step = replace(request.question.step, max_norm=1.5)
    bounded = replace(request, question=replace(request.question, step=step))
    for least in 1, LEAST:
        answers = (numbers(Node(rows, least).answer(one)) for one in (request, bounded))
        assert torch.equal(*answers) == (least > 1)
