"""EM on mixtures whose lists are fixed: rivals side by side, or one model's last steps."""

from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.core import deviation
from fedmix.core.block import Block
from fedmix.core.climb import JITTER, Climb
from fedmix.core.mixture import Mixture, Sums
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
from fedmix.stages.refine import AskRefinement, plain_span

WIDEST_CURVED = 64  # beyond this p, curvatures are exact only where clients deviate
POLISHED = 0.02  # mean squared move per weight, in standard errors


@dataclass(frozen=True)
class Folds:
    """Which clients take part, and which of them each fold holds out."""

    count: int = 0  # fold f holds out the keys equal to f modulo this; 0 holds out none
    window: Window = field(default_factory=Window)
    always_rows: int = 0  # batches of so many rows take part, whatever the window

    @property
    def least_part(self) -> float:
        """The part of all clients that a fold trains on, less what chance may take."""
        return 0.85 * self.window.length * (1 - 1 / self.count) if self.count else 1

    def trains(self, block: Block, fold: int) -> Tensor:
        held_out = block.keys % self.count == fold if self.count else torch.tensor(False)
        return self.takes_part(block) & ~held_out

    def takes_part(self, block: Block) -> Tensor:
        return self.window.holds(block) | (block.sizes >= self.always_rows)


def check_rivals(rivals: tuple[tuple[Mixture, ...], ...], directions: Tensor, width: int) -> None:
    expect_shapes((directions, (width, *directions.shape[-1:])))
    mixtures = [mixture for fold in rivals for mixture in fold]
    expect_modest(sum(map(len, mixtures)))
    for mixture in mixtures:
        count = directions.shape[1] if mixture.deviates else 0
        expect_shapes(
            (mixture.weights, (len(mixture), width)),
            (mixture.factors, (len(mixture), count, count)),
        )


def span_of(mixture: Mixture, directions: Tensor) -> Tensor:
    if not mixture.deviates:
        return plain_span(mixture)
    return (
        torch.eye(len(directions)).to(directions)
        if len(directions) <= WIDEST_CURVED
        else directions
    )


@dataclass(frozen=True)
class AskSums(Question[tuple[tuple[Sums, ...], ...]]):
    rivals: tuple[tuple[Mixture, ...], ...]  # by fold, then by rival
    directions: Tensor
    folds: Folds
    kind: Literal["sums"] = "sums"
    answer_type = tuple[tuple[Sums, ...], ...]

    def check(self, width: int) -> None:
        check_rivals(self.rivals, self.directions, width)

    def answer(self, holding: Holding) -> tuple[tuple[Sums, ...], ...]:
        return tuple(self._answer_fold(fold, holding) for fold in range(len(self.rivals)))

    def _answer_fold(self, fold: int, holding: Holding) -> tuple[Sums, ...]:
        blocks = holding.where(lambda block: self.folds.trains(block, fold))
        training = replace(holding, blocks=lambda: blocks)
        deviating = iter(self._together([m for m in self.rivals[fold] if m.deviates], blocks))
        return tuple(
            next(deviating) if mixture.deviates else AskRefinement(mixture).answer(training).sums
            for mixture in self.rivals[fold]
        )

    def _together(self, rivals: list[Mixture], blocks: list[Block]) -> list[Sums]:
        """One pass serves all rivals with deviation."""
        if not rivals:
            return []
        device, sizes = blocks[0].x.device, [len(rival) for rival in rivals]
        joined, directions = Mixture.join(rivals).to(device), self.directions.to(device)
        span = span_of(joined, directions)
        sums = total(
            deviation.sums(piece.double(), joined, directions, span, sizes)
            for block in blocks
            for piece in block.pieces(len(joined) * block.y.shape[1] * span.shape[1])
        )
        return [sums[index] for index in torch.arange(len(joined)).split(sizes)]


@dataclass(frozen=True)
class Climbing(Stage[tuple[tuple[Sums, ...], ...]]):
    name: Literal["contest", "polish", "calibrate"]
    climbs: tuple[tuple[Climb, ...], ...]  # by fold, then by rival
    directions: Tensor
    limit: int
    folds: Folds = field(default_factory=Folds)
    movable: tuple[int, ...] | None = None  # for each rival, how many leading weights may move
    steps: int = 0
    objective: float | None = None
    converged: bool = False

    @property
    def done(self) -> bool:
        return self.converged or self.steps >= self.limit

    @property
    def rivals(self) -> tuple[tuple[Mixture, ...], ...]:
        return tuple(tuple(climb.reached for climb in fold) for fold in self.climbs)

    def ask(self, known: Known) -> AskSums:
        rivals = tuple(tuple(climb.mixture for climb in fold) for fold in self.climbs)
        return AskSums(rivals, self.directions, self.folds)

    def advance(self, answer: tuple[tuple[Sums, ...], ...], known: Known) -> "Climbing":
        movable = self.movable or (len(self.directions),) * len(answer[0])
        heard = known.heard(max(sums.clients.sum() for sums in answer[0]), self.folds.least_part)
        climbs = tuple(
            tuple(
                climb.step(sums, span_of(climb.mixture, self.directions), heard=heard, movable=free)
                for climb, sums, free in zip(fold, fold_sums, movable, strict=True)
            )
            for fold, fold_sums in zip(self.climbs, answer, strict=True)
        )
        pace = max(
            climb.pace
            for fold in climbs
            for climb in fold
            if climb.mixture.deviates or len(fold) == 1
        )
        objective = max(
            float(sums.evidence.sum() / sums.rows.sum().clamp(min=1)) for sums in answer[0]
        )
        converged = pace < POLISHED + JITTER * (1 - heard)
        return replace(
            self, climbs=climbs, steps=self.steps + 1, objective=objective, converged=converged
        )
