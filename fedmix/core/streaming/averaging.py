"""`ClientPosterior`, row by row."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from fedmix.core.block import Block, unweighted
from fedmix.core.mixture.drifting import Drifting
from fedmix.core.mixture.e_step import effects_of
from fedmix.core.mixture.effects import Effects
from fedmix.core.mixture.kronecker import Kronecker
from fedmix.core.mixture.low_rank import LowRank
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import ROBUST
from fedmix.core.streaming.drifting import DriftingStream
from fedmix.core.streaming.kronecker import KroneckerStream
from fedmix.core.streaming.low_rank import LowRankStream
from fedmix.core.streaming.stream import Belief, Stream

STREAMS: dict[type[Effects], type[Stream]] = {
    Effects: Stream,
    LowRank: LowRankStream,
    Kronecker: KroneckerStream,
    Drifting: DriftingStream,
}
Sums = tuple[Tensor, ...]


class Rule(ABC):
    """How one client selects. It keeps sums of a fixed size, and blocks are of that one client."""

    stream: Stream

    @abstractmethod
    def initial(self) -> Sums: ...

    @abstractmethod
    def updated(self, sums: Sums, row: Block, count: Tensor) -> Sums:
        """By a row that follows so many others."""

    @abstractmethod
    def chosen(self, sums: Sums, count: Tensor) -> tuple[Tensor, Belief]:
        """The (1, K) chances of the components, and the belief about the client's effects."""

    def is_past(self, sums: Sums, row: Block, count: Tensor) -> Tensor | None:
        """(1, 1) whether the row is from before the last, if the rule keeps a time."""
        return None


class Averaging(Rule):
    """Whether wild rows are left out hangs on how many they come to be, as in `tamed`.

    So a family that has them keeps two posteriors: of all the rows, and of the others.
    """

    def __init__(self, mixture: Mixture) -> None:
        self.stream, self.gates = STREAMS[effects_of(mixture)](mixture), mixture.gates
        self.log_shares, self.wild = mixture.shares.log(), mixture.family.wild
        self.tames, self.prior = math.isfinite(self.wild), self.stream.initial()

    def initial(self) -> Sums:
        """The log-likelihoods, the log priors and the count of wild rows, and then the belief."""
        own = 0 * self.log_shares[None], *self.prior
        first, *belief = (torch.cat([part] * (1 + self.tames)) for part in own)
        return first, self.log_shares[None], first.new_zeros(1), *belief

    def updated(self, sums: Sums, row: Block, count: Tensor) -> Sums:
        before, priors, wild, *old = sums
        belief, likelihoods = self.stream.updated(tuple(old), row)
        after = before + likelihoods
        own = [after - after.amax(1, keepdim=True), *belief]
        if self.gates is not None:
            priors = priors.where(count > 0, unweighted(row.x[:, 0]) @ self.gates.T)
        if self.tames:
            far = self._is_far(row)
            skips = torch.stack([torch.zeros_like(far), far])
            pairs = zip((before, *old), own, strict=True)
            own = [a.where(skips.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs]
            wild = wild + far
        return own[0], priors, wild, *own[1:]

    def chosen(self, sums: Sums, count: Tensor) -> tuple[Tensor, Belief]:
        likelihoods, priors, wild, *belief = sums
        if self.tames:
            odd = ROBUST.odd_rows * wild[0] <= count
            likelihoods, *belief = (one[1:].where(odd, one[:1]) for one in (likelihoods, *belief))
        return (likelihoods + priors).softmax(1), tuple(belief)

    def is_past(self, sums: Sums, row: Block, count: Tensor) -> Tensor | None:
        return self.stream.is_past(self.chosen(sums, count)[1], row)

    def _is_far(self, row: Block) -> Tensor:
        """As `far_rows` has it."""
        means, variances = self.stream.predictors(self.prior, row)
        excess = ((row.y[..., None] - means) / self.wild).square() - self.stream.dispersions
        return (excess if variances is None else excess - variances).min() > 0
