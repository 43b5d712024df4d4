"""Rows for `Model.forward`, which must stay a plain function of a tensor for torch's transforms."""

from typing import Any

import torch
from torch import Tensor

from fedmix.errors import require
from fedmix.schema.given import is_position
from fedmix.schema.history import Asked, Reader


def differentiable_rows(reader: Reader, x: Any, exposure: Any) -> Asked:
    """In the model's dtype. A tensor keeps its gradient, and may have any leading axes."""
    if not isinstance(x, Tensor) or x.layout != torch.strided:
        asked = reader.asked(x, exposure=exposure)
        return asked._replace(x=asked.x.to(reader.centre))
    if has_values(x) and (not isinstance(exposure, Tensor) or has_values(exposure)):
        rows = x.detach().flatten(0, -2) if x.dim() > 1 else x.detach()[None]
        given = exposure.flatten() if isinstance(exposure, Tensor) else exposure
        checked = reader.asked(rows, exposure=given).exposures
        if checked is not None and not (is_position(exposure) or isinstance(exposure, Tensor)):
            exposure = checked.view(x.shape[:-1])
    return _unchecked(reader, x.to(reader.centre), exposure)


def _unchecked(reader: Reader, x: Tensor, exposure: Any) -> Asked:
    target, width = reader.target, x.shape[-1]
    places = target.positions_in(width - len(reader.centre))
    if exposure is not None and is_position(exposure):
        places, exposure = {**places, "exposure": exposure % width}, None
    if exposure is None and "exposure" in places:
        exposure = x[..., places["exposure"]]
    if places:
        x = x[..., [column for column in range(width) if column not in places.values()]]
    # No note can leave a traced graph.
    require(
        exposure is not None or "exposure" not in target.sources,
        "the model was fitted with `exposure`, so give it as a tensor; ones give rates",
    )
    require(x.shape[-1] == len(reader.centre), "x does not have the model's number of columns")
    return Asked(x, None if exposure is None else exposure.reshape(x.shape[:-1]), None)


def has_values(x: Tensor) -> bool:
    """Not under `compile`, `export` or `vmap`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        x.detach().cpu().untyped_storage()
    except (RuntimeError, NotImplementedError):
        return False
    return True
