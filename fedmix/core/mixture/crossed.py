"""A category of many levels as a crossed random effect: a ridge of its own, towards their mean."""

import math

import torch
from torch import Tensor

from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import PRIORS

BISECTIONS, WIDEST_LOG = 20, 14.0  # of the search for a ridge's logarithm


def crossed_prior(
    mixture: Mixture, sums: Statistics, whitening: Whitening, fitted: Tensor
) -> tuple[Tensor, Tensor]:
    """The (p, p) principal axes of a lone component's prior, and its (p,) ridges along them.

    Each ridge is MacKay's estimate: the parameters that it leaves free, over their squared size.
    """
    family, dispersion = mixture.family, mixture.dispersions
    slopes = (mixture.weights - whitening.flat).view(family.outputs, -1)[:, 1:]

    gradients = sums.gradient.view(family.outputs, -1) @ whitening.inverse[:, 1:]
    standardised = whitening.spread[:, None] * whitening.rotation
    weak = dispersion / family.prior_variance
    precision, others = weak * standardised.T @ standardised, torch.ones(len(standardised)).bool()
    for start, stop in whitening.categories:
        levels = torch.nn.functional.pad(whitening.rotation[start:stop], (0, 0, 1, 0))
        levels = levels - levels.mean(0)
        masses = sums.masses.T * whitening.spread[start:stop].square()
        totals = masses * (slopes @ levels[1:].T) + gradients[:, start:stop]
        ridge = _ridge(masses, totals.square() / dispersion)
        precision, others[start:stop] = precision + ridge * levels.T @ levels, False
        fitted = fitted - (masses / (masses + ridge)).sum()
    rest = standardised[others]
    size = (slopes @ rest.T).square().sum() / dispersion + 1 / (sums.mass + 1)
    free = fitted.clamp(max=family.outputs * (1 + len(rest))) - PRIORS.unshrunk
    ridges, axes = torch.linalg.eigh(precision + free.clamp(min=0) / size * rest.T @ rest)
    return torch.block_diag(axes.new_ones(1, 1), axes), torch.cat([weak, ridges.clamp(min=0)])


def _ridge(masses: Tensor, squares: Tensor) -> float:
    """The likeliest, for levels whose rows weigh so much, and whose residuals' sums so square."""
    low, high = -WIDEST_LOG, WIDEST_LOG
    for _ in range(BISECTIONS):
        ridge = math.exp(middle := (low + high) / 2)
        too_weak = (
            ridge * (squares / (masses + ridge).square()).sum() < (masses / (masses + ridge)).sum()
        )
        low, high = (middle, high) if too_weak else (low, middle)
    return ridge
