"""The rows that a sums-only node leaves out of every sum, as it may leave none out of only some."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fedmix.data.copies import find_copies
from fedmix.data.rows import Rows
from fedmix.errors import FedmixError
from fedmix.mixture.outlying import outlying_rows
from fedmix.tables import Encoding, Survey, Table
from fedmix.tables.text import listed, quoted

COPIES = "rows counted once, as they repeat another row of their client"
TARGETS = "rows left out, as their targets lie far from all others on the node"
CLIENTS = "rows left out, as their whole client lies far from all others on the node"
NEEDED = "far rows that stay and may sway the fit, as min-batches needs their client"


def screened(data: Table | Rows, least: int) -> tuple[Table | Rows, list[str]]:
    """Without copies and wild numeric targets, and notes for the data's holder alone."""
    if not len(data.y):
        return data, []
    rows = data if isinstance(data, Rows) else _own_rows(data)
    kept, notes = np.arange(len(rows.y)), []
    copies, repeats = find_copies(rows)
    if repeats.are_copies and copies.any():
        kept = kept[~copies.numpy()]
        rows, notes = rows.take(kept), [f"{COPIES}: {int(copies.sum()):,}"]
    targets, clients = outlying_rows(rows)
    enough = len(rows.owners[~clients].unique()) >= least
    notes += _note(TARGETS, rows, targets) + _note(CLIENTS if enough else NEEDED, rows, clients)
    kept = kept[~(targets | clients & enough).numpy()]
    return data if len(kept) == len(data.y) else data.take(kept), notes


def _own_rows(table: Table) -> Rows:
    """Encoded by this table alone, so that no question changes the choice."""
    with suppress(FedmixError):
        return Rows.encode(table, Encoding.agree([Survey.of(table)]))
    # Columns that are of no use, or too wide, here may still do among all nodes.
    numbers = table.features.select_dtypes("number").fillna(0).to_numpy(float)
    weights = None if table.sample_weights is None else torch.tensor(table.sample_weights)
    return replace(Rows.of(numbers, table.y, table.clients), sample_weights=weights)


def _note(what: str, rows: Rows, chosen: Tensor) -> list[str]:
    owners = rows.clients[rows.owners[chosen].unique().numpy()]
    names = listed(quoted(str(owner)) for owner in owners)
    return [f"{what}: {int(chosen.sum()):,}; check the clients {names}"] if len(owners) else []
