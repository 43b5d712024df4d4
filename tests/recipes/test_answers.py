"""Every question of a real run, put to the same clients dealt out in other ways."""

from dataclasses import fields, is_dataclass, replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fedmix import FedmixError
from fedmix.federation.aggregation import total
from fedmix.federation.node import Node
from fedmix.federation.settings import Settings
from fedmix.flower import records
from fedmix.recipes.catalogue import first_state
from fedmix.recipes.common.census import Census
from fedmix.recipes.paper import subspace
from fedmix.recipes.paper.descent import Medium
from fedmix.recipes.paper.questions import Pairs, Subspaces
from fedmix.schema.arrays import Arrays, client_keys
from tests.support import scenario

KINDS = {
    "census",
    "moments",
    "subspaces",
    "gradients",
    "refine",
    "compare",
    "select",
}


def rows_of(d=5, sizes=((1, 20), (2, 60), (5, 20), (20, 20))):
    _, sample = scenario(d=d, groups=2, sizes=sizes)
    return Arrays.of(sample.x.double(), sample.y.double(), sample.clients)


def requests_of(rows, least=1, **settings):
    """All the requests of one fit."""
    node, state, requests = Node(rows, least), first_state(Settings(**settings)), []
    while not state.finished:
        requests.append(state.request())
        state, _ = state.advance(total([node.answer(requests[-1])]))
    return requests


@cache
def one_of_each():
    rows = rows_of()
    requests = requests_of(rows, deviation=True, steps=1)
    by_kind = {
        request.question.kind: request for request in requests if request.question.kind != "fits"
    }
    fits = [request for request in requests if request.question.kind == "fits"]
    # So that each asks for all that it can: the search for its moves, and the scores with steps.
    search, *others = fits[1].question.steps
    search = replace(search, probes=torch.nn.functional.normalize(search.fits[0].weights))
    by_kind["refine"] = replace(
        fits[1], question=replace(fits[1].question, steps=(search, *others))
    )
    scoring = next(request for request in fits if request.question.scores)
    steps = max((request.question.steps for request in fits), key=len)
    by_kind["compare"] = replace(scoring, question=replace(scoring.question, steps=steps))
    return rows, by_kind


def numbers(answer):
    """An answer as the server uses it, in one vector."""
    if isinstance(answer, Census):
        answer = (
            answer.sizes,
            answer.totals,
            torch.tensor(answer.arrays, dtype=torch.float64).sum(0),
        )
    elif isinstance(answer, Subspaces):
        matrices = 0 if answer.matrices is None else answer.matrices
        if answer.pairs:
            matrices = matrices + subspace.pair_matrices(
                Pairs.join(answer.pairs).gradients.unbind(1), None
            )
        answer = matrices, answer.clips
    elif isinstance(answer, list):
        answer = Medium.join(answer)
        answer = answer[answer.keys.argsort()]
    if is_dataclass(answer):
        answer = tuple(getattr(answer, field.name) for field in fields(answer))
    if isinstance(answer, tuple):
        return torch.cat([numbers(part) for part in answer if part is not None])
    return answer.double().flatten()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 7))
def test_summed_replies_do_not_depend_on_the_dealing(seed, count):
    rows, requests = one_of_each()
    rng = np.random.default_rng(seed)
    homes = rng.choice(count, len(rows.clients), p=rng.dirichlet([0.4] * count))[rows.owners]
    nodes = [Node(rows.take(rng.permutation(np.flatnonzero(homes == home)))) for home in set(homes)]
    assert requests.keys() == KINDS
    for request in requests.values():
        whole, dealt = Node(rows).answer(request), total(node.answer(request) for node in nodes)
        assert torch.allclose(numbers(dealt), numbers(whole), rtol=1e-7, atol=1e-8)


def test_only_a_node_with_few_batches_sends_its_pairs():
    rows, requests = one_of_each()
    few = rows.take(np.flatnonzero(rows.owners >= 118))
    assert Node(few).answer(requests["subspaces"]).matrices is None
    assert not Node(few, min_batches=2).answer(requests["subspaces"]).pairs
    assert not Node(rows).answer(requests["subspaces"]).pairs


