"""One accelerated step of EM, from the sums that the nodes return."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.matrices import power
from fedmix.core.mixture import Mixture, Sums
from fedmix.core.stacked import Stacked

MOMENTUM = 0.9
PRIOR_ROWS = 4.0  # keeps a variance from collapsing onto a few rows
PRIOR_CLIENTS = 10.0  # pulls a group's spread towards that of all groups
SLOWEST_SPREAD = 0.5  # the least part of its step that a spread takes
MIN_VARIANCE = 1e-18  # of the pooled model's, which one wild target can make huge
ALL_HEARD = 0.99
JITTER = 0.5  # about the pace that noise alone would give if almost no client were heard


@dataclass(frozen=True)
class Climb(Stacked):
    """A mixture on its way up. Its weights run ahead of the last EM targets (Nesterov's method)."""

    mixture: Mixture
    targets: Tensor  # (K, p) where the last EM step pointed
    steps: Tensor  # (K, p) that step
    rates: Tensor  # (K,) the part of a step that is taken
    paces: Tensor  # (K,) the last move, squared, in standard errors

    @staticmethod
    def start(mixture: Mixture) -> "Climb":
        ones = torch.ones_like(mixture.shares)
        return Climb(mixture, mixture.weights, torch.zeros_like(mixture.weights), ones, ones)

    @property
    def reached(self) -> Mixture:
        """The mixture without the momentum's lead."""
        mixture = self.mixture
        return Mixture(self.targets, mixture.variances, mixture.shares, mixture.factors)

    @property
    def pace(self) -> float:
        return float(self.mixture.shares @ self.paces / self.mixture.shares.sum())

    def step(
        self, sums: Sums, span: Tensor, *, heard: float = 1, movable: int | None = None
    ) -> "Climb":
        """The sums cover the part `heard` of the clients. Only `movable` leading weights move."""
        old = self.mixture.normalised()
        width = old.weights.shape[1]
        movable = width if movable is None else movable
        if movable < width:
            newton = (
                sums.gradient * (torch.arange(width) < movable) / (sums.mass[:, None] + PRIOR_ROWS)
            )
        else:
            newton = newton_step(old, sums, span)
        # A step that undoes the last one shows too high a rate, or noise from missing nodes.
        undone = (newton * self.steps).sum(1) < -0.3 * self.steps.square().sum(1)
        rates = torch.where(undone, 0.6 * self.rates, (1.1 * self.rates).clamp(max=1))
        targets = old.weights + rates[:, None] * newton
        velocity = targets - self.targets
        onward = ((velocity * newton).sum(1) > 0) & ~undone & self.steps.any(1)
        weights = targets + MOMENTUM * onward[:, None] * velocity

        away = absent(old, sums, heard)
        shares = _shares(old, sums, heard, away)
        variances = _variances(old, sums, rates * (newton * sums.gradient).sum(1), movable)
        growth = _growth(old, sums, variances, rates) if old.deviates else old.factors
        change = sums.expected @ (growth @ growth.mT - torch.eye(growth.shape[1]))
        moved = (
            _curvature_along(velocity, sums, span) / variances
            + sums.rows * (variances / old.variances).log().square() / 2
            + sums.clients * (shares / old.shares).log().square()
            + (change * change.mT).sum((1, 2)) / (sums.clients + 1) / 2
        )
        mixture = Mixture(weights, variances, shares, old.factors @ growth)
        stepped = Climb(mixture, targets, newton, rates, moved / (width + 2))
        waiting = replace(self, mixture=old, paces=0 * self.paces)
        return Climb.join([stepped, waiting])[torch.arange(len(old)) + len(old) * away]


def absent(mixture: Mixture, sums: Sums, heard: float) -> Tensor:
    """(K,) the components whose clients seem to be on the nodes that did not answer."""
    expected = mixture.shares / mixture.shares.sum() * sums.clients.sum()
    return (sums.clients <= expected / 2) & (heard < ALL_HEARD)


def _shares(old: Mixture, sums: Sums, heard: float, away: Tensor) -> Tensor:
    """The unheard clients belong to the absent components first, and then to all as before."""
    clients = sums.clients + 1e-3
    unheard = (1 - heard - old.shares[away].sum()).clamp(min=0)
    return heard * clients / clients.sum() + unheard * old.shares / old.shares[~away].sum().clamp(
        min=1e-9
    )


def newton_step(mixture: Mixture, sums: Sums, span: Tensor) -> Tensor:
    """(K, p) Newton's step along `span`; elsewhere, whitening makes the curvature about `mass`.

    A weak ridge towards the mixture's mean settles directions in which a group has no data.
    """
    offsets = mixture.weights - mixture.mean
    ridge = mixture.variances * offsets.shape[1] / offsets.square().sum(1).clamp(min=1)
    gradient = sums.gradient - ridge[:, None] * offsets
    along = gradient @ span
    curvature = sums.curvature + ridge[:, None, None] * torch.eye(span.shape[1])
    exact = torch.linalg.solve(curvature, along[..., None])[..., 0]
    return exact @ span.T + (gradient - along @ span.T) / (sums.mass + ridge)[:, None]


def _curvature_along(moves: Tensor, sums: Sums, span: Tensor) -> Tensor:
    along = moves @ span
    exact = torch.einsum("ki,kij,kj->k", along, sums.curvature, along)
    return exact + sums.mass * (moves - along @ span.T).square().sum(1)


def _variances(old: Mixture, sums: Sums, explained: Tensor, fitted: int) -> Tensor:
    squares = (sums.squares - explained).clamp(sums.squares / 4, sums.squares)
    freedom = (sums.mass - fitted).clamp(min=sums.mass / 4)
    return ((squares + PRIOR_ROWS * old.typical_variance) / (freedom + PRIOR_ROWS)).clamp(
        min=MIN_VARIANCE
    )


def _growth(old: Mixture, sums: Sums, variances: Tensor, rates: Tensor) -> Tensor:
    """(K, q, q) scales each spread by seen over expected: EM's fixed point, in far fewer steps."""
    identity = torch.eye(old.factors.shape[1]).double()
    relative = torch.einsum("k,kij->ij", old.shares / old.variances, old.spreads)
    prior = variances[:, None, None] * (relative + 1e-6 * identity)
    standardised = torch.linalg.solve(old.factors, torch.linalg.solve(old.factors, prior).mT)
    strength = PRIOR_CLIENTS if len(old) > 1 else 1.0
    inverse_root = power(sums.expected + strength * identity, -0.5)
    ratio = inverse_root @ (sums.seen + strength * standardised) @ inverse_root
    # A spread that rests on a few clients can swing between two shapes for ever. The weights swing
    # with it, so once their rate has halved, it slows too.
    return power(ratio, (2 * rates).clamp(SLOWEST_SPREAD, 1)[:, None] / 2)
