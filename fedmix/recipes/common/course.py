"""How both open recipes begin and end.

survey → describe → (head) → (time → describe) → (curves → describe)
→ the recipe's own stages → (gates) → select
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.newcomer import newcomer_weights
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.standard_errors import WIDEST
from fedmix.core.robust.components import far_components, outlier_components
from fedmix.federation.context import FitContext
from fedmix.federation.settings import GATE_EXCHANGES
from fedmix.federation.state import Recipe, State
from fedmix.recipes.common.census import Census
from fedmix.recipes.common.curving import Curving
from fedmix.recipes.common.deliver import Delivering
from fedmix.recipes.common.describe import Describing, Moments, described
from fedmix.recipes.common.gating import Gating
from fedmix.recipes.common.polishing import Polishing
from fedmix.recipes.common.recalibration import Recalibrating
from fedmix.recipes.common.survey import Surveying, agree
from fedmix.recipes.common.timing import Timing, time_of

HALF_A_CLIENT = 0.5  # a component with less is no group
FAR_CLIENTS = (
    "{:.1%} of the clients have targets far from all the others', so newcomers are not taken to be "
    "like them. Check their units: `posterior.to_frame()` shows who they are"
)


@dataclass(frozen=True)
class OpenRecipe(Recipe):
    trust: float = 1.0  # in the random effects' spread
    newcomer: Tensor | None = None  # whitened weights, if the mixture's mean would not serve

    # Whether its candidates maximise the likelihood. Others stay as found, with no standard errors.
    maximises: ClassVar[bool] = True

    def survey(self, context: FitContext) -> Surveying:
        return Surveying(listed=context.target if context.classes else None)

    def has_columns(self, surveyed: Census, context: FitContext) -> bool:
        before = dict(context.columns)
        now = dict(agree(surveyed, FitContext(context.settings))[0].columns)
        # Categories, and the kind of an empty column, vary with the nodes that happen to answer.
        return before.keys() == now.keys() and all(
            len({before[name], now[name]} - {""}) < 2 for name in now
        )

    @abstractmethod
    def begin(self, state: State) -> State:
        """Its own first stage, once the whitening is final."""

    def after(self, state: State) -> State:
        stage, context = state.stage, state.context
        match stage:
            case Surveying(census=Census() as census):
                context, origin = agree(census, context)
                return state.at(Describing(origin), context)
            case Describing(moments=Moments() as moments):
                context = described(context, stage.origin, moments)
                if context.settings.head is not None:
                    return state.at(Recalibrating.start(stage.origin[:-1], context), context)
                if context.settings.time is not None and context.drift is None:
                    return state.at(Timing.start(stage.origin, context), context)
                return self._with_columns(state.at(stage, context), stage.origin)
            case Timing(shocks=shocks):
                context = replace(
                    context, drift=stage.drift, shocks=shocks, shock_errors=stage.errors
                )
                context = context.remarked(*stage.remarks)
                if shocks is not None:
                    return state.at(Describing(_wider(stage.origin, shocks.outputs)), context)
                return self._with_columns(state.at(stage, context), stage.origin)
            case Curving(curves=Curves() as curves, worthwhile=True):
                curves = curves.of_first(len(context.shocks.centre)) if context.shocks else curves
                origin = _wider(stage.origin, curves.outputs)
                return state.at(Describing(origin), replace(context, curves=curves))
            case Recalibrating():
                context = replace(context, whitening=stage.whitening(context), moments=None)
            case Polishing():
                return self.finish(state, stage.mixture, stage.converged)
            case Gating():
                return self.deliver(state, stage.mixture(context), stage.converged, stage.shift)
        return self.begin(state.at(stage, context))

    def _with_columns(self, state: State, origin: Tensor) -> State:
        """Once the columns are described. The curves may yet add some."""
        context = state.context
        if context.drift is not None:
            drift = replace(context.drift, clock=time_of(context) / context.drift.gap)
            context = replace(context, drift=drift)
        if context.settings.curves and context.curves is None and context.frame.width > 1:
            return state.at(Curving.start(origin, context), context)
        return self.begin(state.at(state.stage, context))

    def finish(self, state: State, mixture: Mixture, converged: bool) -> State:
        """With the final mixture, which attributes may yet give gates."""
        if not state.context.attributes or len(mixture) == 1:
            return self.deliver(state, mixture, converged)
        left = state.left + GATE_EXCHANGES
        gating = Gating.start(mixture, converged, state.context, left)
        return state.at(replace(gating, refits=self.maximises))

    def deliver(
        self, state: State, mixture: Mixture, converged: bool, shift: Tensor | None = None
    ) -> State:
        context, moments = state.context, state.context.moments
        outliers = outlier_components(mixture, context.frame, context.rows)
        emptied = mixture.shares * context.clients < HALF_A_CLIENT
        outliers = (outliers | emptied) & self.maximises
        newcomer = mixture.mean if self.newcomer is None else self.newcomer
        if (far := far_components(mixture, context.frame) & ~emptied).any():
            newcomer, share = mixture[~far].mean, float(mixture.normalised().shares[far].sum())
            context = context.remarked(FAR_CLIENTS.format(share))
        elif moments is not None and mixture.family.linear:
            moments = moments if shift is None or mixture.gates is None else moments + shift
            newcomer = newcomer_weights(mixture, moments, context.balanced_rows)
        most = context.settings.groups
        fitted = Fitted.of(
            mixture, newcomer, outliers, context.frame, most, context.curves, context.shocks
        )
        fitted = replace(fitted, trust=self.trust)
        informs = self.maximises and mixture.width <= WIDEST and context.settings.head is None
        standings = state.recipe.standings or ()
        return state.at(Delivering(fitted, standings, converged, informs=informs), context)


def _wider(origin: Tensor, columns: int) -> Tensor:
    """With so many more columns before the target."""
    return torch.cat([origin[:-1], origin.new_zeros(columns), origin[-1:]])
