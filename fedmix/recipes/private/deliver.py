"""The last exchange of a private fit: the model goes to the nodes, and noisy metrics come back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.mixture.client_posterior import ClientPosterior, some_group_fits
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import Standing
from fedmix.core.policy import PRIORS
from fedmix.core.robust.components import catch_all, outlier_components
from fedmix.federation.context import FitContext
from fedmix.federation.dp.clipping import clipped, summed
from fedmix.federation.dp.ledger import TOO_SMALL
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import expect_mixtures
from fedmix.federation.state import LastStage
from fedmix.federation.view import NodeView
from fedmix.recipes.common.compared import typical_loss
from fedmix.recipes.private.steps import NoisyEM

LOSS_REACH = 10.0  # the most that a client's mean loss counts for, over the typical one
NOISY = 0.05  # of the dispersion: so much squared error in the weights earns a note


@dataclass(frozen=True)
class AskMetrics(NoisyQuestion):
    fitted: Fitted
    mixture: Mixture  # its groups and its catch-all component, whitened
    reach: float
    kind: Literal["metrics"] = "metrics"
    for_all = True

    @property
    def delivery(self) -> tuple[Fitted, tuple[Standing, ...]]:
        return self.fitted, ()

    def check(self, width: int) -> None:
        expect_mixtures([self.mixture], width)

    def shares(self) -> Sequence[float]:
        return 1.0, 4.0, 1.0

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        """Of clients, of their mean losses, and of those whom no group fits."""
        return summed(self._summed, view, self.mixture)

    def _summed(self, block: Block) -> tuple[Tensor, ...]:
        posterior = ClientPosterior.of(block, self.mixture)
        losses = block.weighed(self.mixture.family.loss(block.y, posterior.predict(block).means))
        unfit = ~some_group_fits(posterior.probabilities[:, :-1])
        means = losses.sum(1) / block.lengths[:, None]
        return means.new_tensor(len(block)), clipped(means, self.reach).sum[0], unfit.double().sum()


@dataclass(frozen=True)
class NoisyDelivering(LastStage):
    groups: Mixture | None = None  # whitened

    @staticmethod
    def start(mixture: Mixture, line: "Line | None", context: FitContext) -> "NoisyDelivering":
        frame = context.frame
        outliers = outlier_components(mixture, frame, context.rows)
        newcomer = line.weights if line and line.is_apart(mixture.mean) else mixture.mean
        fitted = Fitted.of(mixture, newcomer, outliers, frame, context.settings.groups, None)
        return NoisyDelivering(fitted, (), converged=True, groups=mixture[~outliers].normalised())

    def cost(self, context: FitContext) -> float:
        return context.ledger.price(1 / math.sqrt(context.ledger.budget.capacity), most=1)

    def ask(self, context: FitContext) -> AskMetrics:
        assert self.groups is not None
        mixture = Mixture.join([self.groups, catch_all(self.groups)])
        return AskMetrics(self.fitted, mixture, LOSS_REACH * typical_loss(self.groups, context))

    def advance(self, answer: Any, context: FitContext) -> "NoisyDelivering":
        clients, losses, unfit = (float(one.at_least(0)) for one in answer.estimates)
        frame, clients = context.frame, max(clients, 1)
        unit = self.ask(context).reach * frame.scale**2 * frame.response.row_weight
        totals = clients, context.rows, context.rows * unit * losses / clients, min(unfit, clients)
        return replace(self, totals=torch.tensor(totals, dtype=torch.float64))


def shrunk(fit: NoisyEM, context: FitContext) -> Mixture:
    """Towards its start, by the part of the slopes' move that is noise (James and Stein)."""
    mixture, moves = fit.mixture, fit.mixture.weights - context.frame.start
    slopes, errors = (values * ~mixture.intercepts for values in (moves, fit.errors))
    noise = (errors.sum(1) / slopes.square().sum(1)).nan_to_num().clamp(max=1)
    return replace(mixture, weights=mixture.weights - noise[:, None] * slopes)


def remarks_on(fit: NoisyEM) -> list[str]:
    mixture = fit.mixture
    spread = mixture.dispersions + fit.variances.sum(1)
    noisy = mixture.shares @ (fit.errors.sum(1) / spread) > NOISY
    return [f"{TOO_SMALL} to set the coefficients well; they hold much noise"] * bool(noisy)


@dataclass(frozen=True)
class Line:
    """The pooled model suits newcomers best where a row's place says something of its client."""

    weights: Tensor  # (p,)
    error: float  # squared, from the noise and from chance

    @staticmethod
    def of(simplest: NoisyEM, context: FitContext) -> "Line | None":
        mixture = simplest.mixture
        if mixture.rank or context.wide or not mixture.family.linear:
            return None
        by_chance = mixture.width * mixture.dispersions / context.population.clients
        return Line(mixture.weights[0], float(simplest.errors.sum() + by_chance))

    def is_apart(self, weights: Tensor) -> bool:
        gap = float((self.weights - weights).square().sum())
        return gap > PRIORS.line_beyond_chance * self.error
