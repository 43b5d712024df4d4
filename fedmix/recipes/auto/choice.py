"""What follows from a comparison's scores: the winner, and whether it is too early to tell."""

import math
from collections.abc import Sequence

from fedmix.core.mixture.validation import Scores, Standing
from fedmix.federation.context import FitContext
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.auto.policy import MODELS
from fedmix.recipes.common.compared import (
    GROUPS,
    HEAD,
    INTERCEPT,
    MIXED_GROUPS,
    POOLED,
    SLOPES,
    ComparedModel,
    error_cap,
)

RICHNESS = {HEAD: 2, GROUPS: 3, MIXED_GROUPS: 4}  # after 0 for the simple models, and 1 for slopes


def winner(
    models: Sequence[ComparedModel], scores: Scores, list_leads: bool, by_error: bool = False
) -> int:
    """Its position.

    Of the models that no other clearly beats, it has the fewest groups. Of several with one
    group, it is the likeliest whose error shows a gain. A list that leads comes before all.
    A head's likelihood is too rough for that, so it comes after the other models of one group.
    With `by_error`, errors break the tie.
    """
    leads, likelihoods = scores.leads, scores.likelihoods.tolist()
    errors, rivals = leads.errors.tolist(), zip(models, leads.beaten_by(), strict=True)
    # A likelihood takes uneven noise for random slopes, so errors must show a gain first:
    # that clients differ at all, and that they differ by more than their levels.
    alike = any(one.name == POOLED and rival is None for one, rival in rivals)
    levels = (error for one, error in zip(models, errors, strict=True) if one.name == INTERCEPT)
    to_beat = 0 if alike else min(levels, default=math.inf)

    def rank(position: int) -> tuple[float, ...]:
        name, groups = models[position].name, len(models[position].mixture)
        richness = RICHNESS.get(name, int(name in SLOPES and errors[position] >= to_beat))
        tie = (0, errors[position]) if by_error else (richness, -likelihoods[position])
        return not (list_leads and name == GROUPS), groups, *tie

    return leads.first_unbeaten(sorted(range(len(models)), key=rank))


def is_open(
    models: Sequence[ComparedModel], scores: Scores, chosen: int, context: FitContext
) -> bool:
    """Whether more steps, or longer lists, might change the choice."""
    lone = [at for at, one in enumerate(models) if len(one.mixture) == 1]
    best = min(lone, key=lambda at: float(scores.errors[at]), default=None)
    if best is None or scores.leads.beaten_by()[best] is not None:
        return True
    notably = MODELS.climbing * context.rows * context.compared.length
    ahead = (one for one, gain in zip(models, scores.leads.gains[best], strict=True) if gain > 0)
    rising = any(one.name == MIXED_GROUPS and one.climbs(notably) for one in ahead)
    # Without curvatures, a fit is slow to forget a fold.
    return rising or any(one.tuning for one in models) or not models[chosen].constraints.exact


def may_remember(model: ComparedModel, context: FitContext) -> bool:
    """Whether its groups may still owe their scores to having been found on the scored clients."""
    few_clients = context.clients < MODELS.forgetful * model.mixture.weights.numel()
    return len(model.mixture) > 1 and few_clients and not (model.resting or context.blind)


def standings(
    comparison: Comparison, scores: Scores, chosen: int, context: FitContext
) -> tuple[Standing, ...]:
    """In the units of the target. There are no figures if no client could be scored."""
    models, leads, scored = comparison.models, scores.leads, []
    cap = error_cap([one.fits[0].predictive for one in models], context)
    unit = cap * context.frame.scale**2 / scores.weighed_rows
    errors, doubts = (unit * scores.errors).tolist(), (unit * leads.standard_errors).tolist()
    likelihoods = (scores.likelihoods / scores.rows).tolist()
    lone = {at: likelihoods[at] for at, one in enumerate(models) if len(one.mixture) == 1}
    for at, rival in enumerate(leads.beaten_by()) if scores.rows else ():
        standing = Standing(
            model=models[at].name,
            groups=len(models[at].mixture),
            mse=errors[at],
            se=doubts[at][chosen],
            chosen=at == chosen,
        )
        if at in lone:
            standing["likelihood"] = lone[at] - max(lone.values())
        if rival is not None:
            standing |= {"beaten_by": rival, "beaten_se": doubts[at][rival]}
        scored.append(standing)
    return *scored, *map(unscored, comparison.failed)


def unscored(name: str, chosen: bool = False) -> Standing:
    return Standing(model=name, groups=None, mse=None, se=None, chosen=chosen)
