"""The one way to compare models: their losses on the unseen rows of held-out clients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from typing_extensions import TypedDict  # pydantic refuses typing's before Python 3.12

from fedmix.core.block import Block
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.robust.sums import SIEVE, Sieve

REVEALED = 8  # a held-out client reveals half of its rows, up to so many
TURNS = 4  # different sets of revealed rows, over which its error is averaged
CEILING = 10  # on one client's error, in times the pooled model's on all clients
SCORED = 64  # rows that a client counts for at most, so that a giant does not decide alone


class Standing(TypedDict):
    """How a model fared. One that failed numerically has no figures."""

    model: str
    groups: int | None
    mse: float | None
    se: float | None  # of its difference from the chosen model
    chosen: bool


@dataclass(frozen=True)
class Scores:
    """Sums over held-out clients, for M models. A client's error is a part of its ceiling."""

    errors: Tensor  # (M,)
    products: Tensor  # (M, M) of each client's errors
    clients: Tensor  # ()
    rows: Tensor  # () that the errors count for
    powers: Tensor  # (3, p + 1) sums of the powers 0, 2 and 4 of (x, y) around its client's mean

    @staticmethod
    def of(block: Block, models: Sequence[Mixture], total: float, sieve: Sieve = SIEVE) -> "Scores":
        """`total` is the pooled model's error on all clients."""
        block, ceiling = sieve.scored_rows(block, models, total), CEILING * total
        block = block.take(block.lengths >= 2).shuffled(0)
        rows = block.lengths.clamp(max=SCORED)
        errors = (rows[:, None] * unseen_errors(block, models) / ceiling).nan_to_num(1).clamp(max=1)
        both = torch.cat([block.x, block.y[..., None]], 2)
        trials = block.trials[..., None]
        within = (
            both - (trials * both).sum(1, keepdim=True) / trials.sum(1, keepdim=True)
        ).square()
        powers = torch.stack([(trials * within**power).sum((0, 1)) for power in range(3)])
        clients = errors.new_tensor(len(block))
        return Scores(errors.sum(0), errors.T @ errors, clients, rows.sum().to(errors), powers)

    @property
    def kurtoses(self) -> tuple[float, float]:
        """Of the columns and of the target, within a client: 3 if Gaussian, more with far rows."""
        rows, second, fourth = self.powers
        moments, variances = rows * fourth, second.square()
        return float(moments[:-1].sum() / variances[:-1].sum()), float(moments[-1] / variances[-1])

    @property
    def gains(self) -> Tensor:
        """(M, M) by how much a column's model beats a row's."""
        return self.errors[:, None] - self.errors

    @property
    def standard_errors(self) -> Tensor:
        """(M, M) of the gains. Clients, not rows, are the independent units."""
        own = self.products.diagonal()
        squares = own[:, None] + own - 2 * self.products
        return (squares - self.gains.square() / self.clients.clamp(min=1)).clamp(min=0).sqrt()

    def beaten(self, model: int, margin: float) -> bool:
        """Whether another model is better by so many standard errors."""
        return bool((self.gains[model] > margin * self.standard_errors[model]).any())

    def scaled(self, factors: Tensor) -> "Scores":
        errors, products = self.errors * factors, self.products * factors.outer(factors)
        return replace(self, errors=errors, products=products)

    def without(self, models: list[int]) -> "Scores":
        kept = [model for model in range(len(self.errors)) if model not in models]
        return replace(self, errors=self.errors[kept], products=self.products[kept][:, kept])


def unseen_errors(block: Block, models: Sequence[Mixture]) -> Tensor:
    """(B, M) mean losses on the rows that a client has not revealed."""
    order = block.drawn(TURNS * REVEALED)
    everyone = torch.arange(len(block)).repeat(TURNS)
    turns = torch.arange(TURNS).repeat_interleave(len(block))[:, None]
    drawn = block.lengths.clamp(max=order.shape[1])[everyone, None]
    counts, ranks = ((drawn + 1) // 2).clamp(max=REVEALED), torch.arange(order.shape[1])[:REVEALED]
    index = order[everyone].gather(1, (ranks + turns * (drawn // TURNS).clamp(min=1)) % drawn)
    hidden = block.trials[everyone].scatter_add(1, index, -(ranks < counts).long())
    hidden = hidden.view(TURNS, *block.y.shape)
    repeated = block.single_trials().batches(everyone)
    history = repeated.pick_rows(index, counts[:, 0])
    errors = []
    for model in models:
        means = ClientPosterior.of(history, model).predict(repeated).means
        losses = repeated.weighed(model.family.loss(repeated.y, means)).view(hidden.shape)
        errors.append((losses * hidden).sum((0, 2)) / hidden.sum((0, 2)))
    return torch.stack(errors, 1)
