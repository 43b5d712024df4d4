"""One of the models that are compared, with the state of its EM in each fold."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.mixture.covariance import Structure
from fedmix.core.mixture.em import Constraints, EMState, affords_curvature
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import CHOICE, EM
from fedmix.federation.context import FitContext
from fedmix.federation.sampling import Window
from fedmix.recipes.common.em_questions import AskStep, StepAnswer

POOLED, INTERCEPT = "pooled", "random intercept"
UNCORRELATED, CORRELATED = "uncorrelated random slopes", "correlated random slopes"
SLOPES = UNCORRELATED, CORRELATED
GROUPS, MIXED_GROUPS = "groups", "groups with random effects"


@dataclass(frozen=True)
class ComparedModel:
    name: str
    fits: tuple[EMState, ...]  # one for each fold, and then perhaps one on all clients
    constraints: Constraints
    folds: int = 0
    objective: float | None = None  # log-likelihood per row
    climb: float = 0.0  # the log-likelihood gained since its first step
    converged: bool = False  # on all clients
    resting: bool = False  # it takes no more steps

    @staticmethod
    def enter(
        name: str, mixture: Mixture, structure: Structure, context: FitContext
    ) -> "ComparedModel":
        part = context.compared.length
        held = part < 1 and part * context.rows < CHOICE.ample_rows * mixture.weights.numel()
        # Only exact steps are quick to forget the clients on whom a list of labels was found.
        forgets = not (mixture.family.linear or context.blind)
        exact = (affords_curvature(mixture, context.rows) or forgets) and not held
        # A single group is cheap, so it is fitted on all clients at once, ready for if it wins.
        fits = (EMState.start(mixture),) * (context.folds + (len(mixture) == 1))
        return ComparedModel(
            name, fits, Constraints(structure, exact, 0 if held else None), context.folds
        )

    def alone(self, context: FitContext) -> "ComparedModel":
        """The winner, without folds, and free to move on all clients."""
        exact = affords_curvature(self.mixture, context.rows)
        constraints = Constraints(self.constraints.structure, exact)
        converged = self.converged and context.compared.length >= 1
        return ComparedModel(self.name, self.fits[-1:], constraints, converged=converged)

    @property
    def mixture(self) -> Mixture:
        return self.fits[-1].predictive

    @property
    def moved_far(self) -> bool:
        """Whether it has gained more than refitting its parameters to like data would."""
        mixture = self.mixture
        return self.climb > CHOICE.like_data * len(mixture) * (mixture.width + mixture.rank**2)

    def ask(self, window: Window) -> AskStep:
        mixtures = tuple(fit.mixture for fit in self.fits)
        return AskStep(mixtures, self.folds, self.constraints.exact, window)

    def advance(
        self, answer: StepAnswer, response_rate: float, context: FitContext
    ) -> "ComparedModel":
        """Raises an ArithmeticError if the step fails numerically."""
        sums = [answer.sound[own] for own in torch.arange(len(answer.sums)).chunk(len(self.fits))]
        fits = tuple(
            fit.step(own, self.constraints, context.frame, response_rate)
            for fit, own in zip(self.fits, sums, strict=True)
        )
        settled = [fit.pace(response_rate) < EM.settled for fit in fits]
        objective, rows = sums[-1].objective, float(sums[-1].rows.sum())
        gain = 0 if self.objective is None else (objective - self.objective) * rows
        stepped = replace(self, fits=fits, objective=objective, climb=self.climb + gain)
        return replace(stepped, converged=any(settled[self.folds :]), resting=all(settled))


def equal_groups(weights: Tensor, context: FitContext) -> Mixture:
    """Equal groups, each as noisy as all clients together."""
    target = context.frame.response
    dispersions = weights.new_full((len(weights),), target.family.first_dispersion)
    return Mixture.plain(weights, dispersions, target.family_name)


def typical_loss(mixture: Mixture, context: FitContext) -> float:
    """In the fit's coordinates, for a client whose own regression is known."""
    own = mixture.shares @ mixture.dispersions
    return float(own) if mixture.family.linear else context.frame.response.loss
