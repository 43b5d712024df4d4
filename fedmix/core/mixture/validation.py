"""The one way to compare models: their losses on the unseen rows of held-out clients."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NotRequired  # pydantic refuses typing's before Python 3.12

import torch
from torch import Tensor
from typing_extensions import TypedDict

from fedmix.core.block import Block
from fedmix.core.mixture.choice import Leads
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.drift import in_order
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import CHOICE
from fedmix.core.robust.sums import SIEVE, Sieve
from fedmix.core.stacked import SQUARES

CEILING = 10  # on one client's error, in times the pooled model's on all clients


class Standing(TypedDict):
    """How a model fared. One that failed numerically has no figures."""

    model: str
    groups: int | None
    mse: float | None
    se: float | None  # of its difference from the chosen model
    chosen: bool
    likelihood: NotRequired[float]  # of one group: its logarithm for each row, less the best's
    beaten_by: NotRequired[int]  # if it is out, the position of a model that is clearly better
    beaten_se: NotRequired[float]  # of that difference


@dataclass(frozen=True)
class Scores:
    """Sums over held-out clients, for M models. Errors are in units of the cap on one client's."""

    errors: Tensor  # (M,)
    products: Tensor = field(metadata={SQUARES: True})  # (M, M) of each client's errors
    likelihoods: Tensor  # (M,) logarithms, of all a client's rows; for one group, if asked for
    clients: Tensor  # ()
    rows: Tensor  # ()
    weighed_rows: Tensor  # () that the errors count for

    @staticmethod
    def of(
        block: Block,
        models: Sequence[Mixture],
        total: float,
        cap: float,
        sieve: Sieve = SIEVE,
        clock: Tensor | None = None,
        likelihoods: bool = True,
        turns: int = CHOICE.turns,
    ) -> "Scores":
        """`total` is the pooled model's error on all clients.

        A client whose error under some model is above the `cap` weighs so much less under all.
        """
        block = scored_batches(sieve.scored_rows(block, models, total))
        errors, rows = weighed_errors(block, models, total, cap, clock, turns)
        evidence = errors.new_zeros(len(models))
        for at, model in enumerate(models if likelihoods else ()):
            if len(model) == 1:  # errors alone choose among groups
                evidence[at] = Explanation.of(block, model).joint.sum()
        return Scores(
            errors.sum(0),
            errors.T @ errors,
            evidence.nan_to_num(-torch.inf),
            errors.new_tensor(len(block)),
            block.lengths.sum().double(),
            rows.sum(),
        )

    @property
    def leads(self) -> Leads:
        """Clients, not rows, are the independent units."""
        gains, own = self.errors[:, None] - self.errors, self.products.diagonal()
        squares = own[:, None] + own - 2 * self.products
        variances = (squares - gains.square() / self.clients.clamp(min=1)).clamp(min=0)
        return Leads(gains, variances.sqrt(), self.errors, CHOICE.decisive)

    @property
    def moments(self) -> Tensor:
        """(1 + M, 1 + M) the sum of v·vᵀ, where v is 1 and then a client's errors."""
        first = torch.cat([self.clients[None], self.errors])
        return torch.cat([first[None], torch.column_stack([self.errors, self.products])])

    @property
    def by_model(self) -> Tensor:
        """(2, M) how large its sums are."""
        return torch.stack([self.errors, self.products.diagonal().clamp(min=0).sqrt()])

    def times(self, factors: Tensor) -> "Scores":
        """With each model's errors multiplied by one of the (M,) factors."""
        products = self.products * factors.outer(factors)
        return replace(self, errors=self.errors * factors, products=products)


def scored_batches(block: Block) -> Block:
    return block.take(block.lengths >= 2).shuffled(0)


def weighed_errors(
    block: Block,
    models: Sequence[Mixture],
    total: float,
    cap: float,
    clock: Tensor | None = None,
    turns: int = CHOICE.turns,
) -> tuple[Tensor, Tensor]:
    """(B, M) each client's errors in units of the `cap`, and the (B,) rows that they count for."""
    rows, ceiling = block.lengths.clamp(max=CHOICE.scored).double(), CEILING * total
    errors = (
        unseen_errors(block, models, turns) if clock is None else later_errors(block, models, clock)
    )
    errors = (rows[:, None] * errors).nan_to_num(ceiling).clamp(max=ceiling)
    largest = errors.amax(1).clamp(min=cap)
    return errors / largest[:, None], rows * cap / largest


def unseen_errors(block: Block, models: Sequence[Mixture], turns: int = CHOICE.turns) -> Tensor:
    """(B, M) mean losses on the rows that a client has not revealed, over so many `turns`."""
    order = block.drawn(turns * CHOICE.revealed)
    everyone = torch.arange(len(block)).repeat(turns)
    turn = torch.arange(turns).repeat_interleave(len(block))[:, None]
    drawn = block.lengths.clamp(max=order.shape[1])[everyone, None]
    counts = ((drawn + 1) // 2).clamp(max=CHOICE.revealed)
    ranks = torch.arange(order.shape[1])[: CHOICE.revealed]
    index = order[everyone].gather(1, (ranks + turn * (drawn // turns).clamp(min=1)) % drawn)
    hidden = block.trials[everyone].scatter_add(1, index, -(ranks < counts).long())
    hidden = hidden.view(turns, *block.y.shape)
    repeated = block.single_trials().batches(everyone)
    history = repeated.pick_rows(index, counts[:, 0])
    errors = []
    for model in models:
        means = ClientPosterior.of(history, model).predict(repeated).means
        losses = repeated.weighed(model.family.loss(repeated.y, means)).view(hidden.shape)
        errors.append((losses * hidden).sum((0, 2)) / hidden.sum((0, 2)))
    return torch.stack(errors, 1)


def later_errors(block: Block, models: Sequence[Mixture], clock: Tensor) -> Tensor:
    """(B, M) mean losses on the rows that follow a client's earlier ones, from several origins."""
    times, order = in_order(block, clock)
    origins, length = torch.tensor(CHOICE.origins), min(block.y.shape[1], CHOICE.scored)
    everyone = torch.arange(len(block)).repeat(len(origins))
    times, order, sizes = times[everyone], order[everyone], block.sizes[everyone, None]
    cuts = (origins.repeat_interleave(len(block))[:, None] * sizes).round().long()
    cuts = cuts.minimum(sizes - 1).clamp(min=1)
    # Rows at the time of the last one revealed are no forecasts, but do if there are no others.
    firsts = (times <= times.gather(1, cuts - 1) + CHOICE.same_time).sum(1, keepdim=True)
    firsts = firsts.where(firsts < sizes, cuts.minimum(sizes - 1))
    repeated = block.batches(everyone)

    def rows_from(starts: Tensor, ends: Tensor, most: int) -> Block:
        index = order.gather(1, (starts + torch.arange(most)).minimum(sizes - 1))
        return repeated.pick_rows(index, (ends - starts).clamp(max=most)[:, 0])

    history = rows_from((cuts - length).clamp(min=0), cuts, length)
    asked, errors = rows_from(firsts, sizes, CHOICE.ahead), []
    for model in models:
        means = ClientPosterior.of(history, model).predict(asked).means
        losses = asked.weighed(model.family.loss(asked.y, means)).sum((1, 2)) / asked.lengths
        errors.append(losses.view(len(origins), len(block)).mean(0))
    return torch.stack(errors, 1)
