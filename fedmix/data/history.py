"""The rows that a fitted model is given: a client's history, and the rows to predict."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.data.rows import as_features, number_clients
from fedmix.errors import FedmixWarning, require
from fedmix.tables import Encoding, client_ids, ids_as_text, target_values


def features_of(x: Any, encoding: Encoding | None, centre: Tensor) -> Tensor:
    """(n, d) for a model with this (d,) centre: on its device, and at least as precise."""
    if encoding is not None and isinstance(x, pd.DataFrame):
        x, notes = encoding.encode_with_notes(x)
        for note in notes:
            warnings.warn(note, FedmixWarning, stacklevel=4)
    width = len(centre)
    features = as_features(np.zeros((0, width)) if isinstance(x, list) and not x else x)
    found = features.shape[1]
    require(found == width, f"x has {found} columns, but the model has {width}")
    return features.to(centre.device, torch.promote_types(features.dtype, centre.dtype))


def positions_among(known: np.ndarray, clients: Any) -> Tensor:
    """(n,) each row's client's position among the `known` labels, or their count if absent."""
    owners, labels = number_clients(clients)
    found = pd.Index(ids_as_text(known)).get_indexer(pd.Index(ids_as_text(labels)))
    return torch.from_numpy(np.where(found < 0, len(known), found))[owners]


def complete_history(y: np.ndarray, clients: np.ndarray | None) -> np.ndarray:
    """Which rows have a target and a client. It warns of the others."""
    complete: np.ndarray = ~np.isnan(y) & (clients != "")
    if not complete.all():
        message = f"rows of history left out for having no client or target: {(~complete).sum():,}"
        warnings.warn(message, FedmixWarning, stacklevel=4)
    return complete


def complete_rows(
    frame: pd.DataFrame, y: Any, clients: Any, encoding: Encoding | None
) -> tuple[pd.DataFrame, Any, Any]:
    """A history's rows, targets and clients, where it has both. Either may name a column."""
    if encoding is not None and isinstance(y, str):
        y, notes = encoding.targets(frame, y)  # spelled as in training
        for note in notes:
            warnings.warn(note, FedmixWarning, stacklevel=3)
    else:
        y = target_values(*_as_column(frame, y, "y"))
    clients = None if clients is None else client_ids(*_as_column(frame, clients, "clients"))
    complete = complete_history(y, clients)
    return frame[complete], y[complete], None if clients is None else clients[complete]


def _as_column(frame: pd.DataFrame, values: Any, role: str) -> tuple[pd.DataFrame, str]:
    if isinstance(values, str):
        return frame, values
    values = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values).reshape(-1)
    require(len(values) == len(frame), f"x has {len(frame)} rows, but {role} has {len(values)}")
    return pd.DataFrame({role: values}), role
