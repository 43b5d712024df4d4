"""The result of a fit, in the units of the input."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.batches import stack
from fedmix.core.block import Block
from fedmix.core.features.curves import CHUNK_ROWS, Curves
from fedmix.core.features.design import Design
from fedmix.core.features.shocks import Shocks
from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.drift import Drift
from fedmix.core.mixture.head_prior import SKEW
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.robust.components import catch_all
from fedmix.core.rows import Rows
from fedmix.errors import require


@dataclass(frozen=True)
class Fitted:
    """Weights act on the design's rows. The first L components are candidates, then outliers."""

    mixture: Mixture
    centre: Tensor  # (d,)
    newcomer: Tensor  # (m · p,) the weights of a client without history
    gaps: Tensor  # (L, L) squared distances between the candidates, in the pooled metric
    ceiling: float | None = None  # on a new row's predictor, before its offset
    curves: Curves | None = None
    errors: Tensor | None = None  # (L, [C,] 1 + d) standard errors of the intercepts and slopes
    trust: float = 1.0  # the part of the random effects' spread that a client's own weights rely on
    shocks: Shocks | None = None

    def __post_init__(self) -> None:
        width, groups = self.mixture.width, self.groups
        for shared in self.curves, self.shocks:
            if shared is not None:
                shared.check(self.centre.numel())
        require(
            (self.centre.dim(), self.newcomer.shape) == (1, (width,))
            and self.design.width == self.mixture.columns
            and self.gaps.shape == (groups, groups)
            and 0 < groups <= len(self.mixture),
            "the arrays of a model disagree in shape",
        )

    @staticmethod
    def of(
        mixture: Mixture,
        newcomer: Tensor,
        outliers: Tensor,
        whitening: Whitening,
        most: int | None,
        curves: Curves | None,
        shocks: Shocks | None = None,
    ) -> "Fitted":
        """From a whitened mixture. The candidates are the `most` largest that are no `outliers`."""
        order = mixture.shares.argsort(descending=True, stable=True)
        mixture, outliers = mixture.normalised()[order], outliers[order]
        outliers = outliers | ((~outliers).cumsum(0) > (most or len(mixture)))
        groups = mixture[~outliers]
        white = Mixture.join([groups, mixture[outliers], catch_all(groups.normalised())])
        scale = whitening.scale
        raw = replace(
            white,
            weights=whitening.unwhitened(white.weights),
            dispersions=scale**2 * whitening.response.row_weight * white.dispersions,
            factors=scale * white.factors,
            directions=whitening.slopes(white.directions.T).T,
            gates=None if white.gates is None else white.gates @ whitening.columns.T,
            prior=None,
            drift=None,
        )
        if white.prior is not None:
            relative = white.prior.scales.new_ones(3)
            relative[:SKEW] /= whitening.response.row_weight
            raw = replace(raw, prior=replace(white.prior.scaled(relative), rotation=whitening.turn))
        if white.drift is not None:
            scales = white.drift.scales.clone()
            scales[:2] /= whitening.response.row_weight
            raw = replace(raw, drift=Drift(scales, whitening.columns @ white.drift.clock))
        gaps = (scale * torch.cdist(groups.weights, groups.weights)).square()
        newcomer = whitening.unwhitened(newcomer)
        centre = whitening.centre
        if curves is not None:  # the fit centred their columns, and their constant now does
            centre, levels = centre.tensor_split([-curves.outputs])
            coefficients = curves.coefficients[-1:].clone()
            coefficients[0, 0] -= levels
            curves = replace(curves, coefficients=coefficients)
        if shocks is not None:
            centre, levels = centre.tensor_split([-shocks.outputs])
            shocks = replace(shocks, levels=shocks.levels - levels)
        return Fitted(
            raw, centre, newcomer, gaps, whitening.response.ceiling, curves, shocks=shocks
        )

    @property
    def design(self) -> Design:
        return Design(self.centre, self.curves, self.shocks)

    @property
    def groups(self) -> int:
        return len(self.gaps)

    @property
    def trusted(self) -> Mixture:
        return self.mixture.narrowed(self.trust)

    @property
    def deviates(self) -> bool:
        """Whether the candidates have random effects."""
        return bool(self.mixture.prior or self.mixture.factors[: self.groups].any())

    def curve_along(self, column: int, values: Tensor) -> Tensor:
        """(n, m) the mean client's predictors along one column, with the rest at their means."""
        x = self.centre.repeat(len(values), 1)
        x[:, column] = values
        return self.design.rows(x) @ self.mixture.mean.view(-1, self.design.width).T

    def new_rows(self, x: Tensor, exposures: Tensor | None, weights: Tensor | None) -> Block:
        """Each of n rows as a batch without history, in whose padding it lies."""
        x = torch.cat([self.design.rows(chunk) for chunk in x.split(CHUNK_ROWS)])[:, None]
        offsets = None if exposures is None else exposures.log()[:, None]
        weights = None if weights is None else weights[:, None]
        nothing = torch.zeros(len(x), dtype=torch.int64)
        return Block(x, 0 * x[..., 0], nothing, nothing, offsets, weights)

    def unforeseen(self, block: Block) -> Tensor | float:
        """(B, n, 1) the variance of the shared shock at these rows' dates."""
        if self.shocks is None:
            return 0.0
        return self.shocks.variances[self.shocks.spans(self.design.slopes(block.x))][..., None]

    def posterior(self, block: Block) -> ClientPosterior:
        """The model's own, for what is uncertain: intervals, newcomers and standard errors."""
        return ClientPosterior.of(block, self.mixture, self.ceiling)

    def stranger(self, block: Block) -> ClientPosterior:
        """For clients without history. A personal head has one for them, unless it has gates."""
        mixture = self.mixture
        if mixture.prior is not None and mixture.gates is None:
            mixture = replace(mixture[:1], weights=self.newcomer[None])
        return ClientPosterior.of(block, mixture, self.ceiling)

    def personal(self, block: Block) -> ClientPosterior:
        """For a client's weights and predictions."""
        return ClientPosterior.of(block, self.trusted, self.ceiling)

    def blocks(self, rows: Rows) -> Iterator[Block]:
        """Centred, and in float64. Their keys are positions in `rows.clients`."""
        keys = torch.arange(len(rows.clients))
        for block in stack(rows, keys, lambda raw: replace(raw, x=self.design.rows(raw.x))):
            yield from self.mixture.family.weighted(block).pieces(self.mixture.cells(block))
