"""The rows that a sums-only node leaves out of every sum, as it may leave none out of only some."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fedmix.core.robust.copies import find_copies
from fedmix.core.robust.targets import outlying_rows
from fedmix.errors import FedmixError
from fedmix.schema import Encoding, Survey, Table
from fedmix.schema.arrays import Arrays
from fedmix.schema.text import listed, quoted

COPIES = "rows counted once, as they repeat another row of their client"
TARGETS = "rows left out, as their targets lie far from all others on the node"
CLIENTS = "rows left out, as their whole client lies far from all others on the node"
NEEDED = "far rows that stay and may sway the fit, as min-batches needs their client"


def screened(data: Table | Arrays, least: int) -> tuple[Table | Arrays, list[str]]:
    """Without copies and wild numeric targets, and notes for the data's holder alone."""
    if not len(data.y):
        return data, []
    rows = data if isinstance(data, Arrays) else _own_rows(data)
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


def _own_rows(table: Table) -> Arrays:
    """Encoded by this table alone, so that no question changes the choice."""
    with suppress(FedmixError):
        return Arrays.encode(table, Encoding.agree([Survey.of(table)]))
    # Columns that are of no use, or too wide, here may still do among all nodes.
    numbers = table.features.select_dtypes("number").fillna(0).to_numpy(float)
    weights = None if table.sample_weights is None else torch.tensor(table.sample_weights)
    return replace(Arrays.of(numbers, table.y, table.clients), sample_weights=weights)


def _note(what: str, rows: Arrays, chosen: Tensor) -> list[str]:
    owners = rows.clients[rows.owners[chosen].unique().numpy()]
    names = listed(quoted(str(owner)) for owner in owners)
    return [f"{what}: {int(chosen.sum()):,}; check the clients {names}"] if len(owners) else []
