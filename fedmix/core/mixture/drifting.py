"""Random effects beside a drifting level: a filter whitens the rows for `LowRank`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.block import Block, gram, unweighted
from fedmix.core.families.family import Working
from fedmix.core.mixture.drift import Drift, in_order
from fedmix.core.mixture.effects import Effects, Solved, Terms
from fedmix.core.mixture.kalman import CHUNK, Filter
from fedmix.core.mixture.low_rank import LowRank, part_of_step
from fedmix.core.mixture.parameters import Mixture


@dataclass(frozen=True)
class _Timeline:
    """Between a block's layout, (J, B, n · m, ·), and the filter's."""

    times: Tensor  # (B, n) sorted
    order: Tensor  # (B, n)
    outputs: int
    scales: Tensor  # (B, N, 1) by which sample weights have multiplied the rows, and so the levels

    @staticmethod
    def of(block: Block, drift: Drift, outputs: int) -> "_Timeline":
        scales = block.x[..., :1].where(block.present[..., None], 1)
        return _Timeline(
            *in_order(block, drift.clock), outputs, scales.repeat_interleave(outputs, 1)
        )

    def unscaled(self, values: Tensor) -> Tensor:
        """Sorted, and as if the rows had no weights."""
        return self.sorted(values / self.scales)

    def sorted(self, values: Tensor) -> Tensor:
        by_row = values.unflatten(2, (self.order.shape[1], self.outputs))
        return by_row.take_along_dim(self.order[None, :, :, None, None], 2).transpose(2, 3)

    def unsorted(self, values: Tensor) -> Tensor:
        places = self.order.argsort(1)[None, :, :, None, None]
        return values.transpose(2, 3).take_along_dim(places, 2).flatten(2, 3)


def _by_filter(values: Tensor, filters: int) -> Tensor:
    """(B, N, K) as the columns of one filter, or as a column for each of K."""
    return values[None] if filters == 1 else values.permute(2, 0, 1)[..., None]


def _by_component(values: Tensor) -> Tensor:
    """The inverse of `_by_filter`."""
    return values[0] if len(values) == 1 else values[..., 0].permute(1, 2, 0)


@dataclass(frozen=True)
class _Rows:
    """The working least squares, in the filter's layout."""

    times: Tensor  # (B, n)
    weights: Tensor  # (J, B, m, n, 1)
    z: Tensor  # (J, B, m, n, q)
    targets: Tensor  # (J, B, m, n, ·) around the components

    def solved(self, mixture: Mixture) -> tuple[Filter, Tensor, LowRank, Tensor]:
        """The filter, the whitened z, the effects on that, and the whitened rest of the targets."""
        assert mixture.drift is not None
        whiten = Filter.of(mixture.drift, self.times, self.weights[..., 0])
        white, targets = whiten(self.z), whiten(self.targets)
        residuals = _by_component(targets.flatten(2, 3))
        ones = torch.ones_like(residuals[..., :1])
        effects = LowRank.solve(white.flatten(2, 3), residuals, ones, mixture)
        means = effects.means[:, :, None, :, None]
        means = means.transpose(0, 4) if len(self.weights) == 1 else means
        return whiten, white, effects, targets - white @ means


