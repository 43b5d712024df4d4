"""The paper's five algorithms, against loops written from its text and against its guarantees."""

import itertools
import statistics
from dataclasses import replace

import pytest
import torch

from fedmix.core.families.registry import FAMILIES
from fedmix.federation.sampling import Window
from fedmix.federation.view import NodeView
from fedmix.recipes.paper import anchors, clipping, filtering, selection, subspace
from fedmix.recipes.paper.descent import Descent
from fedmix.recipes.paper.filtering import Parts
from fedmix.recipes.paper.questions import AskGradients, Step
from tests.support import batches_of, block_of, mixed_block, ragged_block, randn

SQUARES = FAMILIES["gaussian"]


def naive_gradients(x, y, w, kappa):
    """One clipped gradient per row."""
    errors = [row @ w - target for row, target in zip(x, y, strict=True)]
    return torch.stack(
        [e / max(abs(e), kappa) * kappa * row for e, row in zip(errors, x, strict=True)]
    )


def naive_zeta(first, second):
    """The paper's ζ, averaged over every choice of two distinct rows from each side."""
    terms = [
        (a - c) @ (b - d)
        for a, b in itertools.permutations(first, 2)
        for c, d in itertools.permutations(second, 2)
    ]
    return float(sum(terms) / len(terms))


def naive_grad_est(batches, anchor, w, kappa, basis, parts, keep):
    def cut(x, y):
        projected = naive_gradients(x, y, w, kappa) @ basis
        return [projected[part::parts] for part in range(parts)]

    zetas = [statistics.median(map(naive_zeta, cut(*batch), cut(*anchor))) for batch in batches]
    kept = sorted(range(len(batches)), key=zetas.__getitem__)[:keep]
    deltas = [torch.cat([cut(*batches[b])[part] for b in kept]).mean(0) for part in range(parts)]
    spreads = [statistics.median(float((a - b).norm()) for b in deltas) for a in deltas]
    return zetas, basis @ deltas[spreads.index(min(spreads))]


def clipped(block, w, kappa):
    return clipping.clipped_residuals(block.residuals(w[None]), torch.tensor([kappa]))[..., 0]


def pairs_at(block, w, kappa):
    return subspace.gradient_pairs(block, subspace.half_weights(block), clipped(block, w, kappa))


def reports(block, descent, parts=1):
    step = Step(
        descent.weights, descent.clips, descent.anchors, 4, parts, 1, 0, False, None, "gaussian"
    )
    holding = replace(NodeView.empty(0, 1), blocks=lambda: [block])
    return AskGradients(step, Window(), descent.bases, descent.headings, len(block)).answer(
        holding
    )[0]


def test_clipped_gradients_on_paper():
    block = block_of(torch.tensor([[[1.0, 0], [0, 2]]]), torch.tensor([[0.5, 10]]))
    # The errors at w = (1, 1) are 0.5 and −8, and the second is clipped to −2.
    assert clipped(block, torch.ones(2), 2.0).tolist() == [[0.5, -2]]


@pytest.mark.parametrize("parts", [1, 3])
def test_clip_est_matches_a_loop(parts):
    block, w = ragged_block([9, 7], 3), randn(3)
    for (x, y), kappa in zip(
        batches_of(block),
        clipping.clip_estimate(block, block.residuals(w[None]), parts),
        strict=True,
    ):
        theta = statistics.median(
            float((x @ w - y)[j::parts].square().mean()) for j in range(parts)
        )
        assert kappa.item() == pytest.approx(1.25 * theta**0.5)


def test_clip_est_follows_the_residual_despite_a_wild_row():
    truth = randn(1, 8)
    block = mixed_block(truth, [0] * 50, 200)
    block.y[:, 0] = 1e6
    kappas = clipping.clip_estimate(block, block.y[..., None], clipping.part_count(200))
    ratios = kappas / (truth.square().sum() + 1).sqrt()
    assert ratios.min() > 1 and ratios.max() < 1.6


@pytest.mark.parametrize("sizes", [[2, 2, 2], [2, 5, 8]])
def test_grad_sub_est_matches_a_loop(sizes):
    block, w, expected = ragged_block(sizes, 4), randn(4), torch.zeros(4, 4).double()
    for x, y in batches_of(block):
        gradients = naive_gradients(x, y, w, 1.5)
        u, v = gradients[0::2].mean(0), gradients[1::2].mean(0)
        expected += (len(y) / 2) ** 2 * (u.outer(v) + v.outer(u)) / 2
    pairs, sketch = pairs_at(block, w, 1.5), randn(4, 2)
    assert torch.allclose(subspace.pair_matrix(pairs, None), expected)
    assert torch.allclose(subspace.pair_matrix(pairs, sketch), expected @ sketch)


def test_the_subspace_ignores_negative_eigenvalues():
    basis = subspace.top_subspace(torch.diag(torch.tensor([-9.0, 1, 2]))[None], 1)
    assert basis.abs().flatten().tolist() == [0, 0, 1]


@pytest.mark.parametrize("sketched", [False, True])
def test_the_subspace_keeps_each_groups_gradient(sketched):
    truth, w = randn(4, 30), randn(30, seed=9) / 3
    pairs = pairs_at(mixed_block(truth, torch.arange(40_000) % 4, 2, seed=1), w, 6.0)
    basis = subspace.top_subspace(subspace.pair_matrices([pairs], None), 4)
    if sketched:
        basis = torch.linalg.qr(randn(1, 30, 4, seed=5)).Q
        for _ in range(8):
            basis = subspace.power_step(subspace.pair_matrices([pairs], basis), basis)
    gradients = w - truth  # with Gaussian rows, clipping changes only their length
    assert ((gradients @ basis[0]).norm(dim=1) / gradients.norm(dim=1)).min() > 0.97


