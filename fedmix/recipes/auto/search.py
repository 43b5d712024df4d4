"""The search for groups: EM on a plain mixture, whose list is merged, split and swept."""

from dataclasses import dataclass, replace

from torch import Tensor

from fedmix.core.mixture.e_step import Statistics
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.entries import Entries
from fedmix.core.mixture.m_step import absent
from fedmix.core.mixture.moves import MoveScores, MoveStatistics
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import EM, MOVES
from fedmix.core.robust.components import outlier_components
from fedmix.federation.context import FitContext
from fedmix.federation.sampling import Window
from fedmix.recipes.auto.policy import SEARCH
from fedmix.recipes.common.em_questions import AskStep, StepAnswer


@dataclass(frozen=True)
class Search:
    entries: Entries
    window: Window  # a sample while the list forms, then all clients
    limit: int  # of steps. The list grows only in the first half, so that it can settle.
    steps: int = 0
    objective: float | None = None  # log-likelihood per row
    best_gain: float = 0.0
    calm_steps: int = 0  # since the first rush, in which no move is judged
    swept: int = 0  # how many groups the list had when it was last swept
    pace: float = 1.0
    converged: bool = False

    @staticmethod
    def start(mixture: Mixture, context: FitContext, limit: int) -> "Search":
        window = context.sample(SEARCH.forming_clients * max(mixture.width, SEARCH.least_width))
        # In a wide fit, a split would need more clients to show than any federation has.
        entries = Entries.start(mixture, context.generator("probes"), splits=not context.wide)
        return Search(entries, window, limit)

    @property
    def mixture(self) -> Mixture:
        return self.entries.em.predictive

    @property
    def growing(self) -> bool:
        return 2 * self.steps <= self.limit

    @property
    def steady(self) -> bool:
        return self.pace < SEARCH.steady or not self.growing

    def ask(self, context: FitContext, folds: int) -> AskStep:
        """With one fold held out, or none."""
        mixture = self.entries.em.mixture.normalised()
        probes = self.entries.probes if self.calm_steps else None
        return AskStep((mixture,), folds, context.affords_curvature(mixture), self.window, probes)

    def advance(self, answer: StepAnswer, rate: float, context: FitContext, folds: int) -> "Search":
        """At this response rate. Raises an ArithmeticError if the step fails numerically."""
        sums, asked = answer.sound, self.entries.em.mixture.normalised()
        search = self._stepped(sums, rate, context)
        # Silent nodes are taken to hold their share of each component, so absence starves none.
        rows = sums.rows + (1 - rate) * asked.shares * context.rows
        away, enough = absent(asked, sums, rate), SEARCH.feeding_rows * (asked.columns + 1)
        fed = away | (rows >= rows.max().clamp(max=enough)) | (self.steps < SEARCH.least_rush)
        if answer.moves is None:
            return replace(search, entries=search.entries[fed])
        fitted = search.entries.em.fitted * (MOVES.held_out_chance if folds else 1)
        scores = MoveScores.of(asked, sums, answer.moves, self.entries.probes, fitted)
        entries, scores = search.entries.reviewed(answer.moves, scores, away)
        listed = fed & ~outlier_components(entries.em.reached, context.frame, context.rows)
        # Where the pace halves at each step, or the list cannot grow, a steady one is near enough.
        pace, brisk = entries.em[listed].pace(rate), 2 * search.pace < self.pace
        near = brisk or not (search.growing and entries.splits)
        settled = pace < max(
            SEARCH.steady if near else SEARCH.settled, context.slack * (rate >= EM.all_heard)
        )
        search = replace(search, entries=entries, converged=settled and search.steady)
        return search._revised(scores, answer.moves, fed, listed, context)._widened()

    def _stepped(self, sums: Statistics, rate: float, context: FitContext) -> "Search":
        em, last = self.entries.em, self.objective
        gain = 0 if last is None else (sums.objective - last) * float(sums.rows.sum())
        slow = gain <= SEARCH.slow_gain * self.best_gain
        apart = self.steps >= SEARCH.least_rush or (self.steps > 0 and self.pace < SEARCH.settled)
        calm = self.calm_steps > 0 or (slow and apart) or not self.growing
        constraints = Constraints(exact=context.affords_curvature(em.mixture))
        em = em.step(sums, constraints, context.frame, rate)
        return replace(
            self,
            entries=replace(self.entries, em=em),
            steps=self.steps + 1,
            objective=sums.objective,
            best_gain=max(self.best_gain, gain),
            calm_steps=self.calm_steps + calm,
            pace=em.pace(rate),
        )

    def _revised(
        self,
        scores: MoveScores,
        moves: MoveStatistics,
        fed: Tensor,
        listed: Tensor,
        context: FitContext,
    ) -> "Search":
        """Drop the components that are not `fed`, and make the moves that the scores support."""
        entries, bound = self.entries, context.settings.groups
        excess = int(listed.sum()) - (bound or SEARCH.longest_list)
        space = max(SEARCH.longest_list, 2 * (bound or 0)) - len(entries)
        room = max(0, min(-excess, space)) * self.growing * entries.splits

        # A sample shows only its part of what a real group is worth.
        free, part = fed & (entries.reviews > 0), context.usual_part if context.wide else 1
        bar = part * (self.window.length if self.steady else SEARCH.early_bar)
        dropped, merged = scores.removals(free, bar, listed, excess * self.steady)
        stays = fed.clone()
        stays[dropped + merged + scores.partners[merged].tolist()] = False
        mixed = stays & (entries.reviews >= SEARCH.reviews) & (scores.split > 1)
        split = [k for k in scores.split.argsort(descending=True).tolist() if mixed[k]][:room]
        stays[split] = False
        judged = bool(entries.reviews[stays].ge(SEARCH.reviews).all()) and not (merged or split)
        groups = int((listed & stays).sum()) + len(merged)
        sweep = self.steady and room > 0 and groups > self.swept and (judged or not self.swept)

        generator = context.generator("moves", self.steps)
        parts = [entries[stays], entries.merged(merged, scores.partners, generator)]
        if split:
            parts.append(entries.split(split, moves, generator))
        if sweep:
            count = max(SEARCH.least_sweepers, groups // SEARCH.groups_per_sweeper)
            parts.append(entries.sweepers(count, generator))
        spare = listed & stays & (scores.drop < bar)  # its partner was busy with another move
        pending = excess > 0 or sweep or (len(entries) > 1 and bool(spare.any()))
        return replace(
            self,
            entries=Entries.join(parts),
            swept=groups if sweep else self.swept,
            converged=self.converged and judged and not pending,
        )

    def _widened(self) -> "Search":
        formed = self.steady or self.calm_steps > SEARCH.reviews
        return self.reopened() if self.window.length < 1 and formed else self

    def reopened(self) -> "Search":
        """From some clients to all. The momentum would take the change for a trend."""
        entries = replace(self.entries, em=EMState.start(self.entries.em.reached))
        return replace(self, entries=entries, window=Window(), converged=False)
