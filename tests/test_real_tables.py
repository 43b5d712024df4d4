"""The default fit on public tables."""

import warnings

import pytest

import fedmix
from benchmarks.accuracy.tables import mixed, ours
from benchmarks.data import probes
from benchmarks.data.real_tables import TABLES, split


@pytest.mark.trial
def test_a_group_with_next_to_no_noise_lets_the_fit_converge():
    table = TABLES["baseball"]()  # most pitchers never hit a home run
    with warnings.catch_warnings(action="error", category=fedmix.FedmixWarning):
        warnings.filterwarnings("ignore", ".*seems to order each client")
        model = fedmix.fit(table, "y", "client", family="gaussian")
    assert model.noise.min() < model.noise.max() / 30


@pytest.mark.parametrize("seed", [0, 4, 15, 21])
def test_groups_do_not_win_by_remembering_a_few_held_out_clients(seed):
    """On these splits, such groups had up to 1.8 times the loss of a random intercept."""
    with warnings.catch_warnings(action="ignore"):
        assert len(probes.table("ticks", seed).fit().shares) == 1


def test_a_small_table_does_as_well_as_statsmodels():
    parts = split(TABLES["sleep"](), 0)
    with warnings.catch_warnings(action="ignore"):
        assert ours(*parts)["mse"] < 1.02 * mixed(*parts)["all_slopes"]