@pytest.mark.parametrize("parts", [1, 3])
def test_grad_est_matches_a_loop(parts):
    block, w = ragged_block([6, 7, 9, 8, 6, 9], 4), randn(4)
    basis, batches = torch.linalg.qr(randn(4, 2)).Q, batches_of(block)
    zetas, expected = naive_grad_est(batches, batches[0], w, 2.0, basis, parts, keep=3)
    cut = Parts.of(block, clipped(block, w, 2.0), basis, parts)
    statistic = filtering.filter_statistic(cut, cut[:1])[0]
    assert statistic.tolist() == pytest.approx(zetas)
    assert torch.allclose(
        basis @ filtering.robust_mean(cut[filtering.passing(statistic, 1)]), expected
    )


def test_the_filter_keeps_the_anchors_group_and_estimates_its_gradient():
    truth, groups = 2 * randn(4, 20), torch.arange(200) % 4
    block, basis = mixed_block(truth, groups, 32, seed=1), torch.linalg.qr(truth.T).Q
    cut = Parts.of(block, clipped(block, torch.zeros(20), 12.0), basis, 1)
    for group, statistic in enumerate(filtering.filter_statistic(cut, cut[:4])):
        kept = filtering.passing(statistic, 4)
        assert len(kept) == 25 and (groups[kept] == group).all()
        assert (
            torch.cosine_similarity(basis @ filtering.robust_mean(cut[kept]), -truth[group], 0)
            > 0.95
        )


def test_the_median_of_means_ignores_a_corrupt_part():
    sums = torch.tensor([[[1.0], [1e9], [1.2]]])
    assert filtering.robust_mean(Parts(torch.ones(1, 3), sums, torch.ones(1, 3))).item() == 1


def test_the_main_algorithm_matches_a_loop():
    block = mixed_block(2 * randn(2, 4), torch.arange(8) % 2, 4, seed=2)
    batches, basis = batches_of(block), torch.linalg.qr(randn(4, 3, seed=7)).Q
    descent = Descent.start(block.keys[:1], basis)
    w, heading, c1 = torch.zeros(4).double(), torch.zeros(4).double(), 1.0
    for _ in range(3):
        x, y = batches[0]
        kappa = 1.25 * float((x @ w - y).square().mean()) ** 0.5
        zetas, delta = naive_grad_est(batches, batches[0], w, kappa, basis, 1, keep=2)
        kept = sorted(range(8), key=zetas.__getitem__)[:2]
        c1 = max(
            c1, statistics.mean(float((batches[b][0] @ heading).square().mean()) for b in kept)
        )
        w, heading = w - delta / c1, delta / delta.norm()

        clips = clipping.clip_estimate(block, block.residuals(descent.weights), 1)
        descent = replace(descent, clips=clips[0])
        descent = descent.step(reports(block, descent), groups=2)
        assert torch.allclose(descent.weights[0], w)


def test_the_main_algorithm_reaches_each_anchors_group():
    truth = 2 * randn(3, 10)
    block = mixed_block(truth, torch.arange(120) % 3, 32, seed=1)
    descent = Descent.start(block.keys[:3], torch.eye(10).double())
    for _ in range(12):
        clips = clipping.clip_estimate(block, block.residuals(descent.weights), 1)[:3].diagonal()
        descent = replace(descent, clips=clips)
        descent = descent.step(reports(block, descent), groups=3)
    assert (descent.weights - truth).norm(dim=1).max() < 0.5


def test_a_candidate_whose_anchor_is_absent_stays_put():
    block = mixed_block(randn(1, 3), [0] * 6, 8)
    descent = Descent.start(torch.tensor([block.keys[0], 12345]), torch.eye(3).double())
    assert descent.step(reports(block, descent), groups=1).weights.any(1).tolist() == [True, False]


def test_the_shortlist_drops_duplicates_and_then_the_least_missed():
    losses = torch.tensor([[1.0, 1.01, 50, 90], [1.02, 1, 50, 90], [80, 80, 1, 90], [80, 80, 4, 1]])
    assert anchors.shortlist(losses, 4).tolist() == [1, 2, 3]
    assert anchors.shortlist(losses, 2).tolist() == [1, 2]
    assert anchors.worst_explained(losses[:, :3], 2).tolist() == [3]


@pytest.mark.parametrize("rows", [5, 60])
def test_the_tournament_matches_a_loop(rows):
    block, candidates = ragged_block([rows] * 30, 3), randn(5, 3, seed=4)
    parts, expected = clipping.part_count(rows), []
    for x, y in batches_of(block):
        remaining = list(range(5))
        while len(remaining) > 1:
            w, other = candidates[remaining[0]], candidates[remaining[1]]
            terms = (x @ w - y) * (x @ (w - other))
            a = statistics.median(float(terms[j::parts].mean()) for j in range(parts))
            remaining.pop(0 if a > (w - other).square().sum() / 4 else 1)
        expected += remaining
    assert (
        selection.tournament(
            block, candidates, torch.cdist(candidates, candidates) ** 2, SQUARES
        ).tolist()
        == expected
    )


def test_selection_finds_the_good_candidate():
    truth, groups = randn(8, 20), torch.arange(400) % 8
    block, candidates = mixed_block(truth, groups, 64, seed=1), truth + 0.05 * randn(8, 20, seed=3)
    gaps = torch.cdist(candidates, candidates) ** 2
    assert torch.equal(selection.tournament(block, candidates, gaps, SQUARES), groups)
    assert torch.equal(selection.least_loss(block, candidates, SQUARES), groups)
