"""What a model says of itself, in text and in its plot."""

import re

import numpy as np
import pandas as pd
import pytest

import fedmix
from fedmix import FedmixWarning
from tests.support import shops

OWNERS = np.arange(300).repeat(8)


def children():
    """Levels have a spread of 2 and the noise of 1. Only the slope of age varies, by 0.5."""
    rng = np.random.default_rng(0)
    age, girl = rng.normal(10, 3, 2400), (rng.random(300) < 0.5)[OWNERS]
    y = rng.normal(0, 2, 300)[OWNERS] + rng.normal(1, 0.5, 300)[OWNERS] * (age - 10) + girl
    sex = np.where(girl, "F", "M")
    return pd.DataFrame({"child": OWNERS, "age": age, "sex": sex, "y": y + rng.normal(size=2400)})


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("shown") / "model"
    fedmix.fit(children(), "y", "child", nodes=2, groups=1).save(path)
    return fedmix.load(path)


def test_the_text_gives_the_sizes_and_the_levels_share_of_the_variance(model):
    text = str(model)
    spread, share = re.search(r"deviation of ([\d.]+),\nwhich is (\d+)%", text).groups()
    assert "300 clients with 2,400 rows" in text
    assert (float(spread), int(share)) == pytest.approx((2, 80), rel=0.08)


def test_a_column_that_is_constant_within_a_client_has_no_spread(model):
    spreads = str(model).split("Standard deviation of the clients")[1].split("Models compared")[0]
    assert "age" in spreads and "sex" not in spreads
    assert model.spreads.tolist() == [[pytest.approx(0.5, rel=0.15), 0]]


def test_the_plot_draws_each_slope_for_one_standard_deviation_with_its_interval(model):
    slopes, spreads, compared = model.plot().axes
    scales = model.encode(children()).std(0)
    assert slopes.lines[0].get_xdata() == pytest.approx(model.candidates[0] * scales, rel=1e-3)
    widths = [np.ptp(line[:, 0]) for line in slopes.collections[-1].get_segments()]
    assert widths == pytest.approx(2 * 1.96 * model.standard_errors[0] * scales, rel=1e-3)
    assert [bar.get_width() for bar in spreads.patches] == pytest.approx([2, 1.5, 1], rel=0.15)
    assert compared.get_yticklabels()[0].get_text() == "pooled"


@pytest.mark.filterwarnings("error::fedmix.FedmixWarning")
def test_forced_groups_that_only_tile_a_continuum_get_a_warning():
    assert len(fedmix.fit(shops(), "sales", "shop", deviation=False).shares) == 2
    with pytest.warns(FedmixWarning, match="only tile a continuum"):
        assert len(fedmix.fit(children(), "y", "child", deviation=False, groups=6).shares) > 2
