"""Two nodes of 20 are faulty, or lie. benchmarks/systems/faulty_nodes.py tries every case."""

from dataclasses import fields, replace

import numpy as np
import pytest
import torch

from benchmarks.systems import faulty_nodes
from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.validation import Scores
from fedmix.federation.bounding import bounded_total
from tests.support import randn

TRIAL = pytest.mark.trial


def test_each_sum_is_cut_to_three_times_that_of_all_but_a_tenth_of_the_nodes():
    answers, sizes = [(randn(4, seed=n), randn(2, seed=n)) for n in range(20)], np.ones(20)
    assert torch.allclose(bounded_total(answers, answers, sizes)[0][1], sum(b for _, b in answers))
    honest, direction = answers[2:], torch.eye(4)[0].double()
    answers[:2] = [(1e9 * direction, b) for _, b in answers[:2]]
    (first, second), _ = bounded_total(answers, answers, sizes)
    reach = 3 * max(a.norm() for a, _ in honest)
    assert torch.allclose(first, sum(a for a, _ in honest) + 2 * reach * direction)
    assert torch.allclose(second, sum(b for _, b in answers))


def test_a_large_node_may_send_large_sums_and_a_small_one_as_much_as_the_median():
    sizes = np.array([500, 0.01, *[1] * 18])
    answers = [torch.tensor([max(size, 1.0)]) for size in sizes]
    assert bounded_total(answers, answers, sizes)[0] == 519


def test_a_poor_model_leaves_no_room_to_spoil_the_score_of_a_good_one():
    def scores(*errors):
        own, one = torch.tensor(errors).double(), torch.ones(()).double()
        return Scores(own, own.outer(own), -own, one, one, one)

    answers = [scores(100, 1, 50), scores(100, 50, 1), *[scores(100, 1, 1)] * 18]
    assert bounded_total(answers, answers, np.ones(20))[0].errors.tolist() == [2000, 22, 22]


@pytest.mark.parametrize("name", ["curvature", "seen", "expected"])
def test_no_node_cancels_what_the_others_have_summed_along_a_direction(name):
    matrix = torch.tensor([[[18.0, 0], [0, 1]]]).double()
    ones = Statistics(**{field.name: torch.ones(1, 1).double() for field in fields(Statistics)})
    honest = replace(ones, curvature=matrix, seen=matrix, expected=matrix)
    false = replace(honest, masses=-honest.masses, **{name: matrix * torch.tensor([1, -9])})
    answers = [false] * 2 + [honest] * 18
    summed, _ = bounded_total(answers, answers, np.ones(20))
    assert getattr(summed, name).tolist() == [[[360, 0], [0, 18]]] and summed.masses == 18


@pytest.mark.parametrize(
    ("case", "named"),
    [
        ("gradients × 100", 2),
        ("swapped columns", 2),
        pytest.param("a thousandfold count", 2, marks=TRIAL),
        pytest.param("a column in pounds", 2, marks=TRIAL),
        pytest.param("inner product", 0, marks=TRIAL),
        pytest.param("random replies", 2, marks=TRIAL),
    ],
)
def test_honest_clients_lose_little(case, named):
    result = faulty_nodes.measure(case)
    assert result["with history"] <= 1.05 and result["newcomers"] <= 1.1
    assert (result["bad named"], result["honest named"]) == (named, 0)


@TRIAL
@pytest.mark.parametrize("seed", [1, 5])
def test_random_replies_drive_no_model_away(seed):
    result = faulty_nodes.measure("random replies", seed)
    assert result["with history"] <= 1.05 and result["honest named"] == 0


@TRIAL
@pytest.mark.parametrize("case", faulty_nodes.HONEST)
def test_honest_nodes_that_differ_lose_nothing_and_raise_no_alarm(case):
    result = faulty_nodes.measure(case)
    assert max(result["with history"], result["newcomers"]) <= 1.01
    assert not result["honest named"] and not result["notes"]
    assert result["groups"] == 2 + (case == "a group on one node")
