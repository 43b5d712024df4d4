"""The course of `method="paper"`.

survey → describe → (curves → describe) → discover → calibrate → (gates) → select
"""

from dataclasses import dataclass, replace

from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.m_step import MIN_DISPERSION
from fedmix.federation.context import FitContext
from fedmix.federation.state import State
from fedmix.recipes.common.compared import GROUPS, ComparedModel, equal_groups
from fedmix.recipes.common.course import OpenRecipe
from fedmix.recipes.common.polishing import Polishing
from fedmix.recipes.paper.descent import Descent
from fedmix.recipes.paper.discovery import Discovering

CALIBRATION_STEPS, INTERCEPT_STEPS = 6, 12  # for shares and noise, and more for intercepts


@dataclass(frozen=True)
class Calibrating(Polishing):
    """The paper's list has no shares or noise, and pairing rows cancels its intercepts."""

    name = "calibrate"
    converged = True  # it has no more to reach than its few steps give

    @staticmethod
    def start(descent: Descent, context: FitContext) -> "Calibrating":
        intercepts = context.settings.symmetrise
        plain = equal_groups(context.frame.start + descent.weights, context)
        if plain.family.linear:
            dispersions = descent.clips.square().clamp(min=MIN_DISPERSION) + intercepts
            plain = replace(plain, dispersions=dispersions)
        fit = EMState.start(plain)
        compared = ComparedModel(GROUPS, (fit,), Constraints(movable=int(intercepts)))
        return Calibrating(compared, CALIBRATION_STEPS + INTERCEPT_STEPS * intercepts)


@dataclass(frozen=True)
class Paper(OpenRecipe):
    maximises = False

    def begin(self, state: State) -> State:
        return state.at(Discovering.start(state.context, state.left))

    def after(self, state: State) -> State:
        if isinstance(state.stage, Discovering):
            return state.at(Calibrating.start(state.stage.descent, state.context))
        return super().after(state)
