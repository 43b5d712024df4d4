"""The scales of a `HeadPrior` or a `Drift`, set by the losses at a few others around them."""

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
    return [moved(mixture, move) for move in _stencil(mixture)]


def moved(mixture: Mixture, move: Tensor) -> Mixture:
    if mixture.drift is not None:
        return mixture.drifting(mixture.drift.moved(move, mixture.family.linear))
    assert mixture.prior is not None
    scales = mixture.prior.scales * torch.nn.functional.pad(move, (0, 3 - len(move))).exp()
    return replace(
        mixture, prior=replace(mixture.prior, scales=scales.clamp(LEAST_SCALE, MOST_SCALE))
    )


def tuned(
    mixture: Mixture, losses: Tensor, reach: float, doubt: float = 0.0
) -> tuple[Tensor, float]:
    """From the `neighbours`' relative losses, with a standard error of `doubt`.

    It gives Newton's move, at most `reach` along any axis, and the part of the loss that it saves.
    """
    moves = _stencil(mixture)
    count = moves.shape[1]
    first, second = torch.triu_indices(count, count)
    terms = torch.cat([moves, moves[:, first] * moves[:, second]], 1)
    solved = torch.linalg.solve(terms[1:], losses[1:] - losses[0])
    gradient, upper = solved[:count], solved.new_zeros(count, count)
    upper[first, second] = solved[count:]
    values, axes = torch.linalg.eigh(upper + upper.T)
    curvatures = values.clamp(min=0) + TUNING.flat + doubt
    if mixture.drift:  # a fine stencil says little of what lies far off, so damp as Levenberg does
        curvatures = values.abs() + TUNING.flat + gradient.norm() / (2 * reach)
    move = axes @ (-gradient @ axes / curvatures).clamp(-reach, reach)
    return move, float(-gradient @ move / 2)


def _stencil(mixture: Mixture) -> Tensor:
    """(M, S) moves of the S scales that are in use."""
    prior, drift = mixture.prior, mixture.drift
    count = len(drift.scales) if drift else SKEW + bool(prior and len(prior.usual))
    axes = (TUNING.fine if drift else TUNING.spacing) * torch.eye(count).double()
    across = (first - second for first, second in combinations(axes, 2))
    return torch.stack([0 * axes[0], *axes, *-axes, *across])
