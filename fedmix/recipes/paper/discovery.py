"""The server's side of discovery: the paper's Algorithm 1, from many anchors at once.

Each step is two exchanges: the subspaces, then the gradients. Step 0 scouts at w = 0 with no
anchor, and its replies choose the anchors. Without the filter test, its subspace is all there is.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fedmix.core.families.target_types import NUMBERS
from fedmix.errors import require
from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.federation.sampling import Window
from fedmix.recipes.paper import anchors, clipping, filtering, subspace
from fedmix.recipes.paper.constants import Constants
from fedmix.recipes.paper.descent import NO_ANCHOR, Descent, Medium
from fedmix.recipes.paper.questions import AskGradients, AskSubspaces, Pairs, Step, Subspaces

STEPS = {"paper": 24, "auto": 0}  # after the scout, whose replies give the first step
LATER_EXCHANGES = {"paper": 1, "auto": 5}  # the least that each method needs afterwards
WIDEST_MATRIX = 128  # beyond this p, subspace matrices are only ever applied to sketches
POWER_STEPS = 3  # exchanges that the scout's sketch gets; later steps start from it
LEAST_SAMPLE, AMPLE_SAMPLE = 10_000, 250_000  # clients, for a rough subspace and a precise one
AMPLE_PER_WEIGHT = 2500  # clients, where that is more
LEAST_STEPS_TO_RENEW = 12


@dataclass(frozen=True)
class Discovering(Stage[Any]):
    constants: Constants
    descent: Descent
    steps: int
    number: int = 0
    sketched: int = 0  # subspace exchanges in this step
    name = "discover"

    @staticmethod
    def start(context: FitContext, exchanges: int) -> "Discovering":
        """With the steps that so many exchanges allow, beside the scout and the later stages."""
        settings, constants, width = (
            context.settings,
            Constants.of(context),
            len(context.frame.start),
        )
        linear = context.frame.response.family.linear
        require(linear or not settings.symmetrise, f"symmetrise needs family={NUMBERS.name!r}")
        if settings.method == "paper":
            forbidden = "method='paper' needs the filter test, which min-batches forbids"
            require(not context.sums_only, forbidden)
            lacking = (
                f"too few clients: method='paper' needs 2 of {constants.medium_rows} rows or more"
            )
            require(constants.filtering, lacking)
        others = POWER_STEPS + 1 + LATER_EXCHANGES[settings.method]
        affordable = (exchanges - others) // 2
        usual = max(STEPS[settings.method], settings.disjoint or bool(settings.anchors))
        steps = settings.steps or min(usual, affordable)
        needed = settings.max_exchanges - exchanges + 2 * steps + others
        require(steps <= affordable, f"{steps} steps need max_exchanges of at least {needed}")
        shape = width, min(constants.groups, width)
        noise = torch.randn(shape, generator=context.generator("sketch"), dtype=torch.float64)
        descent = Descent.start(torch.tensor([NO_ANCHOR]), torch.linalg.qr(noise).Q)
        whole = width <= constants.groups and settings.method == "auto"  # any basis spans it
        return Discovering(constants, descent, steps, sketched=int(whole))

    @property
    def done(self) -> bool:
        return self.number > self.steps or (self._has_subspaces and not self.constants.filtering)

    def ask(self, context: FitContext) -> AskSubspaces | AskGradients:
        descent, constants, settings = self.descent, self.constants, context.settings
        disjoint = self.steps if settings.disjoint and self.number else 0
        rows = constants.medium_rows // (2 if settings.symmetrise else 1) // (2 if disjoint else 1)
        step = Step(
            context.frame.start + descent.weights,
            descent.clips,
            descent.anchors,
            constants.medium_rows,
            parts=clipping.part_count(rows),
            number=self.number,
            disjoint_steps=disjoint,
            symmetrise=settings.symmetrise,
            max_norm=settings.max_norm,
            family_name=context.frame.response.family_name,
        )
        own = Window((self.number - 1) / disjoint, 1 / disjoint) if disjoint else Window()
        if not self._has_subspaces:
            return AskSubspaces(step, own if disjoint else self._sample(context), self._sketches)
        window = Window(own.start, min(own.length, constants.medium_part))
        return AskGradients(step, window, descent.bases, descent.headings, constants.most_reports)

    def advance(self, answer: Subspaces | list[Medium], context: FitContext) -> "Discovering":
        if isinstance(answer, Subspaces):
            return replace(self, descent=self._with_subspaces(answer), sketched=self.sketched + 1)
        medium = Medium.join(answer)
        medium = replace(medium, losses=medium.losses / context.frame.response.loss)
        medium = medium[medium.keys.argsort(stable=True)]
        among_first = torch.arange(len(medium)) < self.constants.most_reports
        medium = medium[among_first | torch.isin(medium.keys, self.descent.anchors)]
        descent = self._stepped(medium, context) if self.number else self._anchored(medium, context)
        return replace(self, descent=descent, number=self.number + 1, sketched=0)

    @property
    def _sketches(self) -> Tensor | None:
        return self.descent.bases if self.descent.weights.shape[1] > WIDEST_MATRIX else None

    @property
    def _has_subspaces(self) -> bool:
        from_scratch = self._sketches is not None and self.number == 0
        return self.sketched >= (POWER_STEPS if from_scratch else 1)

    def _sample(self, context: FitContext) -> Window:
        """Only the scout and the paper's last steps need a precise subspace."""
        late = context.settings.method == "paper" and self.number > 2 * self.steps // 3
        width = len(context.frame.start)
        rough = max(2 * width * self.constants.groups**2, LEAST_SAMPLE)  # a quarter of the paper's
        precise = max(AMPLE_PER_WEIGHT * width, AMPLE_SAMPLE)
        length = min(1, (precise if late or self.number == 0 else rough) / context.clients)
        return Window(self.number * length % 1, length)

    def _with_subspaces(self, answer: Subspaces) -> Descent:
        descent, sketches = self.descent, self._sketches
        matrices = [] if answer.matrices is None else [answer.matrices]
        if answer.pairs:
            pairs = Pairs.join(answer.pairs).gradients.double().unbind(1)
            matrices.append(subspace.pair_matrices(pairs, sketches))
        summed = torch.stack(matrices).sum(0)
        if sketches is None:
            bases = subspace.top_subspace(summed, descent.bases.shape[2])
        else:
            bases = subspace.power_step(summed, sketches)
        clips = answer.clips.where(answer.clips > 0, descent.clips)
        # Laid out as a checkpoint holds them, or a resumed run might round otherwise.
        return replace(descent, bases=bases.contiguous(), clips=clips)

    def _anchored(self, medium: Medium, context: FitContext) -> Descent:
        """Choose the anchors from the scout's replies, which also serve for their first step."""
        settings, groups, basis = context.settings, self.constants.groups, self.descent.bases[0]
        if settings.anchors:
            return Descent.start(torch.tensor(settings.anchors), basis)
        parts = medium.parts(0)
        needed = 4 * self.steps if settings.disjoint else 2
        rows = parts.counts.sum(1)
        eligible = (rows >= needed) & ((rows >= rows.median()) | (not settings.disjoint))
        if not eligible.any():
            require(
                settings.method == "auto",
                f"no medium batch answered with the {needed} rows that an anchor needs; "
                "check the nodes, and the options steps and max_norm",
            )
            return self.descent
        picks = anchors.spread_out(filtering.filter_statistic(parts, parts), groups, eligible)
        descent = Descent.start(medium.keys[picks], basis)
        return descent if settings.disjoint else descent.step(medium, groups)

    def _stepped(self, medium: Medium, context: FitContext) -> Descent:
        settings, steps = context.settings, self.steps
        rows = medium.counts[torch.isin(medium.keys, self.descent.anchors)].sum(1)
        require(
            not settings.anchors or (rows >= 2).all(), "an anchor has too few rows for these steps"
        )
        descent = self.descent.step(medium, self.constants.groups, disjoint=settings.disjoint)
        if settings.method != "paper" or not len(medium):
            return descent
        if self.number == steps:
            return descent[anchors.shortlist(medium.losses, settings.groups or len(descent))]
        free = not (settings.anchors or settings.disjoint) and steps >= LEAST_STEPS_TO_RENEW
        due = self.number in (steps // 3, steps // 2, 2 * steps // 3)
        return descent.renewed(medium, self.constants.groups) if free and due else descent
