"""One of the models that are compared, with the state of its EM in each fold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

import torch
from torch import Tensor

from fedmix.core.mixture.covariance import Structure
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.tuning import moved, tuned
from fedmix.core.policy import CHOICE, EM, TUNING
from fedmix.federation.context import FOLDS, FitContext
from fedmix.federation.sampling import Window
from fedmix.recipes.common.em_questions import AskDrifts, AskStep, AskTuning, StepAnswer

POOLED, INTERCEPT = "pooled", "random intercept"
UNCORRELATED, CORRELATED = "uncorrelated random slopes", "correlated random slopes"
SLOPES = UNCORRELATED, CORRELATED
HEAD, GIVEN = "personal head", "recalibrated head"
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
    tuning: bool = False  # whether the scales of its prior still move
    tunings: int = 0  # how often they have

    @staticmethod
    def enter(
        name: str, mixture: Mixture, structure: Structure, context: FitContext
    ) -> "ComparedModel":
        if context.drift is not None and name not in (POOLED, GROUPS):
            mixture = mixture.drifting(context.drift)
        part = context.compared.length
        held = part < 1 and part * context.rows < CHOICE.ample_rows * mixture.weights.numel()
        # Only exact steps are quick to forget the clients on whom a list of labels was found.
        forgets = not (mixture.family.linear or context.blind)
        exact = (context.affords_curvature(mixture) or forgets) and not held
        # A single group is cheap, so it is fitted on all clients at once, ready for if it wins.
        folds = FOLDS if context.wide and len(mixture) == 1 else context.folds
        fits = (EMState.start(mixture),) * (folds + (len(mixture) == 1))
        constraints = Constraints(structure, exact and not mixture.prior, 0 if held else None)
        return ComparedModel(
            name,
            fits,
            constraints,
            folds,
            tuning=bool(mixture.prior or (mixture.drift and len(mixture) == 1)),
        )

    def unfolded(self) -> "ComparedModel":
        """One group on all clients alone, until it is to be scored. A prior needs its folds."""
        return self if self.mixture.prior else replace(self, fits=self.fits[-1:], folds=0)

    def folded(self, context: FitContext) -> "ComparedModel":
        """With folds again, which take a step or two to forget their held-out clients."""
        if self.folds:
            return self
        fits = (EMState.start(self.fits[0].mixture),) * context.folds + self.fits
        return replace(self, fits=fits, folds=context.folds, resting=False)

    def alone(self, context: FitContext) -> "ComparedModel":
        """The winner, without folds, and free to move on all clients."""
        exact = context.affords_curvature(self.mixture)
        constraints = Constraints(self.constraints.structure, exact)
        converged = self.converged and context.compared.length >= 1
        fit = self.fits[-1]
        if context.turns > 1:  # its momentum and its rates have followed the samples' noise
            fit, converged = EMState.start(fit.reached), False
        # A list has borrowed its drift so far. A head's prior could not be tuned without folds.
        tuning = self.mixture.drift is not None and (self.tuning or len(self.mixture) > 1)
        return ComparedModel(self.name, (fit,), constraints, converged=converged, tuning=tuning)

    @property
    def mixture(self) -> Mixture:
        return self.fits[-1].predictive

    @property
    def pace(self) -> float:
        return math.inf if self.objective is None else self.fits[0].pace(1)

    def climbs(self, notably: float) -> bool:
        """Whether its last step has added so much log-likelihood, and more than chance would."""
        gain = float(self.fits[0].paces.sum()) * (self.mixture.width + 2) / 2
        return gain > max(notably, CHOICE.like_data * self.mixture.weights.numel())

    @property
    def moved_far(self) -> bool:
        """Whether it has gained more than refitting its parameters to like data would."""
        mixture = self.mixture
        return self.climb > CHOICE.like_data * len(mixture) * (mixture.width + mixture.rank**2)

    def ask(self, window: Window, context: FitContext) -> AskStep:
        mixtures = tuple(fit.mixture for fit in self.fits)
        tuning: AskTuning | AskDrifts | None = None
        if mixtures[0].drift is not None and self.tuning and self.objective is not None:
            tuning = AskDrifts(
                context.sample(1 + TUNING.drift_rows * context.clients // context.table_rows)
            )
        # Steps on samples are never steady, so tuning does not wait for them.
        steady = self.pace < (TUNING.steady if context.turns == 1 else math.inf)
        if (prior := mixtures[0].prior) is not None and self.tuning and steady:
            sample = context.sample(TUNING.clients * FOLDS // min(self.folds, FOLDS))
            tuning = AskTuning(prior, sample, total_loss(context), error_cap(mixtures[:1], context))
        # Effects would absorb a long client's pull, but these weights are fitted without them.
        longest = context.longest if prior and not mixtures[0].family.linear else None
        if longest and len(mixtures[0]) == 1:  # the prior would weigh no groups
            mixtures = tuple(replace(one, prior=None) for one in mixtures)
        exact = self.constraints.exact
        return AskStep(mixtures, self.folds, exact, window, tuning=tuning, longest=longest)

    def advance(
        self, answer: StepAnswer, response_rate: float, context: FitContext
    ) -> "ComparedModel":
        """Raises an ArithmeticError if the step fails numerically."""
        sums = [answer.sound[own] for own in torch.arange(len(answer.sums)).chunk(len(self.fits))]
        fits = tuple(
            fit.step(own, self.constraints, context.frame, response_rate)
            for fit, own in zip(self.fits, sums, strict=True)
        )
        settled = [
            fit.pace(response_rate) < EM.settled + context.slack * (not self.folds) for fit in fits
        ]
        objective, rows = sums[-1].objective, float(sums[-1].rows.sum())
        gain = 0 if self.objective is None else (objective - self.objective) * rows
        stepped = replace(self, fits=fits, objective=objective, climb=self.climb + gain)
        stepped = stepped if answer.losses is None else stepped._tuned(answer.losses)
        converged, resting = any(settled[self.folds :]), all(settled)
        return replace(
            stepped,
            converged=converged and not stepped.tuning,
            resting=resting and not stepped.tuning,
        )

    def _tuned(self, losses: Tensor) -> "ComparedModel":
        """A drift is tuned for as long as the variances beside it move."""
        mixture = self.fits[-1].mixture
        losses, unit = (losses[:-1], losses[-1]) if mixture.drift else (losses, losses[0])
        if not unit > 0:  # no client that was asked has two rows
            return replace(self, tuning=False)
        move, saving = tuned(mixture, losses / unit, TUNING.reach * TUNING.fading**self.tunings)
        fits = tuple(replace(fit, mixture=moved(fit.mixture, move)) for fit in self.fits)
        tuning = saving > TUNING.settled
        if mixture.drift is not None:
            tuning = saving > TUNING.settled_drift or self.pace > TUNING.steady
        return replace(self, fits=fits, tuning=tuning, tunings=self.tunings + 1)


def equal_groups(weights: Tensor, context: FitContext) -> Mixture:
    """Equal groups, each as noisy as all clients together."""
    target = context.frame.response
    dispersions = weights.new_full((len(weights),), target.family.first_dispersion)
    return Mixture.plain(weights, dispersions, target.family_name)


def typical_loss(mixture: Mixture, context: FitContext) -> float:
    """In the fit's coordinates, for a client whose own regression is known."""
    own = mixture.shares @ mixture.dispersions * (mixture.drift.innovation if mixture.drift else 1)
    return float(own) if mixture.family.linear else context.frame.response.loss


def total_loss(context: FitContext) -> float:
    """About that of the model from which the fit started."""
    return (context.rows + context.copies) * context.frame.response.loss


def error_cap(models: Sequence[Mixture], context: FitContext) -> float:
    """On one client's error."""
    loss = median(typical_loss(one, context) for one in models)
    return CHOICE.dominant * loss * min(context.rows / context.clients, CHOICE.scored)
