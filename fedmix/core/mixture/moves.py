"""The evidence for dropping, merging and splitting the components of a plain mixture."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fedmix.core.block import Block, trials_in
from fedmix.core.mixture import merging
from fedmix.core.mixture.e_step import NEGLIGIBLE, Explanation, Statistics
from fedmix.core.mixture.m_step import DAMPING
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import MOVES
from fedmix.core.stacked import SQUARES, Stacked

SURE = 1e-6  # this near to 1, rounding hides how badly the other components fit a batch


@dataclass(frozen=True)
class MoveStatistics(Stacked):
    judges: Tensor  # (K,) the clients on whom the next two are measured
    drop: Tensor  # (K,) log-likelihood lost without the component, before its share is handed on
    merge: Tensor  # (K,) log-likelihood lost by merging it with its partner
    pairs: Tensor  # (K, p) its split-half matrix (the paper's A) times its probe
    paired_rows: Tensor  # (K,) what that matrix is divided by to give the weights' covariance
    pair_squares: Tensor = field(metadata={SQUARES: True})  # (K,) of its terms along the probe

    @staticmethod
    def of(
        block: Block,
        explained: Explanation,
        posterior: Tensor,
        evidence: Tensor,
        trials: "Trials",
        held_out: Tensor | None = None,
    ) -> "MoveStatistics":
        """If (B,) clients are `held_out`, they alone judge the moves, and others aim the splits."""
        lengths = block.lengths
        judges = torch.ones_like(lengths, dtype=torch.bool) if held_out is None else held_out
        judging = posterior[judges]
        alone = (judging > 1 - SURE) * lengths[judges, None]
        others = (1 - judging).clamp_(min=SURE)
        merged = Explanation.of(block.take(judges), trials.merged).joint.sub_(evidence[judges])
        rest = (others - judging[:, trials.partners]).clamp_(min=SURE)
        rest += merged.clamp_(NEGLIGIBLE, -NEGLIGIBLE).exp_()

        posterior = posterior if held_out is None else posterior * ~held_out[:, None]
        return MoveStatistics(
            judging.sum(0),
            alone.sum(0) - others.log().sum(0),
            -rest.log().sum(0),
            *_paired(block, explained, posterior, trials.probes),
        )

    def turned(self, probes: Tensor) -> Tensor:
        """One power iteration on the probes, shifted so that they turn to positive eigenvalues."""
        pulled = torch.nn.functional.normalize(
            self.pairs, dim=1, eps=torch.finfo(torch.float64).tiny
        )
        return torch.nn.functional.normalize(pulled + probes / 2, dim=1)

    def split(self, mixture: Mixture, probes: Tensor) -> Mixture:
        """Two halves of every component, either side of it along its probe."""
        between = (self.pairs * probes).sum(1) / self.paired_rows
        between = between.clamp(*(part * mixture.dispersions for part in MOVES.split_parts))
        half = replace(
            mixture, dispersions=mixture.dispersions - between, shares=mixture.shares / 2
        )
        offsets = between.sqrt()[:, None] * probes
        return Mixture.join([replace(half, weights=half.weights + s * offsets) for s in (1, -1)])


def _paired(
    block: Block, explained: Explanation, posterior: Tensor, probes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums that show a split, as `MoveStatistics` holds them. Empty probes ask for none."""
    if not probes.numel():
        return probes, probes.sum(1), probes.sum(1)
    lengths, pulls = block.lengths, explained.working.pulls
    along = block.by_row(block.along(probes).mul_(pulls)).sum(2)
    # Each row meets the mean of the others, so that long batches do not drown the short ones.
    weight = posterior / (lengths - 1).clamp(min=1)[:, None]
    own = along if block.weights is None else along / trials_in(block.weights)[..., None]
    met = (along.sum(1, keepdim=True) - own).mul_(weight[:, None])
    return (
        block.gradients((met[:, :, None] * block.by_row(pulls)).flatten(1, 2)),
        (lengths * (lengths > 1)).to(posterior) @ posterior,
        (met * along).sum(1).square().sum(0),
    )


