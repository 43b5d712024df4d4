"""Which model wins. From the simplest up, each must beat the holder on held-out clients."""

import math

from fedmix.core.mixture.validation import Scores
from fedmix.federation.context import FitContext
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.auto.models import WIDEST_EFFECTS
from fedmix.recipes.common.compared import (
    CORRELATED,
    GROUPS,
    INTERCEPT,
    MIXED_GROUPS,
    POOLED,
    SLOPES,
    UNCORRELATED,
    ComparedModel,
)

SIMPLEST_FIRST = POOLED, INTERCEPT, UNCORRELATED, CORRELATED, GROUPS, MIXED_GROUPS
# In standard errors. The strict margin is for models that were shaped on the held-out clients too,
# and for errors that hang on a few far rows, whose standard error cannot be trusted.
LENIENT, TIE, USUAL, STRICT = -2.0, 0.0, 1.0, 2.5
PER_DOUBLING, FEW_GROUPS = 0.5, 8  # a longer list has learned more from the held-out clients
WORTHWHILE = 0.003  # the least gain, as a part of the holder's error
LIKELIER = 2.0  # log-likelihood for each random effect, beyond what chance gives
HEAVY_COLUMNS = 20.0  # the kurtosis from which a client's next row may lie far from those it showed
HEAVY_TARGET = 9.0  # and from which a Gaussian likelihood takes a few odd rows for random slopes


def choose(comparison: Comparison, list_leads: bool, context: FitContext) -> int | None:
    """The winner's position, if there are scores. A list that leads is the first holder."""
    models, scores = comparison.models, comparison.scores
    if scores is None or not models:
        return None
    scores = comparison.discounted(scores, context)

    def complexity(position: int) -> tuple[bool, int, int]:
        one = models[position]
        follows = not (list_leads and one.name == GROUPS)
        return follows, len(one.mixture), SIMPLEST_FIRST.index(one.name)

    holder, *challengers = sorted(range(len(models)), key=complexity)
    for challenger in challengers:
        margin = _margin(models[holder], models[challenger], scores, context)
        holder = challenger if beats(challenger, holder, margin, scores) else holder
    return holder


def beats(challenger: int, holder: int, margin: float, scores: Scores) -> bool:
    needed = (
        margin * scores.standard_errors[holder, challenger] + WORTHWHILE * scores.errors[holder]
    )
    return bool(scores.gains[holder, challenger] > needed)


def _margin(
    holder: ComparedModel, challenger: ComparedModel, scores: Scores, context: FitContext
) -> float:
    """Held-out errors are noisy, so a model needs less where the likelihood speaks for it too."""
    groups = len(challenger.mixture)
    shaped = STRICT + PER_DOUBLING * max(0, math.log2(groups / FEW_GROUPS))
    adds_only_groups = challenger.name == MIXED_GROUPS and holder.name in (*SLOPES, MIXED_GROUPS)
    if context.curves is not None and adds_only_groups:
        # Curves are asked for to get the least error, not the shortest list. So a list pays only
        # for what it has learned beyond the holder.
        shaped = USUAL + PER_DOUBLING * math.log2(groups / len(holder.mixture))
    if holder.name in (GROUPS, MIXED_GROUPS):
        return shaped if groups > len(holder.mixture) or challenger.name == GROUPS else USUAL
    if challenger.name == INTERCEPT:  # it cannot extrapolate, and holds the pooled model
        return LENIENT
    if challenger.name not in SLOPES:
        return shaped
    if holder.name in SLOPES:
        return TIE
    rows, mixture = context.rows * context.compared.length, challenger.mixture
    gain = rows * ((challenger.objective or 0) - (holder.objective or 0))
    likelier = gain > LIKELIER * mixture.rank
    columns, target = scores.kurtoses
    if not likelier or columns > HEAVY_COLUMNS or mixture.width > WIDEST_EFFECTS:
        return STRICT
    return USUAL if target > HEAVY_TARGET else TIE
