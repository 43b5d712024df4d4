"""A node's rows as tensors, before they are sorted into batches."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

CHUNK_ROWS = 4096  # converted to float64 at a time


@dataclass(frozen=True)
class Rows:
    x: Tensor  # (n, d) float32 or float64
    y: Tensor  # (n,)
    owners: Tensor  # (n,) positions in `clients`
    clients: np.ndarray  # the distinct labels, in order of first appearance
    exposures: Tensor | None = None  # (n,) positive: what a count's rate is multiplied by
    sample_weights: Tensor | None = None  # (n,) positive

    def take(self, positions: np.ndarray) -> Self:
        index = torch.from_numpy(positions)
        present, owners = self.owners[index].unique(return_inverse=True)
        exposures, weights = (
            None if v is None else v[index] for v in (self.exposures, self.sample_weights)
        )
        return replace(
            self,
            x=self.x[index],
            y=self.y[index],
            owners=owners,
            clients=self.clients[present.numpy()],
            exposures=exposures,
            sample_weights=weights,
        )
