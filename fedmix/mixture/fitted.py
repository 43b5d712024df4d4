"""The result of a fit, in the units of the input."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.data.batches import stack
from fedmix.data.block import Block
from fedmix.data.rows import Rows
from fedmix.errors import require
from fedmix.features.whitening import Whitening
from fedmix.mixture.outliers import catch_all
from fedmix.mixture.parameters import Mixture


@dataclass(frozen=True)
class Fitted:
    """Weights act on [1, x − centre]. The first L components are candidates, the rest outliers."""

    mixture: Mixture
    centre: Tensor  # (d,)
    newcomer: Tensor  # (1 + d,) the weights of a client without history
    gaps: Tensor  # (L, L) squared distances between the candidates, in the pooled metric

    def __post_init__(self) -> None:
        width, groups = self.mixture.width, self.groups
        require(
            (self.centre.shape, self.newcomer.shape) == ((width - 1,), (width,))
            and self.gaps.shape == (groups, groups)
            and 0 < groups <= len(self.mixture),
            "the arrays of a model disagree in shape",
        )

    @staticmethod
    def of(
        mixture: Mixture, newcomer: Tensor, outliers: Tensor, whitening: Whitening, most: int | None
    ) -> "Fitted":
        """From a whitened mixture. The candidates are the `most` largest that are no `outliers`."""
        order = mixture.shares.argsort(descending=True, stable=True)
        mixture, outliers = mixture.normalised()[order], outliers[order]
        outliers = outliers | ((~outliers).cumsum(0) > (most or len(mixture)))
        groups = mixture[~outliers]
        white = Mixture.join([groups, mixture[outliers], catch_all(groups.normalised())])
        scale, columns = whitening.scale, whitening.columns
        raw = replace(
            white,
            weights=whitening.pooled + scale * white.weights @ columns.T,
            dispersions=scale**2 * white.dispersions,
            factors=scale * white.factors,
            directions=columns @ white.directions,
        )
        gaps = (scale * torch.cdist(groups.weights, groups.weights)).square()
        return Fitted(raw, whitening.centre, whitening.pooled + scale * columns @ newcomer, gaps)

    @property
    def groups(self) -> int:
        return len(self.gaps)

    @property
    def deviates(self) -> bool:
        """Whether the candidates have random effects."""
        return bool(self.mixture.factors[: self.groups].any())

    def to(self, device: torch.device) -> "Fitted":
        tensors = self.centre, self.newcomer, self.gaps
        return Fitted(self.mixture.to(device), *(tensor.to(device) for tensor in tensors))

    def centred(self, x: Tensor) -> Tensor:
        """(..., 1 + d) in float64: what the weights act on."""
        return torch.nn.functional.pad(x - self.centre, (1, 0), value=1.0)

    def blocks(self, rows: Rows) -> Iterator[Block]:
        """Centred, and in float64. Their keys are positions in `rows.clients`."""
        keys = torch.arange(len(rows.clients), device=rows.x.device)
        for block in stack(rows, keys, lambda x, y: (self.centred(x), y.double())):
            yield from block.pieces(self.mixture.factors.numel())
