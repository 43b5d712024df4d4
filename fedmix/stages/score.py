"""Score rivals on the clients that their fold held out, and name the winner."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.core import holdout
from fedmix.core.block import Block
from fedmix.core.mixture import Mixture
from fedmix.core.tempering import TEMPERS
from fedmix.stages.climbing import Folds, check_rivals
from fedmix.stages.protocol import Holding, Known, Question, Stage, total


@dataclass(frozen=True)
class Scores:
    errors: Tensor  # (R,) summed over the held-out clients
    products: Tensor  # (R, R) of each client's errors
    clients: Tensor  # ()


@dataclass(frozen=True)
class AskScores(Question[Scores]):
    rivals: tuple[tuple[Mixture, ...], ...]  # by fold, then by rival
    directions: Tensor
    folds: Folds
    cap: float  # on a row's squared error
    kind: Literal["scores"] = "scores"
    answer_type = Scores

    def check(self, width: int) -> None:
        check_rivals(self.rivals, self.directions, width)

    def answer(self, holding: Holding) -> Scores:
        blocks = holding.where(self._held_out, min_rows=2)
        return total(
            self._answer_block(block, fold) for block in blocks for fold in range(len(self.rivals))
        )

    def _held_out(self, block: Block) -> Tensor:
        return self.folds.takes_part(block) & (block.keys % self.folds.count < len(self.rivals))

    def _answer_block(self, block: Block, fold: int) -> Scores:
        held_out = block.keys % self.folds.count % len(self.rivals) == fold
        block = block.take(held_out).double().shuffled(1)
        device = block.x.device
        mixtures = [rival.to(device) for rival in self.rivals[fold]]
        errors = holdout.unseen_errors(block, mixtures, self.directions.to(device), self.cap)
        return Scores(errors.sum(0), errors.T @ errors, errors.new_tensor(len(block)))


@dataclass(frozen=True)
class Scoring(Stage[Scores]):
    rivals: tuple[tuple[Mixture, ...], ...]
    directions: Tensor
    folds: Folds
    cap: float
    winner: int | None = None
    name: Literal["score", "temper"] = "score"

    def ask(self, known: Known) -> AskScores:
        return AskScores(self.rivals, self.directions, self.folds, self.cap)

    def advance(self, answer: Scores, known: Known) -> "Scoring":
        clients = float(answer.clients)
        winner = holdout.choose(answer.errors, answer.products, clients, self._margins)
        return replace(self, winner=winner)

    @property
    def done(self) -> bool:
        return self.winner is not None

    def tempers(self, known: Known) -> "Scoring":
        """A second heat, between the tempered forms of this one's winner."""
        assert self.winner is not None
        columns = known.frame.columns @ self.directions
        forms = tuple(
            tuple(temper.apply(fold[self.winner], columns) for temper in TEMPERS)
            for fold in self.rivals
        )
        return replace(self, rivals=forms, winner=None, name="temper")

    @property
    def _margins(self) -> Tensor:
        """(R, R) the standard errors by which a column's rival must beat a row's."""
        rivals = self.rivals[0]
        if self.name == "temper":  # once the default is beaten, the least error wins
            return torch.eye(len(rivals), 1).expand(-1, len(rivals))
        # Two, not one, to unseat the mixed model, which meets the most challengers, and for the
        # plain list to unseat any: it was found on all clients, held-out ones too.
        mixed = torch.tensor([rival.deviates and len(rival) == 1 for rival in rivals])
        plain = torch.tensor([not rival.deviates for rival in rivals])
        return 1.0 + (mixed[:, None] | plain)
