"""Cross-validation: models are fitted side by side, and scored on held-out clients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import CEILING, Scores, Standing
from fedmix.federation.context import FitContext
from fedmix.recipes.common.compared import GROUPS, MIXED_GROUPS, POOLED, SLOPES, ComparedModel
from fedmix.recipes.common.em_questions import AskScores, AskStep, StepAnswer

LOST = 3.0  # standard errors behind the leader, at which a model takes no more steps


@dataclass(frozen=True)
class Comparison:
    models: tuple[ComparedModel, ...] = ()
    failed: tuple[str, ...] = ()  # the names of those that failed numerically
    scores: Scores | None = None  # of the last exchange

    @property
    def resting(self) -> bool:
        return all(one.resting for one in self.models)

    def joined(self, models: Sequence[ComparedModel], context: FitContext) -> "Comparison":
        """With those that `deviation` allows. Random effects need some client with two rows."""
        deviation = context.settings.deviation if context.at_least(2) else False
        if deviation is not None:
            allowed = (*SLOPES, MIXED_GROUPS) if deviation else (POOLED, GROUPS)
            models = [one for one in models if one.name in allowed]
        return replace(self, models=(*self.models, *models))

    def ask_steps(self, context: FitContext) -> tuple[AskStep, ...]:
        return tuple(one.ask(context.compared) for one in self.models if not one.resting)

    def ask_scores(self, context: FitContext) -> AskScores:
        folds = range(context.folds)
        return ask_scores([[one.fits[f].predictive for one in self.models] for f in folds], context)

    def advance(
        self, answers: Sequence[StepAnswer], scores: Scores | None, rate: float, context: FitContext
    ) -> "Comparison":
        pending, models, failed = iter(answers), [], []
        fair = scores and self.discounted(scores, context)
        for position, one in enumerate(self.models):
            try:
                one = one if one.resting else one.advance(next(pending), rate, context)
            except ArithmeticError:
                failed.append(position)
                continue
            lost = fair is not None and fair.beaten(position, LOST)
            models.append(replace(one, resting=one.resting or lost))
        names = (self.models[position].name for position in failed)
        return Comparison(tuple(models), (*self.failed, *names), scores and scores.without(failed))

    def discounted(self, scores: Scores, context: FitContext) -> Scores:
        optimism = scores.errors.new_tensor([one.optimism(context.rows) for one in self.models])
        return scores.scaled(1 + optimism)

    def standings(self, chosen: int, context: FitContext) -> tuple[Standing, ...]:
        """In the units of the target. There are no figures if no client could be scored."""
        assert self.scores is not None
        unit = CEILING * _total_loss(context) * context.frame.scale**2 / self.scores.rows
        errors, behind = unit * self.scores.errors, unit * self.scores.standard_errors[chosen]
        scored = (
            Standing(model=one.name, groups=len(one.mixture), mse=mse, se=se, chosen=at == chosen)
            for at, (one, mse, se) in enumerate(
                zip(self.models, errors.tolist(), behind.tolist(), strict=True)
            )
            if self.scores.rows
        )
        failed = (
            Standing(model=n, groups=None, mse=None, se=None, chosen=False) for n in self.failed
        )
        return *scored, *failed


def ask_scores(models: Sequence[Sequence[Mixture]], context: FitContext) -> AskScores:
    """Of models by fold."""
    return AskScores(tuple(map(tuple, models)), context.compared, _total_loss(context))


def _total_loss(context: FitContext) -> float:
    return (context.rows + context.copies) * context.frame.response.loss
