"""The question of every exchange of EM: steps for several models, and their scores."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.batches import pieces
from fedmix.core.block import Block
from fedmix.core.mixture.drifting import Drifting
from fedmix.core.mixture.e_step import Explanation, Statistics, responsibilities
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.moves import MoveStatistics, Trials
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.tuning import neighbours
from fedmix.core.mixture.validation import Scores, scored_batches, weighed_errors
from fedmix.core.policy import CHOICE, NODES, TUNING
from fedmix.errors import require
from fedmix.federation.aggregation import are_moments, bounded, total
from fedmix.federation.preparation import same
from fedmix.federation.question import Question, expect_mixtures
from fedmix.federation.sampling import Window
from fedmix.federation.view import NodeView


@dataclass(frozen=True)
class StepAnswer:
    sums: Statistics
    moves: MoveStatistics | None
    outcomes: Tensor  # (2,) clients on the nodes where it failed numerically, and on the others
    losses: Tensor | None = None  # as its `tuning` asks

    def __post_init__(self) -> None:
        counts = torch.stack([self.sums.clients, self.sums.rows, self.sums.squares])
        require(not ((counts < 0).any() or (self.outcomes < 0).any()), "it holds a negative count")

    @property
    def sound(self) -> Statistics:
        if self.outcomes[0] > NODES.failing * self.outcomes.sum():
            raise ArithmeticError
        return self.sums


@dataclass(frozen=True)
class AskTuning:
    """Each fold's held-out clients try the `neighbours` of its fit, under this prior."""

    prior: HeadPrior
    window: Window
    total: float  # as in `AskScores`
    cap: float

    def answer(self, view: NodeView, fits: Sequence[Mixture], held_out: int) -> Tensor:
        folds = fits[:held_out]
        require(folds, "it asks to tune a prior without held-out clients")
        losses = []
        for fold, mixture in enumerate(folds):
            models = neighbours(replace(mixture, prior=self.prior))
            blocks = view.held_blocks(self.window.holds, fold, len(folds))
            for held in pieces(blocks, lambda block: TUNING.turns * folds[0].cells(block)):
                held = scored_batches(view.sieve.scored_rows(held.double(), models[:1], self.total))
                first = held.ranks[: TUNING.rows].expand(len(held), -1)
                held = held.pick_rows(first, held.sizes.clamp(max=TUNING.rows))
                errors, _ = weighed_errors(held, models, self.total, self.cap, turns=TUNING.turns)
                losses.append(errors.sum(0))
        return total(losses)


@dataclass(frozen=True)
class AskDrifts:
    """The deviance under each of the last fit's `neighbours`, and then the rows."""

    window: Window

    def answer(self, view: NodeView, fits: Sequence[Mixture], held_out: int) -> Tensor:
        require(fits[-1].drift, "it asks to tune a drift that the model lacks")
        mixture, models = fits[-1], neighbours(fits[-1])

        def answer_block(block: Block) -> Tensor:
            block = view.sieve.fitted_rows(block.double(), mixture)
            explained = Explanation.of(block, mixture)
            assert isinstance(explained.effects, Drifting)
            counted = view.sieve.near_batches(block, explained).any(1)
            near = torch.stack([explained.effects.evidence(one, block.sizes) for one in models])
            evidence = (explained.joint + near - near[0]).logsumexp(2)
            return torch.cat([-2 * evidence, block.lengths[None]])[:, counted].sum(1)

        blocks = view.where(self.window.holds, min_rows=2)
        return total(map(answer_block, pieces(blocks, mixture.cells)))


