"""The components of a list that is still changing, and what is remembered about each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.mixture.em import EMState
from fedmix.core.mixture.merging import merge
from fedmix.core.mixture.moves import MoveScores, MoveStatistics
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import MOVES
from fedmix.core.stacked import Stacked


@dataclass(frozen=True)
class Entries(Stacked):
    em: EMState
    probes: Tensor  # (K, p) one power iteration per exchange turns each to the best split
    reviews: Tensor  # (K,) exchanges in which its moves were scored
    worth: Tensor  # (K,) the score for dropping it, remembered while nodes are missing

    @staticmethod
    def start(mixture: Mixture, generator: torch.Generator, splits: bool = True) -> "Entries":
        probes = noise((len(mixture), mixture.width * splits), generator)
        probes = torch.nn.functional.normalize(probes, dim=1)
        reviews, worth = (
            torch.full((len(mixture),), 0),
            torch.full_like(mixture.shares, MOVES.untried),
        )
        return Entries(EMState.start(mixture), probes, reviews, worth)

    @property
    def splits(self) -> bool:
        """Whether the list can grow. Without probes it cannot."""
        return self.probes.shape[1] > 0

    def reviewed(
        self, moves: MoveStatistics, scores: MoveScores, away: Tensor
    ) -> tuple["Entries", MoveScores]:
        """A sharp group keeps its place while its nodes are `away`."""
        mixture = self.em.mixture
        sharp = mixture.dispersions < 2 * mixture.typical_dispersion
        worth = scores.drop.maximum(self.worth).where(away & sharp, scores.drop)
        merging = scores.merge.masked_fill(away | away[scores.partners], torch.inf)
        entries = Entries(self.em, moves.turned(self.probes), self.reviews + 1, worth)
        return entries, replace(scores, drop=worth, merge=merging)

    def merged(self, chosen: list[int], partners: Tensor, generator: torch.Generator) -> "Entries":
        mixture = self.em.reached
        merged = merge(mixture[chosen], mixture[partners[chosen]])
        return Entries.start(merged, generator, self.splits)

    def split(
        self, chosen: list[int], moves: MoveStatistics, generator: torch.Generator
    ) -> "Entries":
        halves = moves[chosen].split(self.em.reached[chosen], self.probes[chosen])
        return Entries.start(halves, generator)

    def sweepers(self, count: int, generator: torch.Generator) -> "Entries":
        """Components as wide as the population. They gather the groups that the list missed."""
        mixture = self.em.reached
        variance = mixture.total_variance
        nudges = (
            MOVES.nudge
            * (variance / mixture.width).sqrt()
            * noise((count, mixture.width), generator)
        )
        wide = Mixture.plain(mixture.mean + nudges, variance.repeat(count), mixture.family_name)
        return Entries.start(replace(wide, shares=MOVES.sweepers_share * wide.shares), generator)


def noise(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
