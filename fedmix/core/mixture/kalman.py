"""A Kalman filter for drifting levels, as a linear map that whitens a batch's rows.

With the rows' weights W and the drift's covariance G, the map A has AᵀA = (W⁻¹ + G)⁻¹. It takes a
chunk of rows at a time, so its cost is linear in their number.

Values are (J, B, m, n, ·), in the order of time. J is the number of components, or 1 if they share
their weights, and each of the m predictors drifts by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fedmix.core.mixture.drift import Drift

CHUNK = 32  # rows


class _Chunk(NamedTuple):
    """The states are those at the last time of the chunk before."""

    root: Tensor  # (J, B, m, c, c) whitens the rows' surprises
    reach: Tensor  # (1, B, 1, c, 3) from the states to the rows' levels
    transition: Tensor  # (1, B, 1, 3, 3) to the next chunk's states
    gain: Tensor  # (J, B, m, 3, c) from the whitened surprises to those
    prior: Tensor  # (J, B, m, c, c) the levels' covariance, given the chunks before
    log_determinant: Tensor  # (J, B, m)


@dataclass(frozen=True)
class Filter:
    chunks: tuple[_Chunk, ...]

    @staticmethod
    def of(drift: Drift, times: Tensor, weights: Tensor) -> "Filter":
        """For (B, n) sorted times, and (J, B, m, n) weights."""
        times, loadings = times[None, :, None], drift.loadings
        pieces = [*zip(times.split(CHUNK, -1), weights.sqrt().split(CHUNK, -1), strict=True)]
        chunks: list[_Chunk] = []
        explained, before = times.new_zeros(3, 3), times[..., :1]
        for own, amplitudes in pieces:
            prior, last = drift.covariances(own, own), own[..., -1:]
            reach = transition = gain = before  # unused, if one chunk holds all
            if len(pieces) > 1:
                reach = loadings @ drift.transitions(own - before)
                prior = prior - reach @ explained @ reach.mT
            scaled = amplitudes[..., None] * prior * amplitudes[..., None, :]
            cholesky = torch.linalg.cholesky(scaled + torch.eye(own.shape[-1]))
            root = torch.linalg.solve_triangular(cholesky, amplitudes.diag_embed(), upper=False)
            if len(pieces) > 1:
                transition = drift.transitions(last - before)[..., 0, :, :]
                across = (drift.transitions(last - own) @ loadings).mT
                gain = (across - transition @ explained @ reach.mT) @ root.mT
                explained, before = transition @ explained @ transition.mT + gain @ gain.mT, last
            volume = 2 * cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            chunks.append(_Chunk(root, reach, transition, gain, prior, volume))
        return Filter(tuple(chunks))

    def __call__(self, values: Tensor) -> Tensor:
        """A times them."""
        parts: list[Tensor] = []
        states = values.new_zeros(3, values.shape[-1])
        for chunk, own in zip(self.chunks, values.split(CHUNK, -2), strict=True):
            parts.append(chunk.root @ (own - chunk.reach @ states if parts else own))
            if len(parts) < len(self.chunks):
                states = chunk.transition @ states + chunk.gain @ parts[-1]
        return torch.cat(parts, -2)

    def back(self, values: Tensor) -> Tensor:
        """Aᵀ times them."""
        parts: list[Tensor] = []
        states = values.new_zeros(3, values.shape[-1])
        for chunk, own in reversed([*zip(self.chunks, values.split(CHUNK, -2), strict=True)]):
            parts.append(chunk.root.mT @ (own + chunk.gain.mT @ states if parts else own))
            if len(parts) < len(self.chunks):
                states = chunk.transition.mT @ states - chunk.reach.mT @ parts[-1]
        return torch.cat(parts[::-1], -2)

    @property
    def log_determinant(self) -> Tensor:
        """(J, B) of I + W G."""
        return torch.stack([chunk.log_determinant for chunk in self.chunks]).sum((0, 3))

    @property
    def variances(self) -> Tensor:
        """(J, B, m, n) of the levels, given the rows up to the end of their chunk."""
        left = (
            one.prior.diagonal(dim1=-2, dim2=-1) - (one.root @ one.prior).square().sum(-2)
            for one in self.chunks
        )
        return torch.cat([*left], -1).clamp(min=0)

    def picked(self, pick: Callable[[Tensor], Tensor]) -> "Filter":
        """With one choice made along the first two axes of all its parts."""
        return Filter(tuple(_Chunk(*map(pick, chunk)) for chunk in self.chunks))
