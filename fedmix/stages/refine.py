"""Refinement of a plain mixture: accelerated EM over every batch, and the moves on its list."""

from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.core import moves, plain, revision
from fedmix.core.background import vague
from fedmix.core.block import Block
from fedmix.core.climb import JITTER, absent
from fedmix.core.entries import Entries
from fedmix.core.mixture import Mixture, Sums
from fedmix.core.moves import Review
from fedmix.core.revision import Prices
from fedmix.stages.protocol import (
    Holding,
    Known,
    Question,
    Stage,
    Window,
    expect_modest,
    expect_shapes,
    total,
)

WIDEST_PLAIN_CURVED = 24  # up to this p, nodes return exact curvatures
LONGEST_LIST = 64  # unless the user's bound on the groups is higher
STEADY, SETTLED = 0.2, 0.01  # mean squared move per weight, in standard errors
CLOSING_STEPS = 8  # the last steps before the limit start nothing new


@dataclass(frozen=True)
class Refinement:
    sums: Sums
    review: Review | None


@dataclass(frozen=True)
class AskRefinement(Question[Refinement]):
    mixture: Mixture
    probes: Tensor | None = None  # (K, p); with them, the moves are priced too
    window: Window = field(default_factory=Window)
    kind: Literal["refine"] = "refine"
    answer_type = Refinement

    def check(self, width: int) -> None:
        shape = (len(self.mixture), width)
        expect_shapes((self.mixture.weights, shape))
        expect_modest(len(self.mixture))
        if self.probes is not None:
            expect_shapes((self.probes, shape))

    def answer(self, holding: Holding) -> Refinement:
        mixture, probes = self.mixture, self.probes
        if probes is not None:
            partner = moves.partners(mixture)
            merged = moves.merge(mixture, mixture[partner])

        def answer_block(block: Block) -> Refinement:
            fit = plain.Fit.of(block, mixture)
            posterior, evidence = plain.responsibilities(fit.joint)
            sums = plain.sums(block, fit, posterior, evidence, curved=is_curved(mixture))
            if probes is None:
                return Refinement(sums, None)
            return Refinement(
                sums, moves.review(block, fit, posterior, evidence, merged, partner, probes)
            )

        return total(map(answer_block, holding.where(self.window.holds)))


def is_curved(mixture: Mixture) -> bool:
    return mixture.weights.shape[1] <= WIDEST_PLAIN_CURVED


def plain_span(mixture: Mixture) -> Tensor:
    """The directions along which a plain mixture's curvature is exact: all or none."""
    width = mixture.weights.shape[1]
    return torch.eye(width, width if is_curved(mixture) else 0).double()


@dataclass(frozen=True)
class Refining(Stage[Refinement]):
    entries: Entries
    limit: int  # of steps
    sample: float  # the part of the clients in use: all, once the list has formed
    steps: int = 0
    objective: float | None = None  # log-likelihood per row
    best_gain: float = 0.0
    calm: bool = False  # the first rush is over, so the moves can be judged
    splits: int = 0
    swept: int = 0  # how many groups the list had when it was last swept
    converged: bool = False
    name: Literal["refine"] = "refine"

    @staticmethod
    def start(mixture: Mixture, known: Known, limit: int) -> "Refining":
        return Refining(Entries.start(mixture, known.generator("probes")), limit, known.ample)

    @property
    def done(self) -> bool:
        return self.converged or self.steps >= self.limit

    @property
    def mixture(self) -> Mixture:
        return self.entries.climb.reached.normalised()

    def ask(self, known: Known) -> AskRefinement:
        mixture = self.entries.climb.mixture.normalised()
        return AskRefinement(
            mixture, self.entries.probes if self.calm else None, Window(0, self.sample)
        )

    def advance(self, answer: Refinement, known: Known) -> "Refining":
        sums, review, asked = answer.sums, answer.review, self.entries.climb.mixture
        heard = known.heard(sums.clients.sum(), self.sample)
        stage = self._stepped(sums, heard)
        # Silent nodes are taken to hold their share of each component, so absence starves none.
        rows = sums.rows + (1 - heard) * asked.shares * known.rows
        away, enough = absent(asked, sums, heard), 1.5 * asked.weights.shape[1] + 2
        fed = away | (rows >= rows.max().clamp(max=enough)) | (self.steps < 3)
        if review is None:
            return replace(stage, entries=stage.entries[fed])

        prices = Prices.of(asked.normalised(), sums, review, self.entries.probes)
        entries, prices = stage.entries.reviewed(review, prices, heard, away)
        stage = replace(stage, entries=entries)._revised(prices, review, fed, heard, known)
        if stage.sample < 1 and (stage.converged or stage.steps >= 2 * stage.limit // 3):
            # Groups too rare for the sample get their chance in a new sweep.
            return replace(stage, sample=1.0, swept=0, converged=False)
        return stage

    def _stepped(self, sums: Sums, heard: float) -> "Refining":
        climb, rows = self.entries.climb, float(sums.rows.sum())
        objective = float(sums.evidence.sum()) / rows
        gain = 0 if self.objective is None else (objective - self.objective) * rows
        slow = gain < max(0.1 * self.best_gain, 0.05 * climb.mixture.weights.numel())
        return replace(
            self,
            entries=replace(
                self.entries, climb=climb.step(sums, plain_span(climb.mixture), heard=heard)
            ),
            steps=self.steps + 1,
            objective=objective,
            best_gain=max(self.best_gain, gain),
            calm=self.calm or (self.steps >= 5 and slow) or self.steps >= self.limit // 2,
        )

    def _revised(
        self, prices: Prices, review: Review, fed: Tensor, heard: float, known: Known
    ) -> "Refining":
        """Drop the components that are not `fed`, and make the moves that the prices support."""
        entries, bound = self.entries, known.settings.groups
        mixture, jitter = entries.climb.reached, JITTER * (1 - heard)
        pace = entries.climb.pace - jitter
        linear = fed & ~vague(mixture, known.frame, known.rows)
        groups = int(linear.sum())
        excess = groups - (bound or LONGEST_LIST)
        closing = self.steps > self.limit - CLOSING_STEPS
        space = max(LONGEST_LIST, 2 * (bound or 0)) - len(mixture)
        room = 0 if closing else max(0, min(-excess, space))

        # While the list is on the move, a component that seems spare may yet find its group.
        steady = pace < STEADY or closing
        free, bar = fed & (entries.reviews > 0), 1 if steady else 0.02
        dropped, merged = revision.removals(prices, free, bar, linear, excess * steady)
        stays = fed.clone()
        stays[dropped + merged + prices.partner[merged].tolist()] = False
        # The bar rises with the splits made, so that splitting and merging cannot go on for ever.
        mixed = stays & (entries.reviews >= 2) & (prices.split > 1.1 ** (self.splits // 16))
        split = [k for k in prices.split.argsort(descending=True).tolist() if mixed[k]][:room]
        stays[split] = False

        generator = known.generator("moves", self.steps)
        parts = [entries[stays], entries.born(merged, split, prices, review, generator)]
        sweep = bool(stays.all()) and groups > self.swept and room > 0 and pace < 5 * STEADY
        if sweep:
            parts.append(Entries.start(moves.sweepers(mixture, generator), generator))
        unchanged = bool(stays.all() and entries.reviews.min() >= 3) and not sweep and excess <= 0
        return replace(
            self,
            entries=Entries.join(parts),
            swept=groups if sweep else min(self.swept, groups),
            splits=self.splits + len(split),
            converged=unchanged and steady and entries.climb[linear].pace - jitter < SETTLED,
        )
