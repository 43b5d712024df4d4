"""The methods that fedmix is compared with. Each is told the number of groups, and sees all rows.

They are written for the synthetic scenarios, whose batches come in two sizes, without intercepts.
"""

from dataclasses import dataclass

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from fedmix.apps.scenarios import Sample

STEPS = 100  # as many exchanges as fedmix may use
RESTARTS = 4

Chunk = tuple[Tensor, Tensor]  # x (B, n, d) and y (B, n)


@dataclass(frozen=True)
class Listing:
    weights: Tensor  # (K, d)
    variances: Tensor  # (K,)
    shares: Tensor  # (K,)
    exchanges: int


def chunks(sample: Sample) -> list[Chunk]:
    """Batches of one size, a few thousand rows at a time. The sample is sorted by size."""
    sizes, counts = sample.clients.bincount().unique_consecutive(return_counts=True)
    rows = (sizes * counts).tolist()
    result: list[Chunk] = []
    for size, x, y in zip(sizes.tolist(), sample.x.split(rows), sample.y.split(rows), strict=True):
        batches = 4096 // size
        result += zip(
            x.unflatten(0, (-1, size)).split(batches), y.view(-1, size).split(batches), strict=True
        )
    return result


def pooled(sample: Sample, groups: int, seed: int) -> Listing:
    """Least squares on all rows: the model that FedAvg converges to."""
    return Listing(_least_squares(sample.x, sample.y)[None], torch.ones(1), torch.ones(1), 1)


def soft_em(sample: Sample, groups: int, seed: int) -> Listing:
    """Gaussian EM over whole batches, with a noise and a share for each group."""
    data, inverse = chunks(sample), _inverse_moment(sample)
    weights = _random_start(sample, groups, seed)
    variances, shares = sample.y.var().expand(groups), torch.full((groups,), 1 / groups)
    last = -torch.inf
    for step in range(1, STEPS + 1):  # noqa: B007
        gradient, totals, objective = torch.zeros_like(weights), torch.zeros(3, groups), 0.0
        for x, y in data:
            residuals = y[..., None] - x @ weights.T
            squares = residuals.square().sum(1)
            joint = shares.log() - (y.shape[1] * variances.log() + squares / variances) / 2
            evidence = joint.logsumexp(1, keepdim=True)
            posterior = (joint - evidence).clamp(min=-40).exp()
            gradient += (posterior[:, None] * residuals).flatten(0, 1).T @ x.flatten(0, 1)
            totals += torch.stack([posterior, y.shape[1] * posterior, posterior * squares]).sum(1)
            objective += float(evidence.sum())
        clients, rows, squared = totals
        weights = weights + gradient @ inverse / (rows[:, None] + x.shape[2])
        variances, shares = (squared + variances) / (rows + 1), (clients + 1) / (clients + 1).sum()
        if abs(objective - last) < 1:
            break
        last = objective
    return Listing(weights, variances, shares, step)


def ifca(sample: Sample, groups: int, seed: int) -> Listing:
    """IFCA (Ghosh et al. 2020): each batch joins its best model. Restarts run side by side.

    Its gradients are preconditioned and averaged within clusters, so there is no rate to tune.
    """
    data, inverse = chunks(sample), _inverse_moment(sample)
    weights = _random_start(sample, RESTARTS * groups, seed)
    last = torch.full((RESTARTS,), torch.inf)
    for step in range(1, STEPS + 1):  # noqa: B007
        gradient, totals = torch.zeros_like(weights), torch.zeros(3, len(weights))
        for x, y in data:
            residuals = y[..., None] - x @ weights.T
            squares = residuals.square().sum(1)
            by_restart = squares.view(-1, RESTARTS, groups)
            joined = (by_restart == by_restart.amin(2, keepdim=True)).float().flatten(1)
            gradient += (joined[:, None] * residuals).flatten(0, 1).T @ x.flatten(0, 1)
            totals += torch.stack([joined, y.shape[1] * joined, joined * squares]).sum(1)
        clients, rows, squared = totals
        weights = weights + gradient @ inverse / (rows[:, None] + x.shape[2])
        losses = squared.view(RESTARTS, groups).sum(1)
        if ((last - losses).abs() < 1e-4 * losses).all():
            break
        last = losses
    best = slice(groups * int(losses.argmin()), groups * (int(losses.argmin()) + 1))
    return Listing(weights[best], (squared[best] + 1) / (rows[best] + 1), clients[best] + 1, step)


def kong(sample: Sample, groups: int, seed: int) -> Listing:
    """Kong et al. 2020: a subspace, clusters of the medium batches, then classification."""
    data = chunks(sample)
    longest = data[-1][1].shape[1]
    matrix = torch.zeros(2 * sample.x.shape[1:])
    for x, y in data:
        first, second = ((y[..., None] * x)[:, half::2].mean(1) for half in (0, 1))
        matrix += first.T @ second
    basis = torch.linalg.eigh(matrix + matrix.T).eigenvectors[:, -groups:]

    x, y = (
        torch.cat(side) for side in zip(*(c for c in data if c[1].shape[1] == longest), strict=True)
    )
    # One block of the median of means, over all distinct pairs of rows: the least noisy choice.
    terms = y[..., None] * (x @ basis)
    means = terms.mean(1)
    norms = (terms.sum(1).square().sum(1) - terms.square().sum((1, 2))) / (longest * (longest - 1))
    distances = (norms[:, None] + norms - 2 * means @ means.T).double()
    condensed = squareform((distances - distances.min()).numpy(), checks=False)
    labels = (
        torch.from_numpy(fcluster(linkage(condensed, "average"), groups, "maxclust")).long() - 1
    )
    clusters = [labels == label for label in labels.unique()]
    rough = torch.stack(
        [basis @ _least_squares((x[c] @ basis).flatten(0, 1), y[c].flatten()) for c in clusters]
    )
    noise = (
        torch.stack(
            [(y[c] - x[c] @ w).square().mean() for c, w in zip(clusters, rough, strict=True)]
        )
        + 1e-6
    )

    losses = [
        (y[..., None] - x @ rough.T).square().sum(1) / noise + y.shape[1] * noise.log()
        for x, y in data
    ]
    assigned = torch.cat(losses).argmin(1)[sample.clients]
    members = [(sample.x[assigned == k], sample.y[assigned == k]) for k in assigned.unique()]
    weights = torch.stack([_least_squares(x, y) for x, y in members])
    variances = [
        (y - x @ w).square().mean() + 1e-3 for (x, y), w in zip(members, weights, strict=True)
    ]
    return Listing(
        weights, torch.stack(variances), torch.tensor([float(len(y)) for _, y in members]), 4
    )


def _least_squares(x: Tensor, y: Tensor) -> Tensor:
    return torch.linalg.solve(x.T @ x + 1e-2 * torch.eye(x.shape[1]), x.T @ y)


def _inverse_moment(sample: Sample) -> Tensor:
    return torch.linalg.inv(sample.x.T @ sample.x / len(sample.x))


def _random_start(sample: Sample, count: int, seed: int) -> Tensor:
    noise = torch.randn(count, sample.x.shape[1], generator=torch.Generator().manual_seed(seed))
    return 0.3 * noise * (sample.y.var() / sample.x[:4096].square().sum(1).mean()).sqrt()
