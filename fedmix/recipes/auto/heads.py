"""The models of a wide fit, in which clients differ by a prior over the whole head."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from fedmix.core.mixture.em import EMState
from fedmix.core.mixture.head_prior import SLOPES
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.tuning import first_prior
from fedmix.core.policy import HEADS, SAMPLING
from fedmix.federation.context import FitContext
from fedmix.recipes.auto import starts
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.common.compared import (
    GIVEN,
    GROUPS,
    HEAD,
    MIXED_GROUPS,
    POOLED,
    ComparedModel,
    equal_groups,
)

FEW_CLIENTS = (
    "only {} clients have two rows or more, which is too few to learn how far to personalise a "
    "head; it may do harm"
)
CUT_SHORT = (
    "the exchanges ran out before the fit had learned how far to personalise; raise max_exchanges"
)


def personal_head(context: FitContext, weights: Tensor | None = None) -> ComparedModel:
    mixture = replace(_one_group(context, weights), prior=first_prior(context.frame))
    return ComparedModel.enter(HEAD, mixture, "zero", context)


def first_models(context: FitContext) -> Comparison:
    if context.at_least(2) and context.settings.deviation is not False:
        return Comparison((personal_head(context),))
    return Comparison((ComparedModel.enter(POOLED, _one_group(context), "zero", context),))


def doubts(settled: Comparison, context: FitContext) -> list[str]:
    """Why the scales of the prior may be off."""
    heads, clients = [one for one in settled.models if one.name == HEAD], context.at_least(2)
    if heads and clients < HEADS.fewest:
        return [FEW_CLIENTS.format(clients)]
    enough = SAMPLING.tunings if context.turns > 1 else math.inf
    return [CUT_SHORT] * any(one.tuning and one.tunings < enough for one in heads)


def rivals(settled: Comparison, context: FitContext) -> Comparison:
    """At rest: the model without its prior, with the weights of the given head, and as it is."""
    if not settled.models:
        return settled
    fitted, simpler = replace(settled.models[0], resting=True), []

    def changed(name: str, **changes: Any) -> ComparedModel:
        fits = (EMState.start(replace(fit.predictive, **changes)) for fit in fitted.fits)
        return replace(fitted, name=name, fits=tuple(fits), converged=name == GIVEN)

    if fitted.name == HEAD and not context.settings.deviation:
        simpler.append(changed(POOLED, prior=None))
    if context.settings.head is not None:
        simpler.append(changed(GIVEN, weights=context.frame.start[None]))
    return replace(settled, models=(*simpler, fitted))


def first_list(settled: Comparison, context: FitContext) -> Mixture:
    """The prior keeps levels and label shares, and leaves the slopes to the groups.

    Candidates start without slopes: a client's gradient then shows its classes' mean features,
    where at a trained head it would show only the few rows that the head gets wrong.
    """
    frame, plain = context.frame, starts.fresh(context, None)
    plain = replace(plain, weights=plain.weights - frame.start + frame.levels)
    if context.settings.start is not None:
        earlier = starts.earlier(context)
        plain = Mixture.join([earlier, plain[len(earlier) :]]).normalised()
    if not settled.models or (prior := settled.models[0].mixture.prior) is None:
        return plain
    factors = prior.scales.new_ones(3)
    factors[SLOPES] = 0
    return replace(plain, prior=prior.scaled(factors), family_name=frame.response.family_name)


def after_search(plain: Mixture, context: FitContext) -> list[ComparedModel]:
    """The list, unless it has shrunk to one group. Its clients' slopes may vary again."""
    if len(plain) == 1:
        return []
    if plain.prior is None:
        return [ComparedModel.enter(GROUPS, plain, "zero", context)]
    scales = plain.prior.scales.clone()
    scales[SLOPES] = first_prior(context.frame).scales[SLOPES]
    mixed = replace(plain, prior=replace(plain.prior, scales=scales))
    return [ComparedModel.enter(MIXED_GROUPS, mixed, "zero", context)]


def _one_group(context: FitContext, weights: Tensor | None = None) -> Mixture:
    plain = equal_groups((context.frame.start if weights is None else weights)[None], context)
    return replace(plain, family_name=context.frame.response.family_name)
