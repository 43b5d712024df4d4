"""A head in a private fit: its temperature and the scales of its prior, from noisy losses."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.tuning import first_prior, moved, neighbours, tuned
from fedmix.core.policy import TUNING
from fedmix.federation.context import FitContext
from fedmix.federation.dp.noise import Released
from fedmix.federation.question import Stage
from fedmix.recipes.common.compared import HEAD, POOLED, typical_loss
from fedmix.recipes.common.recalibration import centred_head, leaning_on
from fedmix.recipes.private.choice import REACH, AskGains, leads_in, price
from fedmix.recipes.private.deliver import shrunk
from fedmix.recipes.private.em_stages import has_pairs, one_group
from fedmix.recipes.private.policy import NOISY_STEPS, SPENDING
from fedmix.recipes.private.steps import NoisyEM


def with_head(context: FitContext) -> FitContext:
    frame = context.frame
    head, spread = centred_head(frame.centre, context), float(frame.spread[0])
    return replace(context, whitening=leaning_on(head, frame, frame.centre, spread, frame.turn))


def _ask(models: list[Mixture], context: FitContext, part: float = 1.0) -> AskGains:
    """With gains that are clipped by this part of the typical loss."""
    loss = part * typical_loss(models[0], context)
    return AskGains(tuple(models), torch.full((len(models),), loss, dtype=torch.float64))


@dataclass(frozen=True)
class Tempering(Stage[Any]):
    gain: float | None = None

    name = "head"

    @property
    def done(self) -> bool:
        return self.gain is not None

    def cost(self, context: FitContext) -> float:
        return price(len(NOISY_STEPS.gains), SPENDING.head_part, context)

    def ask(self, context: FitContext) -> AskGains:
        tried = (Tempering(gain).tempered(context) for gain in NOISY_STEPS.gains)
        return _ask([one_group(POOLED, one) for one in tried], context)

    def advance(self, answer: Released, context: FitContext) -> "Tempering":
        leads = leads_in(answer, len(NOISY_STEPS.gains), context)
        best_first = leads.gains.sum(1).argsort().tolist()
        return Tempering(NOISY_STEPS.gains[leads.first_unbeaten([0, *best_first])])

    def tempered(self, context: FitContext) -> FitContext:
        frame = context.frame
        head = frame.levels.lerp(frame.start, self.gain or 1.0)
        return replace(context, whitening=replace(frame, head=head))


@dataclass(frozen=True)
class Tuning(Stage[Any]):
    simple: tuple[NoisyEM, ...]
    personal: NoisyEM  # the pooled model, under the prior
    left: int  # exchanges

    name = "tune"

    @staticmethod
    def start(simple: tuple[NoisyEM, ...], context: FitContext, left: int) -> "Tuning":
        wanted = context.wide or context.frame.response.family.outputs > 1
        if (
            simple[0].name != POOLED
            or context.settings.deviation is False
            or not (wanted and has_pairs(context))
        ):
            return Tuning(simple, simple[0], 0)
        mixture = replace(shrunk(simple[0], context), prior=first_prior(context.frame))
        return Tuning(simple, replace(simple[0], mixture=mixture, name=HEAD), left)

    @property
    def done(self) -> bool:
        return self.left <= 0

    def cost(self, context: FitContext) -> float:
        return price(len(neighbours(self.personal.mixture)), SPENDING.head_part, context)

    def ask(self, context: FitContext) -> AskGains:
        """Like models differ little on any client, so their gains can be clipped hard."""
        return _ask(neighbours(self.personal.mixture), context, NOISY_STEPS.alike)

    def advance(self, answer: Released, context: FitContext) -> "Tuning":
        mixture = self.personal.mixture
        count = len(neighbours(mixture))
        leads = leads_in(answer, count, context)
        unit = REACH * NOISY_STEPS.alike / context.population.paired
        doubt = NOISY_STEPS.doubt * float(leads.standard_errors.mean()) / count**0.5
        move, _ = tuned(mixture, unit * leads.gains.mean(1), TUNING.reach, unit * doubt)
        return replace(
            self, personal=self.personal.under(moved(mixture, move).prior), left=self.left - 1
        )

    def models(self, context: FitContext) -> tuple[NoisyEM, ...]:
        """In the order of preference. A wide fit drops its prior only if that clearly pays."""
        if not context.wide:
            return (*self.simple, self.personal) if self.personal.name == HEAD else self.simple
        given = [self.personal.at(context.frame.start)] * (context.settings.head is not None)
        heads = [*given, self.personal]
        optional = self.personal.name == HEAD and not context.settings.deviation
        return *heads, *[heads[0].under(None)] * optional
