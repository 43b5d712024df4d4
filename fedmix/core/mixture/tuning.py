"""The scales of a `HeadPrior`, set by held-out clients' losses at a few priors around it."""

from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from fedmix.core.features.rotation import Rotation
from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.head_prior import SKEW, SLOPES, HeadPrior
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import TUNING

LEAST_SCALE, MOST_SCALE = 1e-6, 1e5


def first_prior(frame: Whitening) -> HeadPrior:
    scales = torch.tensor(TUNING.first_scales).double()
    scales[SLOPES] /= frame.width
    response = frame.response
    usual = response.family.label_shares(response.levels).clamp(min=TUNING.least_share)
    return HeadPrior(scales, usual, Rotation.identity(frame.width - 1))


def neighbours(mixture: Mixture) -> list[Mixture]:
    """The mixture itself, and enough others to fix a quadratic in the scales' logarithms."""
    prior = mixture.prior
    assert prior is not None
    return [replace(mixture, prior=_moved(prior, move)) for move in _stencil(prior)]


def tuned(prior: HeadPrior, losses: Tensor, doubt: float = 0.0) -> tuple[HeadPrior, float]:
    """From the `neighbours`' losses over the first's, with a standard error of `doubt`.

    It gives Newton's next prior, and the part of the loss that the move should save.
    """
    moves = _stencil(prior)
    count = moves.shape[1]
    first, second = torch.triu_indices(count, count)
    terms = torch.cat([moves, moves[:, first] * moves[:, second]], 1)
    solved = torch.linalg.solve(terms[1:], losses[1:] - losses[0])
    gradient, upper = solved[:count], solved.new_zeros(count, count)
    upper[first, second] = solved[count:]
    values, axes = torch.linalg.eigh(upper + upper.T)
    along = -gradient @ axes / (values.clamp(min=0) + TUNING.flat + doubt)
    move = axes @ along.clamp(-TUNING.reach, TUNING.reach)
    return _moved(prior, move), float(-gradient @ move / 2)


def _stencil(prior: HeadPrior) -> Tensor:
    """(M, S) moves of the S scales that are in use."""
    axes = torch.eye(SKEW + bool(len(prior.usual))).double()
    across = (first - second for first, second in combinations(axes, 2))
    return TUNING.spacing * torch.stack([0 * axes[0], *axes, *-axes, *across])


def _moved(prior: HeadPrior, move: Tensor) -> HeadPrior:
    factors = torch.nn.functional.pad(move, (0, len(prior.scales) - len(move))).exp()
    return replace(prior, scales=(prior.scales * factors).clamp(LEAST_SCALE, MOST_SCALE))
