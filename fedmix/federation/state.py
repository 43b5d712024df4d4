"""The server's whole state. A recipe says which stage follows which."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.validation import Standing
from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.federation.request import Request
from fedmix.federation.settings import GATE_EXCHANGES

OTHER_COLUMNS = "the checkpoint is from a run on other columns; restore them or remove it"


@dataclass(frozen=True)
class Recipe(ABC):
    """Its fields are what it has found in stages that are over."""

    standings: tuple[Standing, ...] | None = None  # once the models have been compared

    @abstractmethod
    def survey(self, context: FitContext) -> Stage[Any]:
        """The first stage. A run that resumes asks its question again."""

    @abstractmethod
    def has_columns(self, surveyed: Any, context: FitContext) -> bool:
        """Whether the answer to that question shows the columns of the saved run."""

    @abstractmethod
    def after(self, state: "State") -> "State":
        """The state at the start of the next stage."""


@dataclass(frozen=True)
class LastStage(Stage[Any]):
    """The model goes to the nodes, where each client selects for itself."""

    fitted: Fitted
    standings: tuple[Standing, ...]
    converged: bool
    totals: Tensor | None = None  # (4,) clients, rows, losses, and clients whom no group fits
    name = "select"

    @property
    def done(self) -> bool:
        return self.totals is not None

    @property
    def metrics(self) -> dict[str, int | float]:
        assert self.totals is not None
        clients, rows, losses, unfit = self.totals.tolist()
        loss_name = "training_mse" if self.fitted.mixture.family.linear else "training_loss"
        return {
            "clients": int(clients),
            "rows": int(rows),
            loss_name: losses / max(rows, 1),
            "unfit_clients": int(unfit),
        }


@dataclass(frozen=True)
class State:
    recipe: Recipe
    context: FitContext
    stage: Stage[Any]
    rounds: int = 0

    def request(self, resuming: bool = False) -> Request[Any]:
        stage = self.recipe.survey(self.context) if resuming else self.stage
        return Request.of(stage, self.context)

    def charged(self, request: Request[Any]) -> "State":
        """Once a request is about to be sent."""
        if request.charge is None:
            return self
        ledger = self.context.ledger.charged(request.charge.cost)
        return replace(self, context=replace(self.context, spending=ledger))

    @torch.inference_mode()  # autograd's bookkeeping takes a fifth of a small fit's time
    def advance(self, answer: Any) -> tuple["State", float | None]:
        """The next state, and the log-likelihood per row if the answer shows it."""
        stage = self.stage.advance(answer, self.context)
        if (objective := stage.objective) is not None:
            objective -= math.log(self.context.frame.scale)
        return replace(self, stage=stage, rounds=self.rounds + 1).moved_on(), objective

    def moved_on(self) -> "State":
        """At the first stage that has a question to ask."""
        # Repeated questions may have used up exchanges that a stage had counted on.
        overdue = self.left <= 0 and self.stage.interruptible
        stays = isinstance(self.stage, LastStage) or not (self.stage.done or overdue)
        return self if stays else self.recipe.after(self).moved_on()

    def at(self, stage: Stage[Any], context: FitContext | None = None) -> "State":
        return replace(self, stage=stage, context=context or self.context)

    def noting(self, **findings: Any) -> "State":
        return replace(self, recipe=replace(self.recipe, **findings))

    @property
    def finished(self) -> bool:
        return isinstance(self.stage, LastStage) and self.stage.done

    def sampled(self, turns: int, nodes: int) -> "State":
        return replace(self, context=replace(self.context, turns=turns, nodes=nodes))

    @property
    def left(self) -> int:
        """Steps that may be taken before the last exchange, and before the gates' own.

        Each is one exchange, unless nodes are sampled. The last one is then thorough.
        """
        spare = self._exchanges_left - self.context.longest_step
        return min(0, self._exchanges_left) if spare < 0 else spare // self.context.usual_step + 1

    @property
    def turns(self) -> int:
        """The exchanges of the next step."""
        longest, left = self.context.longest_step, self._exchanges_left
        # A stage that cannot be cut short must leave a thorough step to the next.
        thorough = self.stage.thorough and (self.stage.interruptible or left >= 2 * longest)
        return max(1, min(left, longest if thorough or self.left == 1 else self.context.usual_step))

    @property
    def _exchanges_left(self) -> int:
        reserved = GATE_EXCHANGES * bool(self.context.attributes)
        return self.context.settings.max_exchanges - self.rounds - 1 - reserved