def test_replies_do_not_grow_with_the_small_batches():
    _, requests = one_of_each()
    others = (rows_of(sizes=[(2, count)]) for count in (100, 10_000))
    small, large = (Node(replace(rows, clients=rows.clients + 1000)) for rows in others)
    for kind in KINDS - {"census"}:
        packed = [
            records.pack(node.answer(requests[kind]), requests[kind].question.answer_type)
            for node in (small, large)
        ]
        assert records.size(packed[0]) == records.size(packed[1])
        assert len(packed[0]["arrays"]) <= 3


def test_a_wide_fit_sends_no_square_matrix_per_candidate():
    rows = rows_of(d=140, sizes=((2, 3000), (16, 40)))
    node, width = Node(rows), 141
    for request in requests_of(rows, deviation=True):
        tensors = records.codec.encode(node.answer(request), request.question.answer_type)[1]
        assert all(tensor.dim() < 3 or sorted(tensor.shape)[-2] < width for tensor in tensors)


def test_a_sums_only_node_says_nothing_of_single_batches():
    rows, requests = one_of_each()
    assert len(Node(rows).answer(requests["gradients"])[0])
    assert not len(Node(rows, min_batches=5).answer(requests["gradients"])[0])
    assert Node(rows).answer(requests["subspaces"]).clips.all()
    assert not Node(rows, min_batches=5).answer(requests["subspaces"]).clips.any()
    with pytest.raises(FedmixError, match="fewer clients"):
        Node(rows, min_batches=121).answer(requests["moments"])


def test_a_sums_only_node_never_sums_over_too_few():
    rows, requests = one_of_each()
    scores = requests["compare"]  # only the 100 clients with two rows or more can be scored
    assert Node(rows, min_batches=20).answer(scores).scores.clients == 100
    assert Node(rows, min_batches=30).answer(scores).scores.clients == 90
    assert Node(rows, min_batches=100).answer(scores).scores.clients == 0  # or 20 would be left


def test_weighting_clients_alike_singles_out_none_on_a_sums_only_node():
    rows, request = rows_of(sizes=((4, 9), (7, 1))), one_of_each()[1]["moments"]
    v = torch.column_stack(
        [torch.ones(len(rows.y)), torch.column_stack([rows.x, rows.y]) - request.question.origin]
    )
    each = torch.stack([own.T @ own for own in v.split([4] * 9 + [7])])
    sizes = torch.tensor([4] * 9 + [7])[:, None, None]
    assert torch.allclose(Node(rows).answer(request).by_client, (each / sizes).sum(0))
    short = client_keys(rows.clients[:9], 0).argsort()[:5]
    halves = each[short].sum(0) / 4 + (each.sum(0) - each[short].sum(0)) / 4.6
    assert torch.allclose(Node(rows, min_batches=5).answer(request).by_client, halves)


def test_disjoint_steps_use_each_batch_and_each_anchor_row_once():
    rows = rows_of(sizes=((2, 300), (48, 30)))
    requests = requests_of(rows, method="paper", groups=2, disjoint=True, steps=3)
    asked = [r for r in requests if r.question.kind == "gradients" and r.question.step.number]
    reported = []
    for request in asked:
        medium = Node(rows).answer(request)[0]
        anchors = torch.isin(medium.keys, request.question.step.anchors)
        assert (medium.counts[anchors].sum(1) == 48 / 6).all()
        reported += medium.keys[~anchors].tolist()
    assert len(asked) == 3 and len(reported) == len(set(reported)) == 30 - anchors.sum()


@given(st.integers(5, 30), st.integers(0, 80))
def test_no_two_folds_of_a_sums_only_node_differ_by_a_few_clients(count, first):
    rows, requests = one_of_each()
    own = rows.take(np.flatnonzero((rows.owners >= first) & (rows.owners < first + count)))
    for fold in (
        Node(own, min_batches=5).answer(requests["compare"]).steps[-1].sums.clients.chunk(3)
    ):
        trained = round(float(fold.sum()))
        assert trained == count or 5 <= trained <= count - 5


def test_a_node_that_missed_the_census_reports_a_bounded_number_of_batches():
    request = one_of_each()[1]["gradients"]
    (medium,) = Node(rows_of(sizes=[(20, 3000)])).answer(request)
    assert len(medium) <= request.question.most + len(request.question.step.anchors) < 1000


@pytest.mark.parametrize("text", ["NaN", "1e999", '"nan"', '"inf"'])
def test_a_number_that_is_not_finite_is_refused_however_it_is_written(text):
    with pytest.raises(FedmixError):
        records.codec.decode(text, [], float)
