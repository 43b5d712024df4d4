"""The server's whole state, and the order of the stages.

survey → describe → discover ┬ paper → calibrate ─────────────────────────────────────────┬→ select
                             └ auto → refine → screen → contest → score → temper → polish ┘
"""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from pydantic import Field
from torch import Tensor

from fedmix.core import holdout
from fedmix.core.background import vague
from fedmix.core.climb import MIN_VARIANCE, Climb
from fedmix.core.fitted import Fitted
from fedmix.core.mixture import Mixture
from fedmix.core.tempering import TEMPERS, Temper
from fedmix.core.whitening import Whitening
from fedmix.errors import require
from fedmix.stages import starts
from fedmix.stages.climbing import Climbing
from fedmix.stages.deliver import Delivering
from fedmix.stages.describe import Describing, Surveying, agree
from fedmix.stages.design import Design
from fedmix.stages.discover import Discovering
from fedmix.stages.protocol import Known
from fedmix.stages.refine import Refining
from fedmix.stages.score import Scoring
from fedmix.stages.screen import Screening

PAPER_STEPS = 24
AUTO_STEPS = 1
CALIBRATION_STEPS = 6
CONTEST_STEPS = 8
POLISH_STEPS = 40
CHOICE_STAGES = 4  # screen, contest, score and polish; temper is skipped if exchanges are short

AnyStage = Annotated[
    Surveying | Describing | Discovering | Refining | Screening | Climbing | Scoring | Delivering,
    Field(discriminator="name"),
]


@dataclass(frozen=True)
class State:
    known: Known
    stage: AnyStage = field(default_factory=Surveying)
    rounds: int = 0
    plain: Refining | None = None  # set aside while the rivals are tried
    polishing: Climbing | None = None  # set aside while the tempers are tried
    temper: Temper = field(default_factory=Temper)

    def advance(self, answer: Any) -> tuple["State", float | None]:
        """The next state, and the log-likelihood per row if the answer shows it."""
        state = replace(self, stage=self.stage.advance(answer, self.known), rounds=self.rounds + 1)
        objective = None
        if isinstance(state.stage, Refining | Climbing) and state.stage.objective is not None:
            objective = state.stage.objective - math.log(self.known.frame.scale)
        # Repeated questions may have used up exchanges that a stage had counted on.
        over = state.stage.done or (objective is not None and state.left <= 0)
        return _next(state) if over and not state.finished else state, objective

    @property
    def finished(self) -> bool:
        return isinstance(self.stage, Delivering) and self.stage.done

    @property
    def left(self) -> int:
        """Exchanges that may be spent before the last one."""
        return self.known.settings.max_exchanges - self.rounds - 1


