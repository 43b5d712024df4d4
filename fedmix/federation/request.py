"""A question with all that is needed to answer it, so that a node may join at any exchange."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import torch

from fedmix.core.families.target_types import FamilyName
from fedmix.core.features.curves import Curves
from fedmix.core.features.shocks import Shocks
from fedmix.core.features.whitening import Whitening
from fedmix.errors import FedmixError, require
from fedmix.federation.context import FitContext
from fedmix.federation.dp.budget import Budget
from fedmix.federation.dp.noise import Noise
from fedmix.federation.dp.ranges import check_ranges
from fedmix.federation.question import ATTEMPTS, Question, Stage
from fedmix.federation.settings import check_budget
from fedmix.federation.view import NodeView
from fedmix.schema import Encoding, Target

Q = TypeVar("Q", bound=Question[Any])

LARGEST_NOISY = 2.0**60  # no count of clients, and no noise, comes near this
LEAST_COST = 1e-30  # whose noise stays under that


@dataclass(frozen=True)
class Charge:
    """What a private question costs."""

    budget: Budget  # of the whole run
    cost: float
    spent: float  # by the run, with this question


@dataclass(frozen=True)
class Request(Generic[Q]):
    question: Q
    seed: int = 0  # it orders rows and splits clients, and has no part in masks or noise
    family: FamilyName | None = None  # as the user gave it
    target: Target | None = None  # once it is agreed
    encoding: Encoding | None = None
    whitening: Whitening | None = None
    curves: Curves | None = None
    without_copies: bool = False
    largest: float = 0.0  # no sound sum over whitened rows comes near this
    charge: Charge | None = None
    rounded: bool = False  # whether its matrices and its answer's travel in float32, as a head does
    shocks: Shocks | None = None

    def __post_init__(self) -> None:
        charge, frame = self.charge, self.whitening
        require(self.question.private == bool(charge), "only a private question has a cost")
        if charge is None:
            return
        check_budget(charge.budget.epsilon, charge.budget.delta)
        check_ranges(self)
        sound = charge.cost == 0 if self.question.free else charge.cost >= LEAST_COST
        require(sound, "its cost is absurd")
        affordable = charge.cost <= charge.spent <= charge.budget.capacity
        require(affordable, "its cost is beyond its budget")
        flat = frame is None or frame.centre.dim() == frame.explained.dim() == 1
        require(flat, "an array has the wrong shape or type")  # or it would fail only on a row

    @staticmethod
    def of(stage: Stage[Any], context: FitContext) -> "Request[Any]":
        question, charge = stage.ask(context), None
        largest = context.largest_sum if context.whitening else 0
        if (ledger := context.spending) is not None:
            cost = min(stage.cost(context), ledger.unspent / ATTEMPTS)  # so it can be asked again
            charge, largest = Charge(ledger.budget, cost, ledger.spent + cost), LARGEST_NOISY
        return Request(
            question,
            context.settings.seed,
            context.settings.family,
            stage.target(context),
            context.encoding,
            context.whitening,
            None if question.delivery else context.curves,  # a finished model has its own
            context.copies > 0,
            largest,
            charge,
            context.settings.head is not None and not (question.for_all or question.private),
            None if question.delivery else context.shocks,
        )

    @property
    def frame(self) -> Whitening:
        if self.whitening is None:
            raise FedmixError("the question lacks the whitening")
        return self.whitening

    @torch.inference_mode()
    def blank(self) -> Any:
        """The answer of a node without batches."""
        view = NodeView.empty(self.question.columns, self.whitening.width if self.whitening else 1)
        noise = Noise(1.0, (self.charge.budget,)) if self.charge else None
        return self.question.answer(replace(view, noise=noise))
