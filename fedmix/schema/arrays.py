"""Users' arrays, checked and turned into tensors."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.core.block import scramble
from fedmix.core.rows import Rows
from fedmix.errors import FedmixError, require
from fedmix.schema import Encoding, Table, ids_as_text
from fedmix.schema.filling import Kin
from fedmix.schema.target_column import TargetColumn

SPARSE = "is sparse, and fedmix needs it dense"
HASHED_AT_ONCE = 65_536  # labels


@dataclass(frozen=True)
class Arrays(Rows):
    """Rows with what the user meant by them."""

    target_column: TargetColumn | None = None  # what y stands for, until the family is agreed
    device: str = "cpu"  # of the user's own tensors, where a model for them belongs
    places: np.ndarray | None = None  # (n,) in the user's own rows, if these are some of them

    @staticmethod
    def of(x: Any, y: Any, clients: Any) -> "Arrays":
        features = as_features(x)
        targets = as_numbers(y, "y")
        if targets.dim() == 2 and targets.shape[1] == 1:
            targets = targets[:, 0]
        require(targets.dim() == 1, f"y must have the shape (n,), not {tuple(targets.shape)}")
        owners, labels = number_clients(clients)
        require(
            len(features) == len(targets) == len(owners),
            "x, y and clients must have one entry per row, "
            f"but have {len(features)}, {len(targets)} and {len(owners)}",
        )
        return Arrays(features, targets, owners, labels)

    @staticmethod
    def encode(table: Table, encoding: Encoding) -> "Arrays":
        owners, clients = number_clients(table.clients)
        x = as_features(encoding.encode(table.features, Kin(owners.numpy())))
        exposures, weights = (
            None if v is None else torch.tensor(v) for v in (table.exposures, table.sample_weights)
        )
        y = as_numbers(table.y, "y")
        return Arrays(x, y, owners, clients, exposures, weights, table.target_column)

    def take(self, positions: np.ndarray) -> Self:
        places = positions if self.places is None else self.places[positions]
        return replace(super().take(positions), places=places)


def client_keys(clients: Any, seed: int) -> Tensor:
    """A pseudo-random key for each label: a hash of its text and the seed."""
    labels = np.asarray(clients)
    # In pieces, since millions of labels take more memory as text than their keys do.
    pieces = np.array_split(labels, 1 + len(labels) // HASHED_AT_ONCE * (labels.dtype.kind in "iu"))
    hashes = np.concatenate(
        [pd.util.hash_array(ids_as_text(piece), categorize=False) for piece in pieces]
    )
    return scramble(torch.from_numpy(hashes.view(np.int64)), seed)


def own_keys(clients: np.ndarray, seed: int) -> Tensor:
    """Keys that no other client can change. Whether a table reads `7.0` as `7` hangs on all ids."""
    if clients.dtype.kind not in "iu":
        ids = pd.Series(ids_as_text(clients), dtype="str")
        clients = ids.str.replace(r"(\.0)+$", "", regex=True).to_numpy(dtype=object)
    return client_keys(clients, seed)


def number_clients(clients: Any) -> tuple[Tensor, np.ndarray]:
    """Each row's position among the distinct labels, and those labels."""
    if isinstance(clients, Tensor):
        clients = clients.detach().cpu().numpy()
    if not isinstance(clients, np.ndarray | pd.Series | pd.Index):
        clients = np.asarray(clients, dtype=object)
    require(clients.ndim == 1, f"clients must have the shape (n,), not {clients.shape}")
    if isinstance(clients, np.ndarray) and not clients.dtype.isnative:
        clients = clients.astype(clients.dtype.newbyteorder())
    owners, labels = pd.factorize(clients)
    if (owners < 0).any():
        raise FedmixError(f"clients has no label at position {owners.argmin()}")
    labels = np.asarray(labels)
    if labels.dtype == object:  # 7 and "7" are one client
        merged, _ = pd.factorize(ids_as_text(labels))
        owners, labels = merged[owners], labels[np.unique(merged, return_index=True)[1]]
    return torch.from_numpy(owners), labels


def numbered_clients(data: Table | Arrays) -> tuple[Tensor, np.ndarray]:
    """As `number_clients` gives them, for data in either form."""
    return (data.owners, data.clients) if isinstance(data, Arrays) else number_clients(data.clients)


def as_features(x: Any) -> Tensor:
    features = as_numbers(x, "x")
    require(features.dim() == 2, f"x must have the shape (n, d), not {tuple(features.shape)}")
    return features


def as_numbers(values: Any, name: str) -> Tensor:
    """A finite float tensor on the CPU, which shares the input's memory where it can."""
    if not isinstance(values, Tensor):
        values = from_numpy(values, name)
    require(values.layout == torch.strided, f"{name} {SPARSE}; pass {name}.to_dense()")
    require(not values.is_complex(), f"{name} must hold real numbers")
    numbers: Tensor = values.detach().cpu()
    if numbers.dtype not in (torch.float32, torch.float64):
        numbers = numbers.float() if numbers.is_floating_point() else numbers.double()
    if numbers.numel() and not (numbers.amin().isfinite() and numbers.amax().isfinite()):
        place = (~numbers.isfinite()).nonzero()[0].tolist()
        raise FedmixError(f"{name}{place} is NaN or infinite")
    return numbers


def from_numpy(values: Any, name: str) -> Tensor:
    require(not hasattr(values, "toarray"), f"{name} {SPARSE}; pass {name}.toarray()")
    require(
        not np.ma.is_masked(values), f"{name} has masked values; fill them, or pass a data frame"
    )
    try:
        array = np.asarray(values)
        require(array.dtype.kind != "c", "complex")
        single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        array = array.astype(np.float32 if single else np.float64, copy=False)
    except (TypeError, ValueError):
        raise FedmixError(
            f"{name} must be a regular array of real numbers; pass text in a data frame"
        ) from None
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings(action="ignore"):  # read-only is fine: nothing writes to it
        return torch.from_numpy(array)


def deal(clients: Any, nodes: int, *, private: bool = False) -> list[np.ndarray]:
    """The row positions of each node, when clients are dealt out in the order of their hashes.

    One more client then moves others, which a private fit cannot allow. There each client's own
    hash picks its node, so the nodes differ in size and may be empty.
    """
    owners, labels = number_clients(clients)
    require(nodes <= len(labels), f"cannot deal {len(labels)} clients out to {nodes} nodes")
    turns = own_keys(labels, 0) if private else client_keys(labels, 0).argsort().argsort()
    homes = (turns % nodes)[owners]
    parts = homes.argsort(stable=True).split(homes.bincount(minlength=nodes).tolist())
    return [part.numpy() for part in parts]
