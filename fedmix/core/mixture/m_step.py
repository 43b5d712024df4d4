"""The M-step: new weights, dispersions and shares from the sufficient statistics."""

import torch
from torch import Tensor

from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.crossed import crossed_prior
from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import EM, PRIORS

PRIOR_SHARE = 1e-3  # clients, which keep every share positive
MIN_DISPERSION = 1e-18  # of the pooled model's, which one wild target can make huge
DAMPING = 1e-6  # leaves the answer as it is, and lets a fold without clients stay where it was


def newton_step(
    mixture: Mixture, sums: Statistics, span: Tensor, whitening: Whitening, fitted: Tensor
) -> tuple[Tensor, Tensor]:
    """The (K, p) steps under the weights' priors, and the (K,) parameters that they fit.

    Off the `span`, whitening makes the curvature about `mass`. All is worked out along the
    principal axes of the columns, where every prior is diagonal.
    """
    axes, spectrum = whitening.principal_axes
    if crossed := bool(whitening.categories) and len(mixture) == 1:
        axes, spectrum = crossed_prior(mixture, sums, whitening, fitted)
    spectrum = spectrum.repeat(mixture.family.outputs)

    def turned(weights: Tensor, rotation: Tensor = axes) -> Tensor:
        return (weights.unflatten(1, (-1, len(axes))) @ rotation).flatten(1)

    span, slopes = turned(span.T).T, turned(mixture.weights - whitening.flat)
    ridges = spectrum[None] if crossed else _ridges(mixture, sums, slopes, spectrum, fitted)
    to_mean, offsets = _pulls_to_mean(mixture, slopes, spectrum, fitted)
    gradient = turned(sums.gradient) - ridges * slopes - to_mean * offsets
    priors = ridges + to_mean + DAMPING * mixture.dispersions[:, None] * (len(mixture) == 1)

    inverse = torch.linalg.inv(sums.curvature + span.T * priors[:, None] @ span)
    along, masses = gradient @ span, sums.weight_masses
    elsewhere = (gradient - along @ span.T) / (masses + priors)
    along = (inverse @ along[..., None])[..., 0] - elsewhere @ span
    unshrunk = masses / (masses + priors)
    fitted = (inverse * sums.curvature).sum((1, 2)) + unshrunk @ (1 - span.square().sum(1))
    if mixture.family.linear and len(mixture) > 1:
        fitted = torch.full_like(fitted, mixture.width)
    steps = turned(along @ span.T + elsewhere, axes.T)
    reach = mixture.family.stride * mixture.family.outputs**0.5
    return steps * (reach / steps.norm(dim=1, keepdim=True)).clamp(max=1), fitted


def _ridges(
    mixture: Mixture, sums: Statistics, slopes: Tensor, spectrum: Tensor, fitted: Tensor
) -> Tensor:
    """(K, p) towards the model without slopes. The family's own is weak.

    A lone component has no others to lean on, so it gets MacKay's estimate too, from the slopes'
    size and the parameters `fitted` so far.
    """
    weak = mixture.dispersions / mixture.family.prior_variance
    size = slopes.square() @ spectrum / mixture.dispersions + 1 / (sums.mass + 1)
    estimate = (fitted - PRIORS.unshrunk).clamp(min=0) / size * (len(mixture) == 1)
    return weak.outer(spectrum + mixture.intercepts) + estimate.outer(spectrum)


def _pulls_to_mean(
    mixture: Mixture, slopes: Tensor, spectrum: Tensor, fitted: Tensor
) -> tuple[Tensor, Tensor]:
    """(K, p) a ridge that settles the directions in which a group has no data, and what it acts on.

    Labels and counts say so little that it matters everywhere, so for them it is MacKay's. It then
    pulls towards only as much of the mean as the groups truly share (James and Stein).
    """
    shares, intercepts = mixture.shares / mixture.shares.sum(), mixture.intercepts
    mean = shares @ slopes
    free, metric = torch.full_like(fitted, mixture.width), torch.ones_like(spectrum)
    if not mixture.family.linear and len(mixture) > 1:
        by_chance = shares.square() @ (slopes - mean).square() @ spectrum / (1 - shares @ shares)
        shared = (1 - by_chance / (mean.square() @ spectrum)).nan_to_num().clamp(0, 1)
        free, metric, mean = (
            PRIORS.softened * fitted,
            spectrum,
            mean.where(intercepts, shared * mean),
        )
    size = (slopes - mean).square() @ metric.where(~intercepts, 1)
    ridge = mixture.dispersions * free / size.clamp(min=1) * (len(mixture) > 1)
    return ridge.outer(metric.where(~intercepts, PRIORS.free_intercept)), slopes - mean


def dispersions(old: Mixture, sums: Statistics, explained: Tensor, fitted: Tensor) -> Tensor:
    """(K,) after a step that explains so much of the squares, by fitting so many parameters."""
    squares = (sums.squares - explained).clamp(EM.least_left * sums.squares, sums.squares)
    freedom = (sums.mass - fitted).clamp(min=EM.least_left * sums.mass)
    prior = PRIORS.dispersion_rows * old.typical_dispersion
    pearson = ((squares + prior) / (freedom + PRIORS.dispersion_rows)).clamp(min=MIN_DISPERSION)
    return old.family.dispersion(old.dispersions, pearson, sums.dispersion_terms)


def absent(mixture: Mixture, sums: Statistics, response_rate: float) -> Tensor:
    """(K,) the components whose clients seem to be on the nodes that did not answer."""
    expected = mixture.shares / mixture.shares.sum() * sums.clients.sum()
    return (sums.clients <= expected / 2) & (response_rate < EM.all_heard)


def shares(old: Mixture, sums: Statistics, response_rate: float, away: Tensor) -> Tensor:
    """(K,) the silent clients belong to the components that are `away`, then to all as before."""
    clients = sums.clients + PRIOR_SHARE
    silent = (1 - response_rate - old.shares[away].sum()).clamp(min=0)
    present = old.shares[~away].sum().clamp(min=torch.finfo().eps)
    return response_rate * clients / clients.sum() + silent * old.shares / present
