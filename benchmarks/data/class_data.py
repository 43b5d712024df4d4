"""Clients in hidden groups whose targets are classes: simulated ones, and rotated digits."""

from dataclasses import dataclass

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor

ROTATIONS = 4
DIGIT_ROWS = 10  # that a client trains on or reveals; a new client is scored on as many again
DEALS = 5  # times that the new images are dealt to new clients, to steady the accuracy


@dataclass(frozen=True)
class Clients:
    x: Tensor  # (clients, rows, d)
    y: Tensor  # (clients, rows) labels from 0
    groups: Tensor  # (clients,)

    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """x, y and clients, as `fit` and `posterior` take them."""
        clients = torch.arange(len(self.y)).repeat_interleave(self.y.shape[1])
        return self.x.flatten(0, 1), self.y.flatten(), clients

    def cut(self, revealed: int) -> tuple["Clients", "Clients"]:
        """Each client's first rows, and its others."""
        first, others = slice(revealed), slice(revealed, None)
        return tuple(Clients(self.x[:, s], self.y[:, s], self.groups) for s in (first, others))


@dataclass(frozen=True)
class LogisticGroups:
    """Equal groups, each a multinomial logistic regression on x from N(0, I)."""

    weights: Tensor  # (groups, d, classes)

    @staticmethod
    def of(groups: int, d: int, classes: int, norm: float, seed: int) -> "LogisticGroups":
        """The log odds of any two classes have a standard deviation of about `norm`."""
        noise = torch.randn(groups, d, classes, generator=torch.Generator().manual_seed(seed))
        return LogisticGroups(noise * norm / (2 * d) ** 0.5)

    def draw(self, clients: int, rows: int, seed: int) -> Clients:
        generator = torch.Generator().manual_seed(1_000_000 + seed)  # apart from the weights' seed
        groups = torch.randint(len(self.weights), (clients,), generator=generator)
        x = torch.randn(clients, rows, self.weights.shape[1], generator=generator)
        chances = (x @ self.weights[groups]).softmax(2).flatten(0, 1)
        y = torch.multinomial(chances, 1, generator=generator).view(clients, rows)
        return Clients(x, y, groups)

    def oracle(self, history: Clients, x: Tensor) -> Tensor:
        """(clients · rows, classes) probabilities, over the posterior of the true groups."""
        shown = torch.einsum("bnd,kdc->bnkc", history.x, self.weights).log_softmax(3)
        posterior = shown.take_along_dim(history.y[..., None, None], 3).sum((1, 3)).softmax(1)
        chances = torch.einsum("bnd,kdc->bnkc", x, self.weights).softmax(3)
        return torch.einsum("bk,bnkc->bnc", posterior, chances).flatten(0, 1)


def rotated_digits(seed: int) -> tuple[Clients, Clients]:
    """Training clients and new ones, whose groups see scikit-learn's digits at different turns.

    A quarter of the images are kept for the new clients, so that none is on both sides, even
    turned. The digits are by Alpaydin and Kaynak, from the UCI repository, under CC BY 4.0.
    """
    digits, rng = load_digits(), np.random.default_rng(seed)
    images, labels = torch.tensor(digits.images / 16).float(), torch.tensor(digits.target)

    def deal(pool: np.ndarray, rows: int, times: int) -> Clients:
        hands = len(pool) // rows
        turns = list(range(ROTATIONS)) * times
        picks = [rng.permutation(pool)[: hands * rows].reshape(hands, rows) for _ in turns]
        x = [images[pick].rot90(turn, (2, 3)) for pick, turn in zip(picks, turns, strict=True)]
        groups = torch.tensor(turns).repeat_interleave(hands)
        return Clients(torch.cat(x).flatten(2), labels[np.concatenate(picks)], groups)

    new, old = np.split(rng.permutation(len(labels)), [len(labels) // 4])
    return deal(old, DIGIT_ROWS, 1), deal(new, 2 * DIGIT_ROWS, DEALS)


def six_groups(seed: int) -> tuple[LogisticGroups, Clients]:
    """Yes or no, with d = 25 and w from N(0, I), as in the scenarios: 30,000 clients of 4 rows."""
    truth = LogisticGroups.of(groups=6, d=25, classes=2, norm=5, seed=seed)
    return truth, truth.draw(30_000, 4, seed)


def wide_head(
    seed: int, d: int = 512, clients: int = 5000, classes: int = 10
) -> tuple[LogisticGroups, Clients]:
    """Four groups' heads, and clients of 10 rows."""
    truth = LogisticGroups.of(groups=4, d=d, classes=classes, norm=5, seed=seed)
    return truth, truth.draw(clients, 10, seed)
