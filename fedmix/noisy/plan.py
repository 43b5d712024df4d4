"""The state of a private fit, and the order of its stages.

survey → count → (labels) → scale → describe → refine → (search) → (compare) → polish → (rates)
→ select
"""

from dataclasses import dataclass, field, replace
from typing import Any

from fedmix.errors import require
from fedmix.noisy import climbing, describe, outline
from fedmix.noisy.choice import Choosing
from fedmix.noisy.climbing import Climbing, Finishing, Searching
from fedmix.noisy.counting import Counting, counted
from fedmix.noisy.deliver import NoisyDelivering, remarks_on, shrunk, with_line
from fedmix.noisy.describe import Decorrelating
from fedmix.noisy.labels import Labelling, agreed
from fedmix.noisy.node import NoisyRequest
from fedmix.noisy.noise import Released
from fedmix.noisy.outline import Outlining, Texts
from fedmix.noisy.question import NoisyKnown, NoisyStage
from fedmix.noisy.rates import RATE_STEPS, Events, Levelling
from fedmix.noisy.scaling import Scaling
from fedmix.protocol.question import ATTEMPTS
from fedmix.stages.contender import POOLED
from fedmix.stages.plan import OTHER_COLUMNS, State

SCALING_ROUNDS = 4
SIMPLE_OF_LEFT, POLISH_OF_LEFT = 4, 4  # they take at most one in so many of the exchanges left


@dataclass(frozen=True)
class NoisyState(State):
    known: NoisyKnown
    stage: NoisyStage = field(default_factory=Outlining)
    events: Events = field(default_factory=Events)

    def request(self, resuming: bool) -> NoisyRequest:  # type: ignore[override]
        known, stage = self.known, Outlining() if resuming else self.stage
        cost = min(stage.cost(known), known.unspent / ATTEMPTS)  # so that it can be asked again
        question: Any = stage.ask(known)
        setting = known.settings.seed, known.target, known.encoding, known.whitening
        return NoisyRequest(question, known.budget, cost, known.spent + cost, *setting)

    def charged(self, request: Any) -> "NoisyState":
        spent = self.known.spent + request.cost
        require(spent <= self.known.budget.capacity, "repeats have used up the privacy budget")
        return replace(self, known=replace(self.known, spent=spent))

    def check_resumed(self, answer: Texts) -> None:  # type: ignore[override]
        now = outline.column_names(outline.read(answer.texts)[0])
        saved = [name for name, _ in self.known.columns]
        require(sorted(now) == sorted(saved) or not saved, OTHER_COLUMNS)

    def moved_on(self) -> "NoisyState":
        if isinstance(self.stage, NoisyDelivering) or not self.stage.done:
            return self
        state = self
        if isinstance(self.stage, Scaling):
            known = describe.scaled(self.known, self.stage)
            state = replace(self, known=known, events=describe.events_of(known, self.stage))
        known, stage = _next(state)
        return replace(state, known=known, stage=stage).moved_on()


def _next(state: NoisyState) -> tuple[NoisyKnown, NoisyStage]:
    known, stage, left = state.known, state.stage, max(state.left, 1)
    events, rate_steps = state.events, RATE_STEPS * bool(state.events.rare.any())
    match stage:
        case Outlining(outlines=tuple(outlines)):
            outline.read(outlines)  # tables that differ are refused before anything is spent
            return known, Counting(outlines)
        case Counting(counts=Released() as counts):
            return counted(known, counts), Labelling.start(stage.outlines, known)
        case Labelling():
            known = agreed(known, stage)
            return known, describe.first_scaling(known, SCALING_ROUNDS)
        case Scaling():
            if describe.NO_SCALE in known.remarks:
                return known, NoisyDelivering.start(climbing.one_group(POOLED, known), known)
            return known, Decorrelating() if known.frame.width > 1 else _simple(known, left, events)
        case Decorrelating(squares=Released() as squares):
            whitening, hidden = describe.decorrelated(known.frame, squares)
            known = replace(known, whitening=whitening)
            again = hidden and stage.passes > 1
            return known, Decorrelating(stage.passes - 1) if again else _simple(known, left, events)
        case Searching():
            return known.remarked(*stage.remarks(known)), Choosing(stage.entrants(known))
        case Choosing():
            steps = min(climbing.POLISH_STEPS, max(left - rate_steps, 1))
            part = climbing.POLISH_PART * (1 - events.reserve(known))
            return known, Finishing(stage.entrants, steps, part)
        case Finishing(climbers=(winner,)):
            steps = min(rate_steps, state.left)
            return known.remarked(*remarks_on(winner)), Levelling(shrunk(winner), events, steps)
        case Levelling():
            return known.remarked(*stage.remarks(known)), NoisyDelivering.start(
                stage.mixture, known
            )
    assert isinstance(stage, Climbing)
    reserved = 1 + rate_steps + min(climbing.POLISH_STEPS, left // POLISH_OF_LEFT)
    known, free = with_line(known, stage.climbers[0]), 1 - events.reserve(known)
    return known, Searching.start(stage.climbers, known, max(left - reserved, 1), free)


def _simple(known: NoisyKnown, left: int, events: Events) -> Climbing:
    steps = min(climbing.SIMPLE_STEPS, 1 + left // SIMPLE_OF_LEFT)
    return climbing.simple_models(known, steps, events.least_bound(known))