def _next(state: State) -> State:
    stage, known, settings = state.stage, state.known, state.known.settings
    match stage:
        case Surveying(census=census) if census is not None:
            known, origin = agree(census, known)
            return replace(state, known=known, stage=Describing(origin))
        case Describing(moments=moments) if moments is not None:
            return _begin(state, Whitening.of(stage.origin, moments), moments)
        case Discovering() if settings.method == "paper":
            return _calibrate(state, stage)
        case Discovering():
            return _refine(state, starts.fresh(known, stage.descent))
        case Refining() if state.plain is None and _may_deviate(state):
            return replace(state, stage=Screening(stage.mixture), plain=stage)
        case Refining():
            return _deliver(state, stage.mixture, stage.converged)
        case Screening() if stage.settles_it(known) and not settings.deviation:
            return _keep_plain(state)
        case Screening():
            limit = min(CONTEST_STEPS, (state.left - 1) // 2)
            return replace(state, stage=stage.contest(known, limit))
        case Climbing(name="contest") if state.plain is not None:
            cap = holdout.error_cap(state.plain.mixture)
            return replace(state, stage=Scoring(stage.rivals, stage.directions, stage.folds, cap))
        case Scoring(name="temper", winner=int(winner)) if state.polishing is not None:
            return replace(state, stage=state.polishing, polishing=None, temper=TEMPERS[winner])
        case Scoring(winner=int(winner)) if stage.rivals[0][winner].deviates:
            return _polish(state, stage, stage.rivals[0][winner])
        case Scoring():
            return _keep_plain(state)
        case Climbing(name="polish"):
            tempered = state.temper.apply(
                stage.rivals[0][0], known.frame.columns @ stage.directions
            )
            return _deliver(state, tempered, stage.converged, stage.directions)
        case Climbing():
            return _deliver(state, stage.rivals[0][0], converged=True)
    raise AssertionError(f"no stage follows {stage.name}")


def _may_deviate(state: State) -> bool:
    allowed = state.known.settings.deviation is not False
    return allowed and state.known.at_least(2) > 0 and state.left >= CHOICE_STAGES


def _begin(state: State, whitening: Whitening, moments: Tensor) -> State:
    known = replace(state.known, whitening=whitening)
    require(
        known.rows > whitening.width, f"too few rows: {known.rows} rows fit these columns exactly"
    )
    if known.settings.start is None:
        return _discover(replace(state, known=known))
    return _refine(replace(state, known=known), starts.earlier(known, moments))


def _discover(state: State) -> State:
    known, settings = state.known, state.known.settings
    design, paper = Design.of(known), settings.method == "paper"
    if paper:
        require(
            not known.guarded, "method='paper' needs the filter test, which min-batches forbids"
        )
        require(
            design.filtering,
            f"too few clients: method='paper' needs 2 of {design.medium_rows} rows or more",
        )
    if not settings.discovery or known.at_least(2) == 0:
        return _refine(state, starts.fresh(known, None))
    # Beside the steps' two exchanges each, the scout takes up to four, and each later stage one.
    others = 4 + (1 if paper else 1 + CHOICE_STAGES)
    affordable = (state.left - others) // 2
    steps = settings.steps or min(PAPER_STEPS if paper else AUTO_STEPS, affordable)
    require(
        steps <= affordable,
        f"{steps} steps need max_exchanges of at least {2 * steps + others + 3}",
    )
    return replace(state, stage=Discovering.start(known, design, steps))


def _calibrate(state: State, stage: Discovering) -> State:
    """The paper's list has no shares or noise, and pairing rows cancels its intercepts."""
    weights = stage.descent.weights
    variances = stage.descent.clips.square().clamp(min=MIN_VARIANCE)
    intercepts = state.known.settings.symmetrise
    mixture = Mixture.plain(weights, variances + intercepts)
    limit = min(CALIBRATION_STEPS * (3 if intercepts else 1), state.left)
    nowhere = weights.new_zeros(weights.shape[1], 0)
    climbs, movable = ((Climb.start(mixture),),), (int(intercepts),)
    return replace(state, stage=Climbing("calibrate", climbs, nowhere, limit, movable=movable))


def _refine(state: State, mixture: Mixture) -> State:
    kept = max(state.left * 2 // 5, CHOICE_STAGES) if _may_deviate(state) else 0
    return replace(state, stage=Refining.start(mixture, state.known, state.left - kept))


def _polish(state: State, scoring: Scoring, winner: Mixture) -> State:
    polishing = Climbing("polish", ((Climb.start(winner),),), scoring.directions, POLISH_STEPS)
    if state.left <= CHOICE_STAGES:
        return replace(state, stage=polishing)
    return replace(state, stage=scoring.tempers(state.known), polishing=polishing)


def _keep_plain(state: State) -> State:
    """No rival did better, so the plain list may use the exchanges that were kept for them."""
    plain = state.plain
    assert plain is not None
    if plain.converged or state.left <= 0:
        return _deliver(state, plain.mixture, plain.converged)
    return replace(state, stage=replace(plain, limit=plain.steps + state.left))


def _deliver(
    state: State, mixture: Mixture, converged: bool, directions: Tensor | None = None
) -> State:
    known = state.known
    if directions is None:
        directions = mixture.weights.new_zeros(known.frame.width, 0)
    wide = vague(mixture.normalised(), known.frame, known.rows) & (known.settings.method == "auto")
    fitted = Fitted.of(mixture, wide, directions, known.frame, known.settings.groups)
    return replace(state, stage=Delivering(fitted, converged), plain=None)
