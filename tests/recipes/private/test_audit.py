"""`python -m audit` also counts the errors of a membership test, over many fits."""

from benchmarks.systems import audit
from fedmix.federation.dp.budget import Budget


def test_a_wild_clients_true_moves_spend_no_more_than_the_budget_over_a_whole_fit():
    capacity, heard = Budget(audit.EPSILON, audit.DELTA).capacity, audit.overheard_fit(True)
    assert 0.4 * capacity < heard.cost <= capacity
    assert 0.2 * audit.EPSILON < heard.epsilon <= audit.EPSILON


def test_the_audit_catches_noise_that_is_cut_to_a_tenth():
    assert audit.TURNED_DOWN == 0.1
    with audit.noise_turned_down():
        assert audit.overheard_fit(True).epsilon > 2 * audit.EPSILON
