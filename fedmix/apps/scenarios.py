"""Synthetic populations with known groups: the paper's four experiments, and four harder ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedmix.errors import FedmixError

SCENARIOS = ("separated", "covariances", "close", "many", "heavy", "outsiders", "faint", "scarce")


@dataclass(frozen=True)
class Sample:
    x: Tensor  # (n, d)
    y: Tensor  # (n,)
    clients: Tensor  # (n,) numbered from 0
    groups: Tensor  # (clients,) the truth, for scoring only


@dataclass(frozen=True)
class Population:
    weights: Tensor  # (k, d)
    shares: Tensor  # (k,)
    roots: Tensor | None  # (k, d, d) square roots of the input covariances
    wanted: int  # the first `wanted` groups are the ones to recover
    linear: int  # groups from this one on follow no linear model
    heavy: bool

    def draw(self, sizes: Tensor, seed: int, *, wanted_only: bool = False) -> Sample:
        """One client for each size."""
        rng = np.random.default_rng([seed, 1])
        shares = self.shares[: self.wanted if wanted_only else None].double().numpy()
        groups = torch.from_numpy(rng.choice(len(shares), len(sizes), p=shares / shares.sum()))
        clients = torch.arange(len(sizes)).repeat_interleave(sizes)
        x, y = torch.empty(len(clients), self.weights.shape[1]), torch.empty(len(clients))
        row_groups = groups[clients]
        for group in range(len(shares)):
            rows = (row_groups == group).nonzero()[:, 0]
            x[rows], y[rows] = self._rows(group, len(rows), rng)
        return Sample(x, y, clients, groups)

    def _rows(self, group: int, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        x = torch.from_numpy(rng.standard_normal((count, self.weights.shape[1]), np.float32))
        noise = rng.standard_t(3, count) / 3**0.5 if self.heavy else rng.standard_normal(count)
        if self.heavy:
            x *= torch.from_numpy(np.sqrt(3 / rng.chisquare(5, (count, 1)))).float()
        if self.roots is not None:
            x = x @ self.roots[group]
        signal = x @ self.weights[group]
        if group >= self.linear:
            signal = signal.abs() * torch.from_numpy(rng.lognormal(size=count))
        return x, (signal + torch.from_numpy(noise)).float()


def population(name: str, seed: int, *, d: int = 100, groups: int = 16) -> Population:
    """The groups of a named scenario. benchmarks/README.md describes each."""
    if name not in SCENARIOS:
        raise FedmixError(f"unknown scenario {name!r}; choose from {', '.join(SCENARIOS)}")
    rng = np.random.default_rng([seed, 0])
    shares = np.array([1 / 16] * 4 + [1 / 128] * 96 if name == "many" else [1 / groups] * groups)
    k = len(shares)
    weights = rng.standard_normal((k, d)) / (d**0.5 if name == "faint" else 1)
    if name == "close":
        weights = rng.uniform(9, 11, (k, d)) * np.where(np.arange(k) % 2, -1, 1)[:, None]
    roots = None
    if name in ("covariances", "many", "heavy", "outsiders"):
        rotations = np.linalg.qr(rng.standard_normal((k, d, d)))[0]
        roots = torch.from_numpy(np.sqrt(rng.uniform(1, 4, (k, d, 1))) * rotations).float()
    linear = k // 2 if name == "outsiders" else k
    return Population(
        weights=torch.from_numpy(weights).float(),
        shares=torch.from_numpy(shares),
        roots=roots,
        wanted=4 if name == "many" else linear,
        linear=linear,
        heavy=name == "heavy",
    )


def batch_sizes(
    name: str, *, small: int | None = None, medium: int = 256, medium_rows: int | None = None
) -> Tensor:
    """A scenario's batch sizes: many of two rows, and a few of medium size."""
    usual_small, usual_rows = (12_800, 32) if name == "scarce" else (204_800, 16)
    counts = torch.tensor([usual_small if small is None else small, medium])
    return torch.tensor([2, medium_rows or usual_rows]).repeat_interleave(counts)
