"""The rows that a node leaves out of every sum, and so out of all that clients share."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from fedmix.core.robust.copies import find_copies
from fedmix.core.robust.gaps import far_values, may_have_far_values
from fedmix.core.robust.targets import far_targets
from fedmix.core.rows import CHUNK_ROWS
from fedmix.errors import FedmixError
from fedmix.schema import Encoding, Survey, Table
from fedmix.schema.arrays import Arrays, numbered_clients
from fedmix.schema.node_targets import targets_of
from fedmix.schema.survey import numbers_in
from fedmix.schema.text import listed, quoted

COPIES = "rows counted once, as they repeat another row of their client"
CELLS = "rows left out, as their {} lies far from all others on the node"
TARGETS = "rows left out, as their targets lie far from all others on the node"
CLIENTS = "rows left out, as their whole client lies far from all others on the node"
NEEDED = "far rows that stay and may sway the fit, as min-batches needs their clients"


@dataclass(frozen=True)
class Screened:
    data: Table | Arrays
    notes: list[str] = field(default_factory=list)  # for the data's holder alone
    counts: list[tuple[str, int]] = field(default_factory=list)  # of the rows that go, by column

    def without(self, far: np.ndarray, why: str, column: str, least: int) -> "Screened":
        if not far.any():
            return self
        data, (owners, labels) = self.data, numbered_clients(self.data)
        stay = len(owners[~far].unique()) < min(least, len(labels))
        places = np.flatnonzero(far) if data.places is None else data.places[far]
        rows = (
            f"row {int(place)} (client {quoted(labels[owner])})"
            for place, owner in zip(places, owners[far].tolist(), strict=True)
        )
        note = f"{NEEDED if stay else why}: {len(places):,}; check {listed(rows, most=5)}"
        if stay:
            return replace(self, notes=[*self.notes, note])
        counts = [*self.counts, (column, len(places))]
        return Screened(data.take(np.flatnonzero(~far)), [*self.notes, note], counts)


def screened(data: Table | Arrays, least: int, *, labelled: bool = False) -> Screened:
    """Without far cells and targets. With `least` clients in each sum, the node must find more.

    Other nodes leave copies and hidden outliers to later sums, which have a model to judge by.
    """
    kept, thorough = Screened(data), least > 1 and not labelled
    if not len(data.y):
        return kept
    if thorough:
        copies, repeats = find_copies(_own_rows(data))
        if repeats.are_copies and copies.any():
            note = f"{COPIES}: {int(copies.sum()):,}"
            kept = Screened(data.take((~copies).nonzero()[:, 0].numpy()), [note])
    found, left = list(_far_cells(kept.data)), np.ones(len(kept.data.y), dtype=bool)
    for name, far in found:
        before, kept = kept, kept.without(far[left], CELLS.format(quoted(name)), name, least)
        left &= ~far | (kept.data is before.data)
    return kept if labelled else _without_far_targets(kept, least, thorough)


def _far_cells(data: Table | Arrays) -> Iterator[tuple[str, np.ndarray]]:
    owners = numbered_clients(data)[0].numpy()
    if isinstance(data, Arrays):
        x = data.x.numpy()
        for column in np.flatnonzero(_may_have_far_values(x)):
            yield f"x[:, {column}]", far_values(x[:, column].astype(float), owners)
        return
    for name, cells in data.features.items():
        if (values := numbers_in(cells)) is not None and _has_suspects(values):
            yield str(name), far_values(values, owners)


def _without_far_targets(kept: Screened, least: int, thorough: bool) -> Screened:
    data, y = kept.data, targets_of(kept.data)
    suspects = np.zeros(len(y), dtype=bool)
    if _has_suspects(y):
        suspects = far_values(y, numbered_clients(data)[0].numpy())
    if not (thorough or suspects.any()):
        return kept
    name = data.target if isinstance(data, Table) else "y"
    odd, clients = far_targets(_own_rows(data), suspects)
    if suspects.any() and (y[suspects] == y[suspects][0]).all():  # a code, whatever the features
        odd |= suspects & ~clients & (y < 0)
    before, kept = kept, kept.without(odd, TARGETS, name, least)
    return kept.without(
        clients if kept.data is before.data else clients[~odd], CLIENTS, name, least
    )


def _has_suspects(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    return len(present) > 0 and bool(_may_have_far_values(present[:, None])[0])


def _may_have_far_values(x: np.ndarray) -> np.ndarray:
    return may_have_far_values(x[:: 1 + len(x) // CHUNK_ROWS], x.min(0), x.max(0))


def _own_rows(data: Table | Arrays) -> Arrays:
    """Encoded by this table alone, so that no question changes the choice."""
    if isinstance(data, Arrays):
        return data
    with suppress(FedmixError):
        return Arrays.encode(data, Encoding.agree([Survey.of(data)]))
    # Columns that are of no use, or too wide, here may still do among all nodes.
    numbers = data.features.select_dtypes("number").fillna(0).to_numpy(float)
    weights = None if data.sample_weights is None else torch.tensor(data.sample_weights)
    return replace(Arrays.of(numbers, data.y, data.clients), sample_weights=weights)
