"""The models of a wide fit, in which clients differ by a prior over the whole head."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from fedmix.core.mixture.em import EMState
from fedmix.core.mixture.head_prior import SLOPES
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.tuning import first_prior
from fedmix.federation.context import FitContext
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


def personal_head(context: FitContext, weights: Tensor | None = None) -> ComparedModel:
    mixture = replace(_one_group(context, weights), prior=first_prior(context.frame))
    return ComparedModel.enter(HEAD, mixture, "zero", context)


def first_models(context: FitContext) -> Comparison:
    if context.at_least(2) and context.settings.deviation is not False:
        return Comparison((personal_head(context),))
    return Comparison((ComparedModel.enter(POOLED, _one_group(context), "zero", context),))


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


def around(plain: Mixture, settled: Comparison, context: FitContext) -> Mixture:
    """A list to search from. The prior keeps levels and label shares, and leaves it the slopes."""
    if not settled.models:
        return plain
    fitted = settled.models[-1].fits[0].reached  # which has not seen the clients who will judge
    if context.settings.start is None:
        plain = replace(plain, weights=plain.weights - context.frame.start + fitted.weights)
    if fitted.prior is None:
        return plain
    factors = fitted.prior.scales.new_ones(3)
    factors[SLOPES] = 0
    return replace(plain, prior=fitted.prior.scaled(factors), family_name=fitted.family_name)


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
