"""The default fit on public tables."""

import warnings

import pytest

import fedmix
from benchmarks.accuracy.tables import mixed, ours
from benchmarks.data.real_tables import TABLES, split


@pytest.mark.trial
def test_a_group_with_next_to_no_noise_lets_the_fit_converge():
    table = TABLES["baseball"]()  # most pitchers never hit a home run
    with warnings.catch_warnings(action="error", category=fedmix.FedmixWarning):
        warnings.filterwarnings("ignore", ".*seems to order each client")
        model = fedmix.fit(table, "y", "client", family="gaussian")
    assert model.noise.min() < model.noise.max() / 30


def test_a_small_table_does_as_well_as_statsmodels():
    parts = split(TABLES["sleep"](), 0)
    with warnings.catch_warnings(action="ignore"):
        assert ours(*parts)["mse"] < 1.02 * mixed(*parts)["all_slopes"]
