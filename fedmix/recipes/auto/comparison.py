"""Cross-validation: models are fitted side by side, and scored on held-out clients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import Scores, Standing
from fedmix.core.policy import CHOICE
from fedmix.federation.context import FitContext
from fedmix.recipes.auto.policy import MODELS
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
    scores: Scores | None = None  # of the last exchange
    cap: float = 1.0  # their unit
    reserve: tuple[ComparedModel, ...] = ()  # those that are `waiting`

    @property
    def resting(self) -> bool:
        return all(one.resting for one in self.models)

    def joined(self, models: Sequence[ComparedModel], context: FitContext) -> "Comparison":
        """With those that `deviation` allows. Random effects need some client with two rows."""
        deviation = context.settings.deviation if context.at_least(2) else False
        if deviation is not None:
            allowed = (*SLOPES, MIXED_GROUPS, HEAD) if deviation else (POOLED, GROUPS)
            models = [one for one in models if one.name in allowed]
        active, reserve = ([one for one in models if one.waiting == own] for own in (False, True))
        return replace(self, models=(*self.models, *active), reserve=(*self.reserve, *reserve))

    def widened(self) -> "Comparison":
        """With the reserve, which the last scores do not cover."""
        if not self.reserve:
            return self
        ordered = sorted((*self.models, *self.reserve), key=lambda one: one.name == GROUPS)
        return Comparison(tuple(ordered), self.failed)

    @property
    def promises_groups(self) -> bool:
        """By the last scores. Without them, or without a model of one group, groups may yet win."""
        lone = [at for at, one in enumerate(self.models) if len(one.mixture) == 1]
        if self.scores is None or not lone:
            return True
        leads = self.scores.leads
        best = min(lone, key=lambda at: float(leads.errors[at]))
        return leads.beaten_by()[best] is not None

    def climbs(self, before: "Comparison") -> bool:
        """Whether the last step has still taken some model of groups a long way."""
        pairs = zip(self.models, before.models, strict=False)
        return any(
            (new.objective or 0) - (old.objective or 0) > MODELS.climbing
            for new, old in pairs
            if new.name == old.name == MIXED_GROUPS
        )

    def ask_steps(self, context: FitContext) -> tuple[AskStep, ...]:
        return tuple(one.ask(context.compared, context) for one in self.models if not one.resting)

    def ask_scores(self, context: FitContext) -> AskScores:
        folds = range(min(one.folds for one in self.models))
        return ask_scores([[one.fits[f].predictive for one in self.models] for f in folds], context)

    def advance(
        self, answers: Sequence[StepAnswer], scores: Scores | None, rate: float, context: FitContext
    ) -> "Comparison":
        pending, models, failed = iter(answers), [], []
        rivals = scores.leads.beaten_by(CHOICE.lost) if scores else None
        for position, one in enumerate(self.models):
            try:
                one = one if one.resting else one.advance(next(pending), rate, context)
            except ArithmeticError:
                failed.append(position)
                continue
            lost = rivals is not None and rivals[position] is not None
            models.append(replace(one, resting=one.resting or lost))
        names = (self.models[position].name for position in failed)
        first_fold = [one.fits[0].predictive for one in self.models]
        cap = error_cap(first_fold, context) if scores else self.cap
        scores = scores and scores.without(failed)
        return Comparison(tuple(models), (*self.failed, *names), scores, cap, self.reserve)

    def choice(self, list_leads: bool, by_error: bool = False) -> int | None:
        """The winner's position, if there are scores.

        Of the models that no other clearly beats, it has the fewest groups. Of several with one
        group, it is the likeliest. A list that leads comes before all. A head's likelihood is too
        rough for that, so it comes after the others. With `by_error`, errors break the tie.
        """
        if self.scores is None or not self.models:
            return None
        leads, likelihoods = self.scores.leads, self.scores.likelihoods.tolist()
        rivals = zip(self.models, leads.beaten_by(), strict=True)
        # A likelihood takes uneven noise for random slopes, so errors must show a gain first.
        alike = any(one.name == POOLED and rival is None for one, rival in rivals)

        def rank(position: int) -> tuple[float, ...]:
            name, groups = self.models[position].name, len(self.models[position].mixture)
            richness = {HEAD: 2, GROUPS: 3, MIXED_GROUPS: 4}.get(
                name, int(alike and name in SLOPES)
            )
            error = float(leads.errors[position])
            tie = (0, error) if by_error else (richness, -likelihoods[position])
            return not (list_leads and name == GROUPS), groups, *tie

        return leads.first_unbeaten(sorted(range(len(self.models)), key=rank))

    def standings(self, chosen: int, context: FitContext) -> tuple[Standing, ...]:
        """In the units of the target. There are no figures if no client could be scored."""
        scores = self.scores
        assert scores is not None
        leads, scored = scores.leads, []
        unit = self.cap * context.frame.scale**2 / scores.weighed_rows
        errors, doubts = (unit * scores.errors).tolist(), (unit * leads.standard_errors).tolist()
        likelihoods = ((scores.likelihoods - scores.likelihoods[chosen]) / scores.rows).tolist()
        for at, rival in enumerate(leads.beaten_by()) if scores.rows else ():
            standing = Standing(
                model=self.models[at].name,
                groups=len(self.models[at].mixture),
                mse=errors[at],
                se=doubts[at][chosen],
                chosen=at == chosen,
                likelihood=likelihoods[at],
            )
            if rival is not None:
                standing |= {"beaten_by": rival, "beaten_se": doubts[at][rival]}
            scored.append(standing)
        failed = (
            Standing(model=n, groups=None, mse=None, se=None, chosen=False) for n in self.failed
        )
        return *scored, *failed


def ask_scores(models: Sequence[Sequence[Mixture]], context: FitContext) -> AskScores:
    """Of models by fold."""
    cap, clock = error_cap(models[0], context), context.drift.clock if context.drift else None
    return AskScores(tuple(map(tuple, models)), context.compared, total_loss(context), cap, clock)
