"""Other libraries' data frames and columns as pandas', and columns whose order is in doubt."""

from typing import Any, TypeAlias

import narwhals as nw
import pandas as pd
import pyarrow as pa
import torch
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike
from torch import Tensor

from fedmix.errors import warn

Features: TypeAlias = Tensor | ArrayLike | IntoFrame  # (n, d)
Column: TypeAlias = str | int | Tensor | ArrayLike  # a name or a position in x, or (n,) values


def as_pandas(value: Any) -> Any:
    """A polars, Arrow or other such frame or column as pandas'. Anything else stays."""
    if isinstance(value, pd.DataFrame | pd.Series | Tensor):
        return value
    if isinstance(value, pa.RecordBatch):
        value = pa.table(value)
    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    # Through Arrow, since long integer ids would lose digits as floats.
    if isinstance(found, nw.DataFrame):
        return found.to_arrow().to_pandas(integer_object_nulls=True)
    if isinstance(found, nw.Series):
        return found.to_arrow().to_pandas(integer_object_nulls=True).rename(found.name or None)
    return value.to_pandas(integer_object_nulls=True) if isinstance(value, pa.Array) else value


def without_torch(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def check_order(**given: Any) -> None:
    """Rows are paired by position. Warn where pandas would have paired them otherwise."""
    indexed = [(n, v.index) for n, v in given.items() if isinstance(v, pd.DataFrame | pd.Series)]
    for name, index in indexed[1:]:
        first, usual = indexed[0]
        if len(index) == len(usual) and not index.equals(usual) and index.isin(usual).all():
            warn(
                f"the index of {name} is in another order than that of {first}, and their rows are "
                f"paired by position; reindex {name}, or pass its values if that is meant"
            )
