"""The M-step: new weights, dispersions and shares from the sufficient statistics."""

import torch
from torch import Tensor

from fedmix.features.whitening import Whitening
from fedmix.mixture.e_step import Statistics
from fedmix.mixture.parameters import Mixture

PRIOR_ROWS = 4.0  # keep a dispersion from collapsing onto a few rows
PRIOR_SHARE = 1e-3  # clients, which keep every share positive
MIN_DISPERSION = 1e-18  # of the pooled model's, which one wild target can make huge
LEAST_LEFT = 0.2  # of the squares and of the degrees of freedom, whatever a step claims to fit
FREE_INTERCEPT = 0.01  # of the ridge on a slope, or a group's level would leak into idle slopes
UNSHRUNK = 3  # weights that shrinking cannot improve: the intercept, and two by James and Stein
DAMPING = 1e-6  # leaves the answer as it is, and lets a fold without clients stay where it was
ALL_HEARD = 0.99  # a response rate that counts as complete


def step_towards_mean(mixture: Mixture, sums: Statistics, span: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's (K, p) steps for several components, and the (K,) parameters that they fit.

    Off the `span`, whitening makes the curvature about `mass`. A weak ridge towards the mixture's
    mean settles the directions in which a group has no data.
    """
    offsets = mixture.offsets
    ridge = mixture.dispersions * mixture.width / offsets.square().sum(1).clamp(min=1)
    pull = torch.where(torch.arange(mixture.width) > 0, 1.0, FREE_INTERCEPT)
    gradient = sums.gradient - ridge[:, None] * pull * offsets
    along = gradient @ span
    curvature = sums.curvature + ridge[:, None, None] * (span.T * pull @ span)
    exact = torch.linalg.solve(curvature, along[..., None])[..., 0]
    steps = exact @ span.T + (gradient - along @ span.T) / (sums.mass + ridge)[:, None]
    return steps, torch.full_like(ridge, mixture.width)


def ridge_step(
    mixture: Mixture, sums: Statistics, span: Tensor, whitening: Whitening, fitted: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for a lone component, which has no others to lean on: ridge regression.

    The penalty is MacKay's estimate, from the slopes' size and the parameters `fitted` so far.
    """
    identity, slopes = torch.eye(mixture.width).double(), mixture.weights[0] - whitening.flat
    curvature = span @ sums.curvature[0] @ span.T + sums.mass * (identity - span @ span.T)
    size = slopes @ whitening.ridge @ slopes / mixture.dispersions + 1 / (sums.mass + 1)
    penalty = (fitted - UNSHRUNK).clamp(min=0) / size * whitening.ridge
    inverse = torch.linalg.inv(curvature + penalty + mixture.dispersions * DAMPING * identity)
    step = inverse @ (sums.gradient[0] - penalty @ slopes)
    return step[None], (inverse * curvature).sum()[None]


def dispersions(old: Mixture, sums: Statistics, explained: Tensor, fitted: Tensor) -> Tensor:
    """(K,) after a step that explains so much of the squares, by fitting so many parameters."""
    squares = (sums.squares - explained).clamp(LEAST_LEFT * sums.squares, sums.squares)
    freedom = (sums.mass - fitted).clamp(min=LEAST_LEFT * sums.mass)
    prior = PRIOR_ROWS * old.typical_dispersion
    return old.family.dispersion(squares + prior, freedom + PRIOR_ROWS).clamp(min=MIN_DISPERSION)


def absent(mixture: Mixture, sums: Statistics, response_rate: float) -> Tensor:
    """(K,) the components whose clients seem to be on the nodes that did not answer."""
    expected = mixture.shares / mixture.shares.sum() * sums.clients.sum()
    return (sums.clients <= expected / 2) & (response_rate < ALL_HEARD)


def shares(old: Mixture, sums: Statistics, response_rate: float, away: Tensor) -> Tensor:
    """(K,) the silent clients belong to the components that are `away`, then to all as before."""
    clients = sums.clients + PRIOR_SHARE
    silent = (1 - response_rate - old.shares[away].sum()).clamp(min=0)
    present = old.shares[~away].sum().clamp(min=torch.finfo().eps)
    return response_rate * clients / clients.sum() + silent * old.shares / present
