"""The list of groups under noise: it starts long, and loses what the noise cannot tell apart."""

from dataclasses import replace

import torch
from torch import Tensor

from fedmix.core.mixture.entries import noise
from fedmix.core.mixture.merging import merge
from fedmix.recipes.private.policy import LISTS
from fedmix.recipes.private.steps import NoisyEM


def scattered(parent: NoisyEM, count: int, generator: torch.Generator) -> NoisyEM:
    """One component as so many around it."""
    children = parent[[0] * count]
    mixture, nudges = children.mixture, noise(children.velocity.shape, generator)
    lengths = LISTS.nudge * (mixture.dispersions / mixture.width).sqrt()[:, None]
    weights = mixture.weights + lengths * (nudges - nudges.mean(0))
    mixture = replace(mixture, weights=weights, shares=mixture.shares / count)
    return replace(children, mixture=mixture, velocity=0 * weights)


def regrown(fit: NoisyEM, longest: int, generator: torch.Generator) -> NoisyEM:
    """Without twins, and with wide components scattered while there is room."""
    fit = merged(fit, LISTS.twins, young=True)
    shares = fit.mixture.shares
    unexplained, parts, room = shares * fit.mixture.dispersions, [], longest - len(fit)
    for component in unexplained.argsort(descending=True).tolist():
        one, count = fit[[component]], min(round(float(shares[component]) * longest), room + 1)
        if count > 1 and unexplained[component] > LISTS.wide * unexplained.median():
            one, room = scattered(one, count, generator), room + 1 - count
        parts.append(one)
    return NoisyEM.join(parts)


def fed(fit: NoisyEM, least_share: float) -> NoisyEM:
    shares = fit.mixture.shares
    kept = fit[shares >= shares.max().clamp(max=least_share)]
    return replace(kept, mixture=kept.mixture.normalised())


def merged(fit: NoisyEM, near: float, most: int | None = None, young: bool = False) -> NoisyEM:
    """The nearest pairs first: all that are `near`, and more until at `most` so many are left."""
    while len(fit) > 1:
        gaps = _gaps(fit, near, young)
        if gaps.min() >= 1 and len(fit) <= (most or len(fit)):
            break
        pair = divmod(int(gaps.argmin()), len(fit))
        first, second = (fit[[component]] for component in pair)
        mixture = merge(first.mixture, second.mixture)
        apart = mixture.covariances.diagonal(dim1=1, dim2=2).sqrt().diag_embed()
        errors = first.errors.minimum(second.errors)
        one = replace(first, mixture=replace(mixture, factors=apart), errors=errors)
        rest = fit[[index for index in range(len(fit)) if index not in pair]]
        fit = NoisyEM.join([rest, replace(one, velocity=0 * errors)])
    return fit


def _gaps(fit: NoisyEM, near: float, young: bool) -> Tensor:
    """(K, K) under 1 where two components are one."""
    mixture, errors = fit.mixture, fit.errors.sum(1)
    scales, offsets = mixture.dispersions.sqrt(), mixture.offsets.norm(dim=1)
    effects = LISTS.by_effects * (fit.variances[:, None] + fit.variances)
    allowed = near * (scales.outer(scales)[..., None] + effects)
    allowed = allowed + LISTS.by_noise * (errors[:, None] + errors)[..., None]
    if young:
        allowed = allowed.minimum(LISTS.aligned * offsets.outer(offsets)[..., None])
    gaps = ((mixture.weights[:, None] - mixture.weights).square() / allowed).sum(2)
    return gaps.nan_to_num().fill_diagonal_(torch.inf)
