"""The Kalman filter against the dense covariance of a drifting level."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

from fedmix.core.mixture.drift import Drift
from fedmix.core.mixture.drifting import Drifting
from fedmix.core.mixture.e_step import Explanation
from tests.core.examples import MIXED, covariance, doubles, statistics
from tests.support import batches_of, block_of, randn

DRIFT = Drift(doubles(0.3, 0.05, 2.5, 6.0), doubles(0, 1, 0, 0))
DRIFTING = replace(MIXED, drift=DRIFT)


def timed(sizes, seed=0, weighted=False):
    """Times are in no order, uneven, and often shared."""
    x = randn(len(sizes), max(sizes), 4, seed=seed)
    x[..., 0], x[..., 1] = 1, (20 * x[..., 1]).round() / 2
    x = x * (randn(*x.shape[:2], 1, seed=5) * weighted).exp()
    return block_of(x, 3 * randn(*x.shape[:2], seed=seed + 1), sizes)


def kernel(first, second, scales=DRIFT.scales):
    """Matérn 1/2 and 3/2, each scaled by half the variance of its change in one unit."""
    rough, smooth, rough_range, smooth_range = scales.tolist()
    shapes = (
        lambda gap: (-gap / rough_range).exp(),
        lambda gap: (1 + (a := math.sqrt(3) * gap / smooth_range)) * (-a).exp(),
    )
    gaps, one = (
        ((first[:, 1] / first[:, 0])[:, None] - second[:, 1] / second[:, 0]).abs(),
        doubles(1),
    )
    return sum(v * f(gaps) / (1 - f(one)) for v, f in zip((rough, smooth), shapes, strict=True))


def dense(x, k, scales=DRIFT.scales):
    return covariance(x, MIXED, k) + MIXED.dispersions[k] * kernel(x, x, scales) * x[:, 0].outer(
        x[:, 0]
    )


@pytest.mark.parametrize("sizes", [[1, 3, 7], [2, 33, 75]], ids=["one chunk", "several"])
@pytest.mark.parametrize("weighted", [False, True])
def test_evidence_forecasts_and_sums_follow_the_dense_formulas(sizes, weighted):
    block, new = timed(sizes, weighted=weighted), timed([2, 2, 2], seed=7)
    explained, sums = Explanation.of(block, DRIFTING), statistics(block, DRIFTING)
    means, variances = explained.effects.predictors(DRIFTING, new, slice(None))
    posterior, gradient, curvature = explained.joint.softmax(1), 0, 0
    for client, (x, y) in enumerate(batches_of(block)):
        both, n, pulls, grams = torch.cat([x, new.x[client]]), len(x), [], []
        for k, weights in enumerate(MIXED.weights):
            rows = dense(both, k)
            inverse, across = rows[:n, :n].inverse(), rows[n:, :n]
            evidence = stats.multivariate_normal.logpdf(y, x @ weights, rows[:n, :n])
            assert explained.joint[client, k] == pytest.approx(evidence + MIXED.shares[k].log())
            mean = both[n:] @ weights + across @ inverse @ (y - x @ weights)
            left = (rows[n:, n:] - across @ inverse @ across.T).diagonal() - MIXED.dispersions[k]
            assert torch.allclose(means[client, :, k], mean)
            assert torch.allclose(variances[client, :, k], left)
            precision = posterior[client, k] * MIXED.dispersions[k] * x.T @ inverse
            pulls.append(precision @ (y - x @ weights))
            grams.append(precision @ x)
        gradient, curvature = gradient + torch.stack(pulls), curvature + torch.stack(grams)
    assert torch.allclose(sums.gradient, gradient) and torch.allclose(sums.curvature, curvature)


def test_another_drifts_evidence_needs_no_new_explanation():
    block, other = timed([4, 40]), replace(DRIFT, scales=doubles(0.1, 0.2, 4.0, 3.0))
    own: Drifting = Explanation.of(block, DRIFTING).effects
    there, here = (own.evidence(replace(MIXED, drift=one), block.sizes) for one in (other, DRIFT))
    for client, (x, y) in enumerate(batches_of(block)):
        exact = [
            stats.multivariate_normal.logpdf(y, x @ MIXED.weights[1], dense(x, 1, one.scales))
            for one in (other, DRIFT)
        ]
        assert float((there - here)[client, 1]) == pytest.approx(exact[0] - exact[1])
