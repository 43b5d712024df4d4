"""Cross-validation: models are fitted side by side, and scored on held-out clients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import Scores
from fedmix.core.policy import CHOICE
from fedmix.federation.context import FitContext
from fedmix.recipes.common.compared import (
    GROUPS,
    HEAD,
    MIXED_GROUPS,
    POOLED,
    SLOPES,
    ComparedModel,
    error_cap,
    total_loss,
)
from fedmix.recipes.common.em_questions import AskScores, AskStep, StepAnswer


@dataclass(frozen=True)
class Comparison:
    models: tuple[ComparedModel, ...] = ()
    failed: tuple[str, ...] = ()  # the names of those that failed numerically

    @property
    def resting(self) -> bool:
        return all(one.resting for one in self.models)

    def joined(self, models: Sequence[ComparedModel], context: FitContext) -> "Comparison":
        """With those that `deviation` allows. Random effects need some client with two rows."""
        deviation = context.settings.deviation if context.at_least(2) else False
        if deviation is not None:
            allowed = (*SLOPES, MIXED_GROUPS, HEAD) if deviation else (POOLED, GROUPS)
            models = [one for one in models if one.name in allowed]
        ordered = sorted((*self.models, *models), key=lambda one: one.name == GROUPS)
        return Comparison(tuple(ordered), self.failed)

    def ask_steps(self, context: FitContext) -> tuple[AskStep, ...]:
        return tuple(one.ask(context.compared, context) for one in self.models if not one.resting)

    def ask_scores(self, context: FitContext, rough: bool) -> AskScores:
        """`rough` scores will do if a further round can settle a close choice."""
        folds = range(min(one.folds for one in self.models))
        models = [[one.fits[fold].predictive for one in self.models] for fold in folds]
        return replace(ask_scores(models, context, rough), likelihoods=True)

    def stepped(
        self, answers: Sequence[StepAnswer], rate: float, context: FitContext
    ) -> "Comparison":
        pending, models, failed = iter(answers), [], list(self.failed)
        for one in self.models:
            try:
                models.append(one if one.resting else one.advance(next(pending), rate, context))
            except ArithmeticError:
                failed.append(one.name)
        return Comparison(tuple(models), tuple(failed))

    def scored(self, scores: Scores) -> "Comparison":
        """Those that have lost take no more steps."""
        rivals = zip(self.models, scores.leads.beaten_by(CHOICE.lost), strict=True)
        models = (one if rival is None else replace(one, resting=True) for one, rival in rivals)
        return replace(self, models=tuple(models))


def ask_scores(
    models: Sequence[Sequence[Mixture]], context: FitContext, rough: bool = True
) -> AskScores:
    """Of models by fold."""
    cap, clock = error_cap(models[0], context), context.drift.clock if context.drift else None
    many = context.at_least(CHOICE.turns) >= CHOICE.many_for_turns
    turns = CHOICE.fewer_turns if many and rough else CHOICE.turns
    by_fold = tuple(map(tuple, models))
    return AskScores(by_fold, context.compared, total_loss(context), cap, clock, turns=turns)
