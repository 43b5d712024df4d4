"""A linear map of a row's columns, in a form that stays small where the columns are many."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rotation:
    """The matrix `factor`, or with a `rest` the square matrix rest · I − factor · factorᵀ."""

    factor: Tensor  # (d, r)
    rest: float = 0.0

    @staticmethod
    def identity(width: int) -> "Rotation":
        return Rotation(torch.zeros(width, 0).double(), 1.0)

    @staticmethod
    def whitening(axes: Tensor, variances: Tensor) -> "Rotation":
        """Along (d, r) principal axes. All others are taken to vary as the least of these."""
        scales = variances.rsqrt()
        return Rotation(axes * (scales.max() - scales).sqrt(), float(scales.max()))

    @property
    def matrix(self) -> Tensor:
        return self(torch.eye(len(self.factor)).to(self.factor)) if self.rest else self.factor

    def __call__(self, x: Tensor) -> Tensor:
        along = x @ self.factor.to(x)
        return self.rest * x - along @ self.factor.to(x).T if self.rest else along

    def back(self, weights: Tensor) -> Tensor:
        """Weights on rotated rows, as weights on the rows themselves."""
        return self(weights) if self.rest else weights @ self.factor.to(weights).T
