"""The one rule that chooses among models: take the preferred one that none clearly beats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from fedmix.core.policy import CHOICE


@dataclass(frozen=True)
class Leads:
    """Of M models. Each entry is by how much its column's model beats its row's."""

    gains: Tensor  # (M, M)
    standard_errors: Tensor  # (M, M)
    errors: Tensor  # (M,)
    decisive: float = math.inf  # the part of an error from which a lead needs no margin

    def beaten_by(self, margin: float | None = None) -> list[int | None]:
        """For each model, the one that beats it most clearly, if any does."""
        errors, margin = self.errors[:, None], margin or CHOICE.clear
        needed = (margin * self.standard_errors + CHOICE.worthwhile * errors).fmin(
            self.decisive * errors
        )
        beyond, rivals = (self.gains - needed).max(1)
        return [int(rival) if by > 0 else None for by, rival in zip(beyond, rivals, strict=True)]

    def first_unbeaten(self, preferred: Sequence[int]) -> int:
        """Noisy leads can go in a circle. The first then stands."""
        rivals = self.beaten_by()
        return next((model for model in preferred if rivals[model] is None), preferred[0])
