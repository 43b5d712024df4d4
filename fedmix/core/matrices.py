"""Functions of stacked symmetric matrices that torch lacks."""

import torch
from torch import Tensor


def power(matrices: Tensor, exponents: Tensor | float) -> Tensor:
    """Of (K, q, q) positive definite matrices, even if rounding has left one slightly singular."""
    values, vectors = torch.linalg.eigh(matrices)
    return vectors * (values.clamp(min=1e-12 * values[:, -1:]) ** exponents)[:, None] @ vectors.mT
