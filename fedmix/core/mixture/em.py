"""The one EM driver: accelerated steps for any mixture, from the sums that the nodes return."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture import covariance, m_step
from fedmix.core.mixture.covariance import Structure
from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import EM, PRIORS
from fedmix.core.stacked import Stacked


@dataclass(frozen=True)
class Constraints:
    """What EM may change, and how exactly."""

    structure: Structure = "zero"
    exact: bool = False  # whether nodes return the whole curvature
    movable: int | None = None  # how many leading weights may move, if not all

    def blind(self, mixture: Mixture) -> bool:
        """Whether a few rows near a boundary may hold a curvature that whitening cannot foresee."""
        return not (mixture.family.linear or self.exact)


def affords_curvature(mixture: Mixture, rows: int) -> bool:
    """Whether whole curvatures are cheap, or rows too scarce for whitening to stand in for them."""
    width = mixture.width
    cheap = width <= (EM.widest_mixed if mixture.rank else EM.widest_plain)
    return cheap or (
        len(mixture) == 1 and width <= EM.widest_exact and rows < EM.scarce_rows * width
    )


@dataclass(frozen=True)
class EMState(Stacked):
    """A mixture, and EM's momentum: its weights run ahead of the last M-step's (Nesterov)."""

    mixture: Mixture
    targets: Tensor  # (K, p) where the last M-step pointed
    steps: Tensor  # (K, p) that step
    rates: Tensor  # (K,) the part of a step that is taken
    paces: Tensor  # (K,) the last move, squared, in standard errors per parameter
    fitted: Tensor  # (K,) effective parameters
    leverages: Tensor  # (K,) those, per row

    @staticmethod
    def start(mixture: Mixture) -> "EMState":
        weights, ones = mixture.weights, torch.ones_like(mixture.shares)
        return EMState(mixture, weights, 0 * weights, ones, ones, ones, 0 * ones)

    @property
    def reached(self) -> Mixture:
        """The mixture without the momentum's lead."""
        return replace(self.mixture, weights=self.targets)

    @property
    def predictive(self) -> Mixture:
        """For new clients, to whom the weights' own error is more noise (as in GCV)."""
        dispersions = self.mixture.dispersions / (1 - self.leverages)
        return replace(self.reached, dispersions=dispersions).normalised()

    def pace(self, response_rate: float) -> float:
        """The mean of the paces, less what silent nodes explain."""
        shares = self.mixture.shares
        return float(shares @ self.paces / shares.sum()) - EM.jitter * (1 - response_rate)

    def step(
        self, sums: Statistics, constraints: Constraints, whitening: Whitening, response_rate: float
    ) -> "EMState":
        """Raises an ArithmeticError if the step fails numerically."""
        try:
            stepped = self._stepped(sums, constraints, whitening, response_rate)
        except (torch.linalg.LinAlgError, ValueError) as error:
            raise ArithmeticError from error
        if not stepped.paces.isfinite().all():
            raise ArithmeticError
        away = m_step.absent(self.mixture, sums, response_rate)
        if not away.any():
            return stepped
        waiting = replace(self, mixture=self.mixture.normalised(), paces=0 * self.paces)
        return EMState.join([stepped, waiting])[torch.arange(len(self)) + len(self) * away]

    def _stepped(
        self, sums: Statistics, constraints: Constraints, whitening: Whitening, response_rate: float
    ) -> "EMState":
        old, span = self.mixture.normalised(), self.mixture.span(constraints.exact)
        if constraints.movable is not None:
            movable = torch.arange(old.width) < constraints.movable
            newton = sums.gradient * movable / (sums.mass[:, None] + PRIORS.dispersion_rows)
            fitted = torch.full_like(self.fitted, constraints.movable)
        else:
            newton, fitted = m_step.newton_step(old, sums, span, whitening, self.fitted)

        undone = (newton * self.steps).sum(1) < -EM.undone * self.steps.square().sum(1)
        rates = torch.where(
            undone, EM.slowing * self.rates, (EM.quickening * self.rates).clamp(max=1)
        )
        blind = constraints.blind(old)
        if blind:
            rates = self._secant_rates(newton)
        move = rates[:, None] * newton
        targets = old.weights + move
        velocity = targets - self.targets
        onward = ((velocity * newton).sum(1) > 0) & ~undone & self.steps.any(1)

        explained = 2 * (move * sums.gradient).sum(1) - _curvature_along(move, sums, span)
        dispersions = m_step.dispersions(old, sums, explained, fitted)
        # A covariance that rests on a few clients can swing for ever, and the weights with it.
        slowed = (rates / EM.slowest_covariance).clamp(EM.slowest_covariance, 1)
        growth = covariance.growth(old, sums, dispersions, constraints.structure, slowed)
        factors = old.factors @ growth
        away = m_step.absent(old, sums, response_rate)
        new = replace(
            old,
            weights=targets + EM.momentum * onward[:, None] * velocity,
            dispersions=dispersions.maximum(covariance.least_dispersions(factors)),
            shares=m_step.shares(old, sums, response_rate, away),
            factors=factors,
            extras=old.family.fitted_extras(sums.extra_terms),
        )
        moved = _curvature_along(velocity, sums, span) / new.dispersions
        paces = (moved + _moved_otherwise(old, new, growth, sums)) / (old.width + 2)
        if blind:  # then short steps do not show that the end is near, and the whole step must
            wanted = _curvature_along(newton, sums, span) / new.dispersions
            paces = paces.maximum(
                wanted / (2 + sums.rows / EM.rows_per_tolerance).clamp(max=old.width + 2)
            )
        leverages = (fitted / (sums.rows + 1)).clamp(max=1 - EM.least_left)
        return EMState(new, targets, newton, rates, paces, fitted, leverages)

    def _secant_rates(self, newton: Tensor) -> Tensor:
        """(K,) from how the last move has changed the step (Barzilai and Borwein 1988)."""
        moved = self.mixture.weights - self.targets + self.rates[:, None] * self.steps
        change = self.steps - newton
        rates = (moved * change).sum(1) / change.square().sum(1)
        return (
            rates.clamp(EM.least_rate, 1)
            .where(rates > 0, 1)
            .where(self.steps.any(1), EM.first_rate)
        )


def _curvature_along(moves: Tensor, sums: Statistics, span: Tensor) -> Tensor:
    along = moves @ span
    exact = torch.einsum("ki,kij,kj->k", along, sums.curvature, along)
    return exact + (sums.weight_masses * (moves - along @ span.T).square()).sum(1)


def _moved_otherwise(old: Mixture, new: Mixture, growth: Tensor, sums: Statistics) -> Tensor:
    """(K,) the squared moves of the dispersions, shares and covariances, in standard errors."""
    change = sums.expected @ (growth @ growth.mT - torch.eye(old.rank))
    return (
        sums.rows * (new.dispersions / old.dispersions).log().square() / 2
        + sums.clients * (new.shares / old.shares).log().square()
        + (change * change.mT).sum((1, 2)) / (sums.clients + 1) / 2
    )