@dataclass(frozen=True)
class AskStep:
    """The E-step for one model: once for each of its fits."""

    fits: tuple[Mixture, ...]
    folds: int  # so many of the fits, the first, each hold some clients out
    exact: bool  # whether to return the whole curvature
    window: Window = field(default_factory=Window)
    probes: Tensor | None = None  # (K, p); with them, the moves on the list are measured too
    tuning: AskTuning | AskDrifts | None = None
    longest: float | None = None  # rows that a client counts for at most

    def answer(self, view: NodeView, largest: float) -> StepAnswer:
        blocks = view.where(self.window.holds)
        failed, sound = sum(map(len, view.blocks())) * torch.eye(2).double()
        with suppress(torch.linalg.LinAlgError):
            answer = self._summed(blocks, view)
            answer = replace(answer, outcomes=sound, losses=self._losses(view))
            sums = *vars(answer.sums).values(), answer.losses
            if all(value is None or (value.abs() <= largest).all() for value in sums):
                return replace(answer, moves=answer.moves and bounded(answer.moves, largest))
        blank = self._summed([Block.empty(self.fits[0].columns)], view)
        nobody = NodeView.empty(0, self.fits[0].columns)
        return replace(blank, outcomes=failed, losses=self._losses(nobody))

    def measured(self, answer: StepAnswer) -> StepAnswer:
        """In each component's own terms, so that a node is not large for holding a wide group."""
        if not self.fits[0].family.linear:
            return answer
        sums, noise = answer.sums, torch.cat([fit.dispersions for fit in self.fits]).sqrt()
        own = replace(
            sums,
            evidence=sums.evidence + sums.rows * noise.log(),
            squares=sums.squares / noise**2,
            gradient=sums.gradient / noise[:, None],
            seen=sums.seen + sums.clients[:, None, None] * torch.eye(self.fits[0].rank),
        )
        return replace(answer, sums=own)

    def _losses(self, view: NodeView) -> Tensor | None:
        return None if self.tuning is None else self.tuning.answer(view, self.fits, self.folds)

    def _summed(self, blocks: list[Block], view: NodeView) -> StepAnswer:
        hold_out = self.folds > 0 and view.can_hold_out(blocks, self.folds)
        if hold_out and self.folds == len(self.fits) == 1 and self.probes is None:
            blocks = [block.take(~view.held_out(block, 1)[:, 0]) for block in blocks]
        # A model's folds start alike, and one explanation of the rows then serves them all.
        distinct = self.fits[:1] if same(self.fits[1:], self.fits[:-1]) else self.fits
        mixture, by_fit = Mixture.join(distinct), (len(distinct), len(distinct[0]))
        span = mixture.span(self.exact)
        precise = mixture.rank or mixture.family.precise
        trials = None if self.probes is None else Trials.of(mixture, self.probes.to(span))

        def answer_block(block: Block) -> StepAnswer:
            block = view.sieve.fitted_rows(block.double() if precise else block, mixture)
            explained = Explanation.of(block, mixture)
            posterior, evidence = responsibilities(explained.joint.unflatten(1, by_fit))
            counted = view.sieve.near_batches(block, explained).unflatten(1, by_fit).any(2)
            posterior.mul_(counted[..., None])
            if self.longest is not None:
                posterior.mul_(block.counted(self.longest)[:, None, None])
            evidence, moves = evidence.expand(-1, *by_fit).flatten(1), None
            held = view.held_out(block, self.folds) & hold_out
            if trials:
                judges = held[:, 0] if hold_out else None
                moves = MoveStatistics.of(
                    block, explained, posterior.flatten(1), evidence, trials, judges
                )
            kept = pad(~held, (0, len(self.fits) - self.folds), value=True)[..., None]
            sums = [
                Statistics.of(block, explained, (own * posterior).flatten(1), evidence, span)
                for own in kept.split(len(distinct), 1)
            ]
            return StepAnswer(Statistics.join(sums), moves, torch.zeros(2))

        sized = pieces(blocks, lambda block: mixture.cells(block, span.shape[1]))
        return total(map(answer_block, sized))


@dataclass(frozen=True)
class AskScores:
    models: tuple[tuple[Mixture, ...], ...]  # by fold, then by model
    window: Window
    total: float  # about the summed loss of the model from which the fit started
    cap: float  # on one client's error
    clock: Tensor | None = None  # (p,) with it, clients reveal their earlier rows
    likelihoods: bool = False  # whether to add those to the errors
    turns: int = CHOICE.turns  # sets of rows that each client reveals

    def answer(self, view: NodeView, largest: float) -> Scores:
        terms = self.total, self.cap, view.sieve, self.clock, self.likelihoods, self.turns

        def cells(block: Block) -> int:
            return max(one.cells(block) for one in self.models[0])

        scores = total(
            Scores.of(piece.double(), models, *terms)
            for fold, models in enumerate(self.models)
            for piece in pieces(view.held_blocks(self.window.holds, fold, len(self.models)), cells)
        )
        return bounded(scores, largest)


@dataclass(frozen=True)
class FitAnswer:
    clients: Tensor  # () on the nodes that answered
    steps: tuple[StepAnswer, ...]
    scores: Scores | None


@dataclass(frozen=True)
class AskFits(Question[FitAnswer]):
    steps: tuple[AskStep, ...]
    largest: float  # a step whose sums exceed this has failed
    scores: AskScores | None = None
    kind: Literal["fits"] = "fits"
    answer_type = FitAnswer
    bounded = True

    def check(self, width: int) -> None:
        mixtures = [fit for step in self.steps for fit in step.fits]
        mixtures += [model for fold in self.scores.models for model in fold] if self.scores else []
        expect_mixtures(mixtures, width)

    def is_possible(self, answer: FitAnswer) -> bool:
        scores = answer.scores
        return scores is None or (are_moments(scores.moments) and bool((scores.errors >= 0).all()))

    def measured(self, answer: FitAnswer) -> FitAnswer:
        return replace(answer, steps=tuple(map(AskStep.measured, self.steps, answer.steps)))

    def answer(self, view: NodeView) -> FitAnswer:
        return FitAnswer(
            torch.tensor(sum(map(len, view.blocks()))).double(),
            tuple(step.answer(view, self.largest) for step in self.steps),
            self.scores.answer(view, self.largest) if self.scores else None,
        )