@dataclass(frozen=True)
class Trials:
    """The moves whose worth a node measures."""

    partners: Tensor  # (K,)
    merged: Mixture  # each component with its partner
    probes: Tensor  # (K, p) unit vectors, along which to split

    @staticmethod
    def of(mixture: Mixture, probes: Tensor) -> "Trials":
        partners = merging.partners(mixture)
        return Trials(partners, merging.merge(mixture, mixture[partners]), probes)


@dataclass(frozen=True)
class MoveScores:
    """The evidence on each move, in units that put the line between chance and fact at 1."""

    drop: Tensor  # (K,) log-likelihood lost, over what a spurious component would gain
    merge: Tensor  # (K,) likewise
    partners: Tensor  # (K,) with which it would merge
    split: Tensor  # (K,) of two groups either side of it, along its probe

    @staticmethod
    def of(
        mixture: Mixture, sums: Statistics, moves: MoveStatistics, probes: Tensor, fitted: Tensor
    ) -> "MoveScores":
        """For components that have `fitted` so many parameters each to the moves' judges."""
        clients, width = float(moves.judges.sum()), mixture.width
        chance = MOVES.chance_per_weight * fitted + 2 * math.log(clients + 1)
        partners = merging.partners(mixture)
        drop = (moves.drop + clients * (-mixture.shares).log1p()) / chance
        merge = moves.merge / chance
        gaps, twins = _noticeable_gaps(mixture, sums, chance).min(1)
        twinned = gaps < merge.clamp(max=1)
        errors = moves.pair_squares.sqrt().clamp(min=torch.finfo(torch.float64).tiny)
        split = (moves.pairs * probes).sum(1) / errors / (math.sqrt(2 * width) + MOVES.split_margin)
        return MoveScores(drop, gaps.where(twinned, merge), twins.where(twinned, partners), split)

    def removals(
        self, free: Tensor, bar: float, counted: Tensor, excess: int
    ) -> tuple[list[int], list[int]]:
        """The components to drop, and those to merge with their partners. Cheapest first.

        Moves scored under `bar` are made, and dearer ones until `excess` of the `counted` are gone.
        Only `free` components move, each once, since a move changes its neighbours' scores.
        """
        count, free = len(free), free.clone()
        chosen: tuple[list[int], list[int]] = ([], [])
        costs = torch.cat([self.drop, self.merge])
        for move in costs.argsort(stable=True).tolist() if count > 1 else ():
            merges, component = divmod(move, count)
            pair = [component, int(self.partners[component])]
            shortens = bool(counted[pair[: 1 + merges]].all())
            if free[pair].all() and (costs[move] < bar or (shortens and excess > 0)):
                free[pair] = False
                excess -= shortens
                chosen[merges].append(component)
        return chosen


def _noticeable_gaps(mixture: Mixture, sums: Statistics, chance: Tensor) -> Tensor:
    """(K, K) under 1 for twins, which differ in noise alone: predictions gain nothing by them."""
    errors = mixture.dispersions * mixture.width / sums.rows.clamp(min=1)
    unnoticed = 2 * (errors[:, None] + errors)
    gaps = torch.cdist(mixture.weights, mixture.weights).square() / unnoticed
    if sums.curvature.shape[1]:  # Wald's test ignores gaps along which one of the two has no data
        information = sums.curvature + torch.eye(mixture.width) * DAMPING
        errors = mixture.dispersions[:, None, None] * torch.linalg.pinv(information, hermitian=True)
        apart = mixture.weights[:, None] - mixture.weights
        wald = (apart * torch.linalg.solve_ex(errors[:, None] + errors, apart).result).sum(2)
        gaps = gaps.fmin(wald.abs() / (chance[:, None] + chance))
    return gaps.fill_diagonal_(torch.inf)
