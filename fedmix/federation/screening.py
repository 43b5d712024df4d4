"""The rows that a node leaves out of every sum, and so out of all that clients share."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from fedmix.core.policy import GAPS, ROBUST
from fedmix.core.robust.copies import find_copies
from fedmix.core.robust.gaps import (
    are_few,
    are_telling,
    far_values,
    is_code,
    may_have_far_values,
    swamping,
)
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
GROUP = "rows of far clients who stay, as they may be a group, but have no say on newcomers"
KEPT = "rows that stay and may sway the fit, though their {} stands apart on the node"
EXPOSURE = "exposure"
NEEDED = "far rows that stay and may sway the fit, as min-batches needs their clients"


@dataclass(frozen=True)
class Screened:
    data: Table | Arrays
    kept: np.ndarray  # the positions that its rows had at the start
    notes: list[str] = field(default_factory=list)  # for the data's holder alone
    counts: list[tuple[str, int]] = field(default_factory=list)  # of the rows that go, by column
    apart: np.ndarray | None = None  # (n,) the rows of far clients who stay

    def without(self, far: np.ndarray, why: str, column: str, least: int) -> "Screened":
        """`far` is a mask of the rows at the start, of which some may have gone by now."""
        if not (far := far[self.kept]).any():
            return self
        owners, labels = numbered_clients(self.data)
        if len(owners[~far].unique()) < min(least, len(labels)):
            return self.noting(far, NEEDED)
        rest, counts = np.flatnonzero(~far), [*self.counts, (column, int(far.sum()))]
        return Screened(self.data.take(rest), self.kept[rest], self.noting(far, why).notes, counts)

    def noting(self, far: np.ndarray, what: str) -> "Screened":
        owners, labels = numbered_clients(self.data)
        places = np.flatnonzero(far) if self.data.places is None else self.data.places[far]
        rows = (
            f"row {int(place)} (client {quoted(labels[owner])})"
            for place, owner in zip(places, owners[far].tolist(), strict=True)
        )
        note = f"{what}: {len(places):,}; check {listed(rows, most=5)}"
        return replace(self, notes=[*self.notes, note])


def screened(data: Table | Arrays, least: int, *, labelled: bool = False) -> Screened:
    """Without far cells and targets. With `least` clients in each sum, the node must find more.

    Other nodes leave copies and hidden outliers to later sums, which have a model to judge by.
    """
    thorough, notes = least > 1 and not labelled, []
    if thorough and len(data.y):
        copies, repeats = find_copies(_own_rows(data))
        if repeats.are_copies and copies.any():
            data, notes = data.take(np.flatnonzero(~copies)), [f"{COPIES}: {int(copies.sum()):,}"]
    screen = Screened(data, np.arange(len(data.y)), notes)
    if not len(data.y):
        return screen
    y, owners = targets_of(data), numbered_clients(data)[0].numpy()
    columns = [(name, values, False) for name, values in _suspect_columns(data)]
    if data.exposures is not None:
        columns.append((EXPOSURE, np.asarray(data.exposures), True))
    for name, values, is_exposure in columns:
        code = is_code(values)
        far = code | far_values(np.where(code, np.nan, values), owners)
        if not far.any():
            continue
        telling, usual = are_telling(far, y, owners), np.unique(values[~far & ~np.isnan(values)])
        if telling and (len(usual) < GAPS.longest_tail or is_exposure):
            continue  # one of a few levels, or a long exposure
        if telling and (code.any() or not are_few(far)):
            screen = screen.noting(far[screen.kept], KEPT.format(quoted(name)))
        else:
            screen = screen.without(far, CELLS.format(quoted(name)), name, least)
    return screen if labelled else _without_far_targets(screen, least, thorough)


def _suspect_columns(data: Table | Arrays) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(data, Table):
        columns = {str(name): numbers_in(cells) for name, cells in data.features.items()}
        yield from (
            (n, own) for n, own in columns.items() if own is not None and _has_suspects(own)
        )
    elif (x := data.x.numpy()).shape[1] >= GAPS.many_columns:
        if _has_suspects(sizes := data.x.amax(1).maximum(-data.x.amin(1)).double().numpy()):
            yield "x", sizes
    else:
        for column in np.flatnonzero(_may_have_far_values(x)):
            yield f"x[:, {column}]", x[:, column].astype(float)


def _without_far_targets(screen: Screened, least: int, thorough: bool) -> Screened:
    data, y = screen.data, targets_of(screen.data)
    name, suspects = data.target if isinstance(data, Table) else "y", np.zeros(len(y), dtype=bool)
    if _has_suspects(y):
        suspects = far_values(y, numbered_clients(data)[0].numpy())
        if not suspects.any() and (doubtful := is_code(y) | swamping(y)).any():
            screen = screen.noting(doubtful, KEPT.format(quoted(name)))
    if not (thorough or suspects.any()):
        return screen
    far, screen = far_targets(_own_rows(data), suspects), replace(screen, kept=np.arange(len(y)))
    rare = far.odd.sum() <= max(ROBUST.odd_rows, GAPS.rare_targets * len(y))
    if rare or np.ptp(y[far.odd]) == 0:
        screen = screen.without(far.odd, TARGETS, name, least)
    else:
        screen = screen.noting(far.odd, KEPT.format(quoted(name)))
    screen = screen.without(far.clients, CLIENTS, name, least)
    if not (group := far.group[screen.kept]).any():
        return screen
    if least > 1:  # sums with and without them would give them away
        return screen.noting(group, KEPT.format(quoted(name)))
    return replace(screen.noting(group, GROUP), apart=group)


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