@dataclass(frozen=True)
class Drifting(Effects):
    drift: Drift
    timeline: _Timeline
    rows: _Rows
    filter: Filter
    effects: LowRank  # on the whitened rows
    white: Tensor  # (J, B, m, n, q) their z
    pulls: Tensor  # (J, B, m, n, ·) a level is these times its covariances with the rows' levels
    levels: Tensor  # (B, N, K) at the rows
    working: Working

    @staticmethod
    def of(block: Block, mixture: Mixture, terms: Terms) -> Solved:
        """By the steps of `LowRank.of`."""
        family, dispersions, drift = mixture.family, mixture.dispersions, mixture.drift
        assert drift is not None
        timeline = _Timeline.of(block, drift, family.outputs)
        fixed, z = block.predictors(mixture.weights), block.along(mixture.directions.T)
        shifts = levels = torch.zeros_like(fixed)
        variances, spent = None, fixed.new_zeros(())
        for _ in range(family.reweightings):
            working = family.working(block, fixed + shifts + levels, dispersions, variances)
            around = working.residuals + working.centred(shifts) + levels
            own = Drifting._solve(working, z, around, timeline, mixture)
            aim = z @ own.effects.means.permute(1, 2, 0)
            part = part_of_step(aim + own.levels - shifts - levels, family.stride)[:, None]
            shifts, levels = shifts.lerp(aim, part), levels.lerp(own.levels, part)
            if not family.linear:
                uncertain = own._uncertainty()
                variances = working.row_variances(dispersions * uncertain)
                spent = (working.weights * uncertain).sum(1)
        predictors = fixed + shifts + levels
        log_likelihood = terms(block, predictors, dispersions, variances)[0]
        volume = own.effects.log_determinant + own.filter.log_determinant.T
        divergence = (own.squares / dispersions - spent + volume) / 2
        working = replace(working, residuals=working.centred(around - aim - own.levels))
        return Solved(own, log_likelihood, working, predictors, variances, divergence)

    @staticmethod
    def _solve(
        working: Working, z: Tensor, around: Tensor, timeline: _Timeline, mixture: Mixture
    ) -> "Drifting":
        drift, filters = mixture.drift, working.weights.shape[2]
        assert drift is not None
        weights = timeline.sorted(_by_filter(working.weights * timeline.scales.square(), filters))
        targets = timeline.unscaled(_by_filter(around, filters))
        rows = _Rows(timeline.times, weights, timeline.unscaled(working.contrasts(z)), targets)
        whiten, white, effects, left = rows.solved(mixture)
        pulls = whiten.back(left)
        residuals = _by_component(timeline.unsorted(_over(pulls, weights))) * timeline.scales
        shifts = working.centred(z @ effects.means.permute(1, 2, 0))
        levels = (around - shifts - residuals) * (working.weights > 0)
        return Drifting(drift, timeline, rows, whiten, effects, white, pulls, levels, working)

    def evidence(self, mixture: Mixture, sizes: Tensor) -> Tensor:
        """(B, K) of these working values under another drift, less a constant.

        Near the present drift it changes as the true likelihood does, and needs no reweighting.
        """
        whiten, _, effects, left = self.rows.solved(mixture)
        squares = _by_component(left.flatten(2, 3)).square().sum(1) + effects.squares
        volume = effects.log_determinant + whiten.log_determinant.T
        dispersions = mixture.dispersions
        return -(squares / dispersions + volume + sizes[:, None] * dispersions.log()) / 2

    def _uncertainty(self) -> Tensor:
        """(B, N, K) the variances of the rows' own predictors, over the dispersion."""
        weights = _by_filter(self.working.weights, len(self.white))
        left = _over(self.timeline.unsorted(self.filter.back(self.white)), weights)
        levels = _by_component(self.timeline.unsorted(self.filter.variances[..., None]))
        return self.effects.uncertainty(left) + levels

    @property
    def squares(self) -> Tensor:
        return self.effects.squares + self.noise_squares

    @property
    def noise_squares(self) -> Tensor:
        levels = self.levels / self.timeline.scales
        return (_by_component(self.timeline.unsorted(self.pulls)) * levels).sum(1)

    @property
    def fitted(self) -> Tensor:
        return self.effects.fitted

    @property
    def cells(self) -> int:
        filters, _, outputs, rows, rank = self.white.shape
        return filters * outputs * rows * (2 * min(rows, CHUNK) + rank + self.pulls.shape[4])

    def shifts(self, mixture: Mixture, probabilities: Tensor) -> Tensor:
        """As of each client's last row."""
        shifts, last = self.effects.shifts(mixture, probabilities), self.timeline.times[:, -1:]
        shifts[:, mixture.intercepts] += (self._levels(last) @ probabilities[..., None])[..., 0]
        return shifts

    def later(self, block: Block, owners: Tensor | slice, probabilities: Tensor) -> Tensor:
        now = self._levels(self._times(block), owners)
        last = self._levels(self.timeline.times[owners, -1:], owners)
        return block.x[..., :1] * (now - last) @ probabilities[..., None]

    def predictors(
        self, mixture: Mixture, block: Block, owners: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        z, times = block.along(mixture.directions.T), self._times(block)
        means = block.predictors(mixture.weights) + self._levels(times, owners)
        means = means + z @ self.effects.means[:, owners].permute(1, 2, 0)
        working = mixture.family.without_targets(means, mixture.dispersions)
        across = self.drift.covariances(self.timeline.times[owners], times)
        white = self.filter.picked(lambda part: part[:, owners])(across[None, :, None])
        known = (white.mT @ self.white[:, owners]).transpose(2, 3).flatten(2, 3)
        left = (self.drift.loadings.square().sum() - white.square().sum(3)).clamp(min=0)
        uncertain = self.effects.uncertainty(working.contrasts(z) - known, owners)
        uncertain = uncertain + left.transpose(2, 3).flatten(2).permute(1, 2, 0)
        return means, working.row_variances(mixture.dispersions * uncertain)

    def marginal(
        self,
        curvature: Tensor,
        rows: Tensor,
        amplitudes: Tensor,
        grams: Callable[[Tensor], Tensor] = gram,
        pairs: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        if pairs is None:
            contrasts = self.working.contrasts(rows[0])
            white = self.filter(self.timeline.unscaled(contrasts)).flatten(2, 3)
        else:
            count, line = len(self.effects.latent), self.timeline
            line = replace(line, order=line.order[pairs[1]], scales=line.scales[pairs[1]])
            own = self.filter.picked(lambda one: one.expand(count, *one.shape[1:])[pairs][None])
            white = own(line.unscaled(rows[None]))[0].flatten(1, 2)
        return self.effects.marginal(grams(amplitudes * white), white, amplitudes, grams, pairs)

    def moments(self, mixture: Mixture, posterior: Tensor) -> tuple[Tensor, Tensor]:
        return self.effects.moments(mixture, posterior)

    def _times(self, block: Block) -> Tensor:
        return unweighted(block.x) @ self.drift.clock

    def _levels(self, times: Tensor, owners: Tensor | slice = slice(None)) -> Tensor:
        """(B, N, K) at (B, n) times, for the batches `owners`."""
        across = self.drift.covariances(times, self.timeline.times[owners])
        levels = across[None, :, None] @ self.pulls[:, owners]
        return _by_component(levels.transpose(2, 3).flatten(2, 3))


def _over(pulls: Tensor, weights: Tensor) -> Tensor:
    return pulls / weights.clamp(min=torch.finfo(weights.dtype).tiny)
