"""A category of many levels as a crossed random effect: a ridge of its own, towards their mean."""

import math

import torch
from torch import Tensor

from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import PRIORS

BISECTIONS, WIDEST_LOG = 30, 25.0  # of the search for a ridge's logarithm


def crossed_prior(
    mixture: Mixture, mass: Tensor, whitening: Whitening, fitted: Tensor
) -> tuple[Tensor, Tensor]:
    """The (p, p) principal axes of a lone component's prior, and its (p,) ridges along them.

    Each ridge is MacKay's estimate: the parameters that it leaves free, over their squared size.
    """
    family, dispersion = mixture.family, mixture.dispersions
    slopes = (mixture.weights - whitening.flat).view(family.outputs, -1)[:, 1:]

    def size(effects: Tensor) -> Tensor:
        return (slopes @ effects.T).square().sum() / dispersion + 1 / (mass + 1)

    standardised = whitening.spread[:, None] * whitening.rotation
    weak = dispersion / family.prior_variance
    precision, others = weak * standardised.T @ standardised, torch.ones(len(standardised)).bool()
    for start, stop in whitening.categories:
        levels = torch.nn.functional.pad(whitening.rotation[start:stop], (0, 0, 1, 0))
        levels = levels - levels.mean(0)
        masses = (mass * whitening.spread[start:stop].square()).repeat(family.outputs)
        ridge = _ridge(masses, size(levels))
        precision, others[start:stop] = precision + ridge * levels.T @ levels, False
        fitted = fitted - ridge * size(levels)
    rest = standardised[others]
    free = fitted.clamp(max=family.outputs * (1 + len(rest))) - PRIORS.unshrunk
    ridges, axes = torch.linalg.eigh(precision + free.clamp(min=0) / size(rest) * rest.T @ rest)
    return torch.block_diag(axes.new_ones(1, 1), axes), torch.cat([weak, ridges.clamp(min=0)])


def _ridge(masses: Tensor, size: Tensor) -> float:
    """For levels whose rows weigh so much each."""
    low, high = -WIDEST_LOG, WIDEST_LOG
    for _ in range(BISECTIONS):
        ridge = math.exp(middle := (low + high) / 2)
        too_weak = ridge * size < (masses / (masses + ridge)).sum()
        low, high = (middle, high) if too_weak else (low, middle)
    return ridge
