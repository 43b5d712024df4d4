"""The course of a private fit.

survey → count → (labels) → scale → describe → (head) → refine → (tune) → (search) → (compare)
→ polish → (rates) → select

If not even the target's scale shows, `select` follows `scale`, with a constant.
"""

from dataclasses import dataclass, field, replace

from fedmix.core.policy import HEADS
from fedmix.federation.context import FitContext
from fedmix.federation.dp.noise import Released
from fedmix.federation.secure_sum.forms import Texts
from fedmix.federation.state import Recipe, State
from fedmix.recipes.common.compared import POOLED
from fedmix.recipes.private import describe, em_stages, heads, outline
from fedmix.recipes.private.choice import Choosing
from fedmix.recipes.private.counting import Counting, counted
from fedmix.recipes.private.deliver import Line, NoisyDelivering, remarks_on, shrunk
from fedmix.recipes.private.describe import Decorrelating
from fedmix.recipes.private.em_stages import Finishing, Searching, Stepping
from fedmix.recipes.private.labels import Labelling, agreed
from fedmix.recipes.private.outline import Outlining
from fedmix.recipes.private.policy import NOISY_STEPS, SPENDING
from fedmix.recipes.private.rates import RATE_STEPS, Events, Levelling
from fedmix.recipes.private.scaling import Scaling


@dataclass(frozen=True)
class Private(Recipe):
    events: Events = field(default_factory=Events)
    line: Line | None = None

    def survey(self, context: FitContext) -> Outlining:
        return Outlining()

    def has_columns(self, surveyed: Texts, context: FitContext) -> bool:
        now = outline.column_names(outline.read(surveyed.texts)[0])
        return sorted(now) == sorted(name for name, _ in context.columns) or not context.columns

    def after(self, state: State) -> State:
        context, stage, left = state.context, state.stage, max(state.left, 1)
        rate_steps = RATE_STEPS * bool(self.events.rare.any())
        match stage:
            case Outlining(outlines=tuple(outlines)):
                outline.read(outlines)  # tables that differ are refused before anything is spent
                return state.at(Counting(outlines))
            case Counting(counts=Released() as counts):
                return state.at(Labelling.start(stage.outlines, context), counted(context, counts))
            case Labelling():
                context = agreed(context, stage)
                return state.at(describe.first_scaling(context, NOISY_STEPS.scaling), context)
            case Scaling():
                context = describe.scaled(context, stage)
                events = describe.events_of(context, stage)
                state = state.noting(events=events)
                if not describe.shows_target(context, stage):
                    constant = em_stages.one_group(POOLED, context)
                    return state.at(NoisyDelivering.start(constant, None, context), context)
                alone = context.frame.width == 1
                return state.at(
                    _simple(context, left, events) if alone else Decorrelating(), context
                )
            case Decorrelating(squares=Released() as squares):
                faint = HEADS.faint * (context.settings.head is not None)
                whitening, hidden = describe.decorrelated(context.frame, squares, faint)
                context = replace(context, whitening=whitening)
                if hidden and stage.passes > 1:
                    return state.at(Decorrelating(stage.passes - 1), context)
                if context.settings.head is not None:
                    return state.at(heads.Tempering(), heads.with_head(context))
                return state.at(_simple(context, left, self.events), context)
            case heads.Tempering():
                context = stage.tempered(context)
                return state.at(_simple(context, left, self.events), context)
            case Stepping(name="refine"):
                steps = min(NOISY_STEPS.tuning, left // NOISY_STEPS.one_in)
                tuning = heads.Tuning.start(stage.fits, context, steps)
                return state.noting(line=Line.of(stage.fits[0], context)).at(tuning)
            case heads.Tuning():
                reserved = 1 + rate_steps + min(NOISY_STEPS.polish, left // NOISY_STEPS.one_in)
                free = 1 - self.events.reserve(context)
                searching = Searching.start(
                    stage.models(context), context, max(left - reserved, 1), free
                )
                return state.at(searching)
            case Searching():
                choosing = Choosing(stage.rivals(context))
                return state.at(choosing, context.remarked(*stage.remarks(context)))
            case Choosing():
                steps = min(NOISY_STEPS.polish, max(left - rate_steps, 1))
                part = SPENDING.polish_part * (1 - self.events.reserve(context))
                return state.at(Finishing(stage.fits, steps, part))
            case Finishing(fits=(winner,)):
                levelling = Levelling(
                    shrunk(winner, context), self.events, min(rate_steps, state.left)
                )
                return state.at(levelling, context.remarked(*remarks_on(winner)))
            case Levelling():
                last = NoisyDelivering.start(stage.mixture, self.line, context)
                return state.at(last, context.remarked(*stage.remarks(context)))
        raise AssertionError(f"no stage follows {stage.name}")


def _simple(context: FitContext, left: int, events: Events) -> Stepping:
    steps = min(NOISY_STEPS.simple, 1 + left // NOISY_STEPS.one_in)
    return em_stages.simple_models(context, steps, events.least_bound(context))
