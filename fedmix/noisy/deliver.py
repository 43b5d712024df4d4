"""The last exchange of a private fit: the model goes to the nodes, and noisy metrics come back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.data.block import Block
from fedmix.errors import require
from fedmix.mixture.client_posterior import ClientPosterior, some_group_fits
from fedmix.mixture.fitted import Fitted
from fedmix.mixture.newcomer import BEYOND_CHANCE
from fedmix.mixture.outliers import catch_all, outlier_components
from fedmix.mixture.parameters import Mixture
from fedmix.noisy.choice import typical_loss
from fedmix.noisy.clipping import clipped, summed
from fedmix.noisy.question import TOO_SMALL, NoisyKnown, NoisyQuestion, NoisyStage
from fedmix.noisy.steps import Climber
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.stages.deliver import Delivering

LOSS_REACH = 10.0  # the most that a client's mean loss counts for, over the typical one
NOISY = 0.05  # of the dispersion: so much squared error in the weights earns a note


@dataclass(frozen=True)
class AskMetrics(NoisyQuestion):
    fitted: Fitted
    mixture: Mixture  # its groups and its catch-all component, whitened
    reach: float
    kind: Literal["metrics"] = "metrics"
    for_all = True

    def check(self, width: int) -> None:
        require(self.mixture.columns == width, "an array has the wrong shape")

    def shares(self) -> Sequence[float]:
        return 1.0, 4.0, 1.0

    def sums(self, holding: Holding) -> tuple[Tensor, ...]:
        """Of clients, of their mean losses, and of those whom no group fits."""
        return summed(self._summed, holding, self.mixture)

    def _summed(self, block: Block) -> tuple[Tensor, ...]:
        posterior = ClientPosterior.of(block, self.mixture)
        losses = block.weighed(self.mixture.family.loss(block.y, posterior.predict(block).means))
        unfit = ~some_group_fits(posterior.probabilities[:, :-1])
        means = losses.sum(1) / block.lengths[:, None]
        return means.new_tensor(len(block)), clipped(means, self.reach).sum[0], unfit.double().sum()


@dataclass(frozen=True)
class NoisyDelivering(Delivering, NoisyStage):
    groups: Mixture | None = None  # whitened

    @staticmethod
    def start(mixture: Mixture, known: NoisyKnown) -> "NoisyDelivering":
        frame = known.frame
        outliers = outlier_components(mixture, frame, known.rows)
        newcomer = mixture.mean
        if (
            known.line is not None
            and (known.line - newcomer).square().sum() > BEYOND_CHANCE * known.line_error
        ):
            newcomer = known.line
        fitted = Fitted.of(mixture, newcomer, outliers, frame, known.settings.groups, None)
        return NoisyDelivering(fitted, (), converged=True, groups=mixture[~outliers].normalised())

    def cost(self, known: NoisyKnown) -> float:
        return known.price(1 / math.sqrt(known.budget.capacity), most=1)

    def ask(self, known: Known) -> Any:
        assert self.groups is not None
        mixture = Mixture.join([self.groups, catch_all(self.groups)])
        return AskMetrics(self.fitted, mixture, LOSS_REACH * typical_loss(self.groups, known))

    def advance(self, answer: Any, known: Known) -> "NoisyDelivering":
        clients, losses, unfit = (float(one.at_least(0)) for one in answer.estimates)
        frame, clients = known.frame, max(clients, 1)
        unit = self.ask(known).reach * frame.scale**2 * frame.response.row_weight
        totals = clients, known.rows, known.rows * unit * losses / clients, min(unfit, clients)
        return replace(self, totals=torch.tensor(totals, dtype=torch.float64))


def shrunk(climber: Climber) -> Mixture:
    """With slopes shrunk by the part of them that is noise (James and Stein)."""
    mixture = climber.mixture
    slopes, errors = (values * ~mixture.intercepts for values in (mixture.weights, climber.errors))
    noise = (errors.sum(1) / slopes.square().sum(1)).nan_to_num().clamp(max=1)
    return replace(mixture, weights=mixture.weights - noise[:, None] * slopes)


def with_line(known: NoisyKnown, simplest: Climber) -> NoisyKnown:
    """The pooled model suits newcomers best where a row's place says something of its client."""
    mixture = simplest.mixture
    if mixture.rank or not mixture.family.linear:
        return known
    by_chance = mixture.width * mixture.dispersions / known.population.clients
    return replace(
        known, line=mixture.weights[0], line_error=float(simplest.errors.sum() + by_chance)
    )


def remarks_on(climber: Climber) -> list[str]:
    mixture = climber.mixture
    spread = mixture.dispersions + climber.variances.sum(1)
    noisy = mixture.shares @ (climber.errors.sum(1) / spread) > NOISY
    return [f"{TOO_SMALL} to set the coefficients well; they hold much noise"] * bool(noisy)
