"""The models that are compared: simple ones, the list of groups, and groups with random effects."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from fedmix.core.mixture import merging
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import PRIORS, ROBUST
from fedmix.core.robust.components import outlier_components
from fedmix.federation.context import FitContext
from fedmix.recipes.auto.heads import personal_head
from fedmix.recipes.auto.policy import MODELS, SEARCH
from fedmix.recipes.auto.starts import leading_directions
from fedmix.recipes.common import compared as kinds
from fedmix.recipes.common.compared import ComparedModel

Models = list[ComparedModel]


def beside_search(context: FitContext) -> list[ComparedModel]:
    """Those that need no list."""
    simple = _without_slopes(context)
    if _has_head(context):
        simple.append(personal_head(context))
    if _early(context):
        simple += _with_slopes(
            _one_group(torch.eye(len(context.frame.start)).double(), context), context
        )
    # A few clients each sway a fit too much for it to forget them soon.
    forgets = (
        context.clients > MODELS.forgetful * len(context.frame.start)
        and not context.blind
        and context.turns == 1
    )
    return [one.unfolded() if forgets and one.constraints.exact else one for one in simple]


def after_search(
    plain: Mixture, leads: bool, lone: Mixture | None, context: FitContext
) -> tuple[Models, Models]:
    """The list and what can be made of it, and then those models that can wait.

    A list that `leads` and is distinct is just scored. `lone` is one group with random slopes.
    """
    outliers, most = outlier_components(plain, context.frame, context.rows), context.settings.groups
    groups, allowed = plain[~outliers], plain
    if most and len(groups) > most:  # or it might win by groups that it must then give up
        allowed = Mixture.join([merging.coarsenings(groups, groups)[most - 1][0], plain[outliers]])
    listed = ComparedModel.enter(kinds.GROUPS, allowed, "zero", context)
    # Groups that overlap may only tile a continuum, which random effects describe better.
    gaps = torch.cdist(groups.weights, groups.weights).fill_diagonal_(torch.inf)
    distinct = (
        len(groups) > 1 and (gaps.amin(1).square() / groups.dispersions).median() > MODELS.apart
    )
    if leads and distinct and allowed is plain and not context.settings.deviation:
        return [replace(listed, resting=True)], []
    mixed = _with_effects(plain, _differing(plain), context)
    slopes = [] if _early(context) else _with_slopes(mixed, context)
    if plain.family.outputs == 1 and plain.width > PRIORS.widest_effects and context.drift is None:
        slopes.append(personal_head(context, plain.mean))
    if not plain.family.linear:  # a label or a count says too little to set slopes within a group
        mixed = _with_effects(plain, _intercepts(context), context)
    elif lone is not None:
        mixed = _with_noise_of(lone, mixed)
    first, reserve = _mixed_groups(plain, mixed, context)
    return [*slopes, *first, listed], reserve


def continuum(plain: Mixture, context: FitContext) -> Mixture:
    """One group, whose clients vary around it as the groups do around their mean."""
    mixed = _with_effects(plain, _differing(plain), context)
    return _merged(mixed.narrowed(SEARCH.least_effects)).normalised()


def _differing(plain: Mixture) -> Tensor:
    """The directions in which the groups differ most."""
    offsets = plain.offsets.unflatten(1, (-1, plain.columns))
    covariance = torch.einsum("k,kmi,kmj->ij", plain.shares, offsets, offsets)
    return leading_directions(covariance, plain.family.outputs)


def _merged(mixed: Mixture) -> Mixture:
    return reduce(merging.merge, (mixed[[index]] for index in range(len(mixed))))


def around(earlier: Mixture, context: FitContext) -> list[ComparedModel]:
    """The simple models, and then an earlier mixed model, less its catch-all component."""
    groups = earlier[:-1].normalised()
    several = [ComparedModel.enter(kinds.MIXED_GROUPS, groups, "full", context)] * (len(groups) > 1)
    return [*_without_slopes(context), *_with_slopes(groups, context), *several]


def pooled_model(context: FitContext) -> Mixture:
    """The mixed model whose random intercept does not vary."""
    return _one_group(_intercepts(context), context, variance=0)


def _intercepts(context: FitContext) -> Tensor:
    frame = context.frame
    return torch.block_diag(*[torch.eye(frame.width, 1).double()] * frame.response.family.outputs)


def _has_head(context: FitContext) -> bool:
    return context.frame.response.family.outputs > 1 and context.drift is None


def _early(context: FitContext) -> bool:
    """Whether random slopes need no list for their directions, and are cheap beside its search."""
    narrow = len(context.frame.start) <= PRIORS.widest_effects
    return narrow and context.clients <= MODELS.few_clients


def _one_group(directions: Tensor, context: FitContext, variance: float = 1.0) -> Mixture:
    """Where the fit starts. Variances start high, since they are slow to grow."""
    one, factors = directions.new_ones(1), variance**0.5 * torch.eye(directions.shape[1]).double()
    start, target = context.frame.start[None], context.frame.response
    dispersion = target.family.first_dispersion * one
    return Mixture(start, dispersion, one, factors[None], directions, target.family_name)


def _without_slopes(context: FitContext) -> list[ComparedModel]:
    pooled = pooled_model(context)
    return [
        ComparedModel.enter(kinds.POOLED, pooled, "zero", context),
        ComparedModel.enter(
            kinds.INTERCEPT, _one_group(pooled.directions, context), "full", context
        ),
    ]


def _with_slopes(mixed: Mixture, context: FitContext) -> list[ComparedModel]:
    """From the components merged into one."""
    one = _merged(mixed)
    correlated = ComparedModel.enter(kinds.CORRELATED, one, "full", context)
    if _has_head(context):  # whose slopes are uncorrelated, and far cheaper
        return [correlated]
    apart = replace(one, factors=one.covariances.diagonal(dim1=1, dim2=2).sqrt().diag_embed())
    return [ComparedModel.enter(kinds.UNCORRELATED, apart, "diagonal", context), correlated]


def _with_effects(plain: Mixture, directions: Tensor, context: FitContext) -> Mixture:
    rank = directions.shape[1]
    spreads = (MODELS.first_effects * plain.dispersions / rank).sqrt()
    factors = spreads[:, None, None] * torch.eye(rank)
    name = context.frame.response.family_name
    return replace(plain, factors=factors, directions=directions, family_name=name)


def _with_noise_of(lone: Mixture, mixed: Mixture) -> Mixture:
    """A plain list takes its clients' effects for noise, and EM would be slow to part the two.

    So the groups start with the noise of one group with random slopes, and the rest is effects.
    """
    noise = (lone.dispersions / (mixed.shares @ mixed.dispersions)).clamp(max=1)
    turned = mixed.directions.T @ lone.directions @ lone.factors[0]
    shape = turned @ turned.T / turned.square().sum()
    effects = ((1 - noise) * mixed.dispersions)[:, None, None] * shape + noise * mixed.covariances
    factors = torch.linalg.cholesky(effects)
    return replace(mixed, dispersions=noise * mixed.dispersions, factors=factors)


def shows_groups(plain: Mixture) -> bool:
    """Whether a long list merges cheaply down to several groups, and no further."""
    return _is_clear(_jumps(merging.coarsenings(plain, plain))[1:-1])


def _jumps(levels: list[tuple[Mixture, float]]) -> Tensor:
    """By size, the cost of the next merger over that of the last. The whole list has no last."""
    costs = torch.tensor([cost for _, cost in levels] + [0.0])
    return costs[:-1] / (costs[1:] + MODELS.flat_cost / torch.arange(1, len(costs)))


def _is_clear(jumps: Tensor) -> bool:
    return bool((jumps > MODELS.clear_jump).any())


def _mixed_groups(plain: Mixture, mixed: Mixture, context: FitContext) -> tuple[Models, Models]:
    """The list merged down to the usual sizes, and to the one below which merging gets dear."""
    levels = merging.coarsenings(plain, mixed)
    most = min(len(levels), context.settings.groups or len(levels))
    jumps = _jumps(levels)[:most]
    usual = MODELS.usual_sizes if context.drift is None else MODELS.drifting_sizes
    sizes, natural = {size for size in usual if size <= most}, int(jumps.argmax()) + 1
    sizes |= {natural} if jumps.max() > 1 else set()
    waiting = {size for size in sizes if size > MODELS.few_groups}
    waiting -= {natural} if natural < len(levels) and _is_clear(jumps) else set()
    # One group is among the simple models, but wild targets can sway those from their first step.
    sizes = (
        sizes | {1}
        if plain.family.linear and ROBUST.swayed * plain.total_variance < 1
        else sizes - {1}
    )

    def entered(own: set[int]) -> Models:
        merged = (levels[size - 1][0] for size in sorted(own))
        return [ComparedModel.enter(kinds.MIXED_GROUPS, one, "full", context) for one in merged]

    return entered(sizes - waiting), entered(waiting)
