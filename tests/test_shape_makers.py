"""The benchmark's awkward data is what it says, and is judged as it says."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.data import shapes
from benchmarks.data.shapes import Shape, Trial


def test_drawn_shapes_cover_every_kind_and_keep_new_clients_apart():
    drawn = [shapes.draw(seed) for seed in range(60)]
    assert {shape.target for shape in drawn} == set(shapes.TARGETS)
    assert {shape.columns for shape in drawn} == set(shapes.COLUMNS)
    for shape in drawn:
        training, history, scored = shape.data(0)
        assert training.x.shape == (len(training.y), shape.width) and np.isfinite(training.y).all()
        assert set(training.clients) == set(range(shape.clients))
        assert (
            set(history.clients) == set(scored.clients) and history.clients.min() == shape.clients
        )
        assert (len(history.y), len(scored.y)) == (1600, 2400)


@pytest.mark.parametrize(("repeated", "counts"), [(1.0, {3}), (0.3, {1, 3})])
def test_only_training_rows_are_repeated(repeated, counts):
    training, history, _ = Shape(copies=3, repeated=repeated).data(0)
    assert set(np.unique_counts(training.y).counts) == counts
    assert len(set(history.y)) == len(history.y)


def test_targets_are_of_their_kind():
    y = {kind: Shape(kind).data(0).training.y for kind in shapes.TARGETS}
    assert set(y["ratings"]) == {1, 2, 3, 4, 5} and set(y["0/1"]) == {0, 1}
    assert 0.8 < np.mean(y["mostly zero"] == 0) < 0.9 < np.mean(y["nearly constant"] == 5) < 1
    assert pd.Series(y["client-level"]).groupby(np.arange(2400) // 8).nunique().max() == 1


def test_the_small_cases_have_their_sizes():
    assert np.bincount(shapes.small_groups(0).training.clients).tolist() == [14] * 36
    assert np.bincount(shapes.giant(0).training.clients).tolist() == [20_000] + [4] * 300


def test_a_trial_scores_each_model_on_new_clients():
    result = shapes.trial(Shape(clients=100), 0)
    # Noise and intercepts have variance 1, and four rows leave a fifth of the intercepts'.
    assert result[:3] == pytest.approx((1.2, 2, 1.2), rel=0.1)
    assert result.cover == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    ("mse", "pooled", "cover", "holds"),
    [
        (1.04, 2, 0.9, True),
        (1.06, 2, 0.9, False),
        (1.0, 0.9, 0.9, False),
        (1.0, 2, 0.7, False),
        (0.001, 2, 0.0, True),
        (1e-9, 1e-30, 0.0, True),
    ],
)
def test_when_a_shape_holds(mse, pooled, cover, holds):
    assert Trial(mse, pooled, intercept=1, variance=4, cover=cover, exchanges=20).holds == holds
