"""The stages that run EM under noise. Their lengths are set beforehand, so no stop tells a tale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import PRIORS
from fedmix.federation.context import FitContext
from fedmix.federation.dp.ledger import TOO_SMALL
from fedmix.federation.dp.noise import Released
from fedmix.federation.question import Stage
from fedmix.recipes.common.compared import (
    GROUPS,
    HEAD,
    INTERCEPT,
    MIXED_GROUPS,
    POOLED,
    UNCORRELATED,
)
from fedmix.recipes.private import lists
from fedmix.recipes.private.policy import LISTS, NOISY_STEPS, SPENDING
from fedmix.recipes.private.steps import AskNoisySteps, NoisyEM


@dataclass(frozen=True)
class Stepping(Stage[Any]):
    """Whole steps with momentum, and then ever shorter ones, which average the noise out."""

    fits: tuple[NoisyEM, ...]
    steps: int  # in all
    part: float  # of the unspent budget, for the steps that are left
    taken: int = 0
    name = "refine"
    momentum = 0.5
    cooling = 1 / 3  # the part of the steps that are short

    @property
    def done(self) -> bool:
        return self.taken >= self.steps

    @property
    def _cooled(self) -> int:
        """How many short steps there have been, counting the next."""
        return max(0, self.taken + 1 - round((1 - self.cooling) * self.steps))

    @property
    def _momentum(self) -> float:
        return 0.0 if self._cooled else self.momentum

    def cost(self, context: FitContext) -> float:
        return self.part * context.ledger.unspent / (self.steps - self.taken)

    def ask(self, context: FitContext) -> AskNoisySteps:
        return AskNoisySteps(tuple(one.ask(self._momentum) for one in self.fits))

    def advance(self, answer: Released, context: FitContext) -> "Stepping":
        estimates, count = answer.estimates, len(answer.sums) // len(self.fits)
        rate = 2 / (2 + self._cooled)
        fits = tuple(
            one.stepped(estimates[at * count :][:count], rate, self._momentum, context.population)
            for at, one in enumerate(self.fits)
        )
        used = self.part / (self.steps - self.taken)
        part = (self.part - used) / (1 - used)
        return replace(self, fits=fits, part=part, taken=self.taken + 1)


def simple_models(context: FitContext, steps: int, least_bound: float) -> Stepping:
    """Those that `deviation` allows, side by side."""
    population, start = context.population, context.frame.start
    deviation = context.settings.deviation if has_pairs(context) else False
    names = {True: [UNCORRELATED], False: [POOLED], None: [POOLED, INTERCEPT]}[deviation]
    if context.wide:
        names = [POOLED]
    elif deviation is None and context.frame.width > 1 and len(start) <= PRIORS.widest_effects:
        names.append(UNCORRELATED)
    fits = tuple(
        NoisyEM.start(name, one_group(name, context), population, least_bound) for name in names
    )
    noise = (
        SPENDING.simple_noise
        * population.clients
        / _clients_per_deviation(context)
        / len(names) ** 0.5
    )
    return Stepping(
        fits, steps, context.ledger.price(noise, SPENDING.simple_part) / context.ledger.unspent
    )


def has_pairs(context: FitContext) -> bool:
    return context.population.paired > NOISY_STEPS.paired * context.population.clients


def one_group(name: str, context: FitContext) -> Mixture:
    start, response = context.frame.start, context.frame.response
    one, intercepts = start.new_ones(1), torch.arange(len(start)) % context.frame.width == 0
    random = intercepts & (name != POOLED) | (name == UNCORRELATED)
    scarcity = (
        NOISY_STEPS.ample_clients
        * context.ledger.deviation(context.ledger.budget.capacity)
        / context.population.clients
    )
    first = (scarcity * one).clamp(*NOISY_STEPS.first_intercepts)
    variances = torch.where(intercepts, first, NOISY_STEPS.first_slopes / context.frame.width)
    factors, directions = (
        variances[random].sqrt().diag(),
        start.new_zeros(len(start), int(random.sum())),
    )
    directions[random] = torch.eye(len(factors)).double()
    dispersion = response.family.first_dispersion * one
    return Mixture(start[None], dispersion, one, factors[None], directions, response.family_name)


def _clients_per_deviation(context: FitContext) -> float:
    per_weight = LISTS.clients_per_weight * context.population.inverse_root
    return per_weight * len(context.frame.start) + LISTS.clients_besides


@dataclass(frozen=True)
class Searching(Stepping):
    """EM from random components, as many as the budget allows."""

    simple: tuple[NoisyEM, ...] = ()  # set aside for the comparison
    longest: int = 0  # the list that the budget allows
    name = "search"
    momentum = 0.85
    cooling = 0.1

    @staticmethod
    def start(
        simple: Sequence[NoisyEM], context: FitContext, left: int, free: float
    ) -> "Searching":
        """It takes no steps if the budget does not allow two components.

        Only the part `free` of the unspent budget is for EM.
        """
        part = SPENDING.search_part * free
        steps = min(
            left,
            round(NOISY_STEPS.search + NOISY_STEPS.search_per_weight * len(context.frame.start)),
        )
        deviation = context.ledger.deviation(part * context.ledger.unspent / steps)
        needed = deviation * _clients_per_deviation(context) / LISTS.crowding
        longest = int(context.population.clients / needed)
        if longest < 2 or context.settings.groups == 1 or not has_pairs(context):
            return Searching((), 0, 0, simple=tuple(simple), longest=longest)
        root = _root(simple)
        listed = lists.scattered(
            root, min(longest, _wanted_length(context)), context.generator("start")
        )
        fit = NoisyEM.start(root.name, listed.mixture, context.population, root.least_bound)
        return Searching((fit,), steps, part, simple=tuple(simple), longest=longest)

    def advance(self, answer: Released, context: FitContext) -> "Searching":
        stage = super().advance(answer, context)
        assert isinstance(stage, Searching)
        (fit,), clients = stage.fits, answer.estimates[0]
        if stage.taken > LISTS.review_period:
            fit = lists.fed(fit, LISTS.starved * clients.error / float(clients.at_least(1).sum()))
        if not stage.taken % LISTS.review_period:
            growing = stage.taken + LISTS.review_period <= (1 - self.cooling) * self.steps
            generator = context.generator("moves", stage.taken)
            length = min(self.longest, _wanted_length(context))
            fit = lists.regrown(fit, length * growing, generator)
        return replace(stage, fits=(fit,))

    def rivals(self, context: FitContext) -> tuple[NoisyEM, ...]:
        """Simplest first: the simple models, the list without its near groups, and with them."""
        by_length = {
            len(listed): listed
            for fit in self.fits
            for near in (LISTS.cousins, LISTS.twins)
            for listed in [lists.merged(fit, near, context.settings.groups)]
        }
        prior = self.simple[0].mixture.prior
        groups = (listed.under(prior) for length, listed in by_length.items() if length > 1)
        return *self.simple, *groups

    def remarks(self, context: FitContext) -> list[str]:
        most = context.settings.groups or LISTS.longest
        if most == 1 or not has_pairs(context):
            return []
        if self.longest < 2:
            return [f"{TOO_SMALL} to search for groups, so the model has one"]
        found, fed = len(self.rivals(context)[-1]), self.longest / LISTS.crowding
        starved = found < most and fed < max(min(LISTS.ample, most), found + 1)
        return [f"{TOO_SMALL} to search well for groups, so some may be missed or merged"] * starved


def _wanted_length(context: FitContext) -> int:
    return min(LISTS.longest, max(LISTS.ample, 2 * (context.settings.groups or LISTS.longest)))


def _root(simple: Sequence[NoisyEM]) -> NoisyEM:
    """The model around which groups are sought: with random intercepts only if they matter."""
    by_name = {one.name: one for one in simple}
    if UNCORRELATED in by_name and POOLED not in by_name:
        return replace(by_name[UNCORRELATED], name=MIXED_GROUPS)
    mixed = by_name.get(INTERCEPT)
    if mixed and mixed.variances.sum() > LISTS.notable * mixed.mixture.dispersions:
        return replace(mixed, name=MIXED_GROUPS)
    root = by_name.get(POOLED) or by_name.get(HEAD) or simple[-1]
    pooled = root.mixture
    plain = Mixture.plain(pooled.weights, pooled.dispersions, pooled.family_name)
    return replace(root, mixture=plain, name=GROUPS)


@dataclass(frozen=True)
class Finishing(Stepping):
    """The winner's last steps, with the rest of the budget."""

    name = "polish"
    cooling = 0.7
