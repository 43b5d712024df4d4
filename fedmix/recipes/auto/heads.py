"""The models of a wide fit, in which clients differ by a prior over the whole head."""

from dataclasses import replace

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
    """The pooled model is fitted whatever `deviation` says, as newcomers need it."""
    pooled = ComparedModel.enter(POOLED, _one_group(context), "zero", context)
    personal = context.at_least(2) and context.settings.deviation is not False
    return Comparison((pooled, personal_head(context)) if personal else (pooled,))


def rivals(settled: Comparison, context: FitContext) -> Comparison:
    """At rest, and with the given head, so that a move from it must pay on held-out clients."""
    models = [replace(one, resting=True) for one in settled.models]
    if context.settings.head is not None and models:
        given = EMState.start(replace(models[-1].mixture, weights=context.frame.start[None]))
        fits = (given,) * len(models[-1].fits)
        models.append(replace(models[-1], name=GIVEN, fits=fits, converged=True))
    barred = POOLED if context.settings.deviation and len(settled.models) > 1 else None
    return replace(settled, models=tuple(one for one in models if one.name != barred))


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


def newcomer(compared: Comparison) -> Tensor | None:
    """A personal head is fitted given a client's own effects, and is too sure without them."""
    pooled = (one for one in compared.models if one.name == POOLED)
    return next((one.mixture.weights[0] for one in pooled), None)


def _one_group(context: FitContext, weights: Tensor | None = None) -> Mixture:
    plain = equal_groups((context.frame.start if weights is None else weights)[None], context)
    return replace(plain, family_name=context.frame.response.family_name)
