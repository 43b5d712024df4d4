"""The range of each number in a request. A node refuses any other before it reads a row."""

from dataclasses import is_dataclass
from typing import Any

import torch
from pydantic import BaseModel
from torch import Tensor

from fedmix.errors import require
from fedmix.federation.dp.clipping import LEAST_BOUND

WHITENED = 1e60  # above any number in the fit's coordinates, even if rows weigh 1e30
RAW = 1e150  # above any in a table's own units, and any inverse of one
SQUARED = 1e300  # the same for the finished model's variances
SIGNED = -WHITENED, WHITENED  # the range of a field that is not listed
RANGES = {
    **dict.fromkeys(("dispersions", "rows", "row_weight"), (1 / WHITENED, WHITENED)),
    **dict.fromkeys(("bound", "bounds"), (LEAST_BOUND, WHITENED)),
    **dict.fromkeys(("centre", "rotation", "pooled", "mean"), (-RAW, RAW)),
    **dict.fromkeys(("radius", "scale", "loss", "losses", "reach", "magnitude"), (1 / RAW, RAW)),
    **dict.fromkeys(("frequencies", "emphases", "extras"), (0, 1)),
    "spread": (0, RAW),
    "stretch": (1, WHITENED),
    "shares": (1 / WHITENED, 1 + 1e-9),  # with room for rounding
    "seed": (0, 2**64 - 1),
    "fitted": (-SQUARED, SQUARED),  # for all its parts. It goes to the node's user, and in no sum.
}


def check_ranges(value: Any, name: str = "") -> None:
    """Of every number in a value, by the name of the field that holds it."""
    if isinstance(value, Tensor):
        require(value.dtype == torch.float64, "an array has the wrong shape or type")
        value = [float(one) for one in value.aminmax()] if value.numel() else []
    if isinstance(value, int | float):
        least, most = RANGES.get(name, SIGNED)
        require(least <= value <= most, f"its `{name}` is outside {least:g} to {most:g}")
    elif isinstance(value, tuple | list):
        for entry in value:
            check_ranges(entry, name)
    elif is_dataclass(value) or isinstance(value, BaseModel | dict):
        for field, entry in (value if isinstance(value, dict) else vars(value)).items():
            check_ranges(entry, name if name == "fitted" else field)
