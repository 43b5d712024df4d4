"""Columns that describe a client, not a row: which they are, and that they never vary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_list_like

from fedmix.errors import FedmixError, require
from fedmix.schema import Encoding, Target
from fedmix.schema.arrays import Arrays
from fedmix.schema.frames import without_torch
from fedmix.schema.given import is_position
from fedmix.schema.text import folded, listed, quoted


def as_attributes(given: Any) -> tuple[str | int, ...]:
    """The option, as a setting: one name or position, or several."""
    given = () if given is None else without_torch(given)
    entries = list(given) if is_list_like(given) else [given]
    positions = [int(entry) for entry in entries if is_position(entry)]
    require(
        all(isinstance(entry, str) or is_position(entry) for entry in entries)
        and len(set(positions)) == len(positions),
        "attributes must be names or positions of columns of x, not their values or a mask",
    )
    return tuple(str(entry) if isinstance(entry, str) else int(entry) for entry in entries)


def named_attributes(x: Any, given: Any) -> tuple[str | int, ...]:
    """Positions in a data frame as names, which alone reach the server. A label comes first."""
    entries = as_attributes(given)
    if not isinstance(x, pd.DataFrame):
        return entries
    width = len(x.columns)
    return tuple(
        str(x.columns[entry])
        if isinstance(entry, int) and entry not in x.columns and -width <= entry < width
        else entry
        for entry in entries
    )


def encoded_positions(
    attributes: Sequence[str | int],
    encoding: Encoding | None,
    target: Target,
    width: int,
    role: str = "attribute",
) -> tuple[int, ...]:
    """Where the attributes lie among the `width` encoded columns. A category takes several."""
    sources = _sources(encoding, target, width)
    wanted: set[str] = set()
    for entry in attributes:
        if isinstance(entry, int) and entry < 0 and encoding is None:
            entry += width + len(_measure_columns(target))
        for name in _names(str(entry), sources):
            if folded(name) not in map(folded, sources):
                features = listed(map(quoted, dict.fromkeys(sources))) or "none"
                raise FedmixError(
                    f"the {role} {quoted(name)} is not among the features, which are {features}"
                )
            wanted.add(folded(name))
    return tuple(place for place, source in enumerate(sources) if folded(source) in wanted)


def columns_at(
    positions: Sequence[int], encoding: Encoding | None, target: Target, width: int
) -> tuple[str | int, ...]:
    """The inverse of `encoded_positions`."""
    sources = _sources(encoding, target, width)
    names = dict.fromkeys(sources[position] for position in positions)
    return tuple(name if encoding else int(name) for name in names)


def check_constant(rows: Arrays, encoding: Encoding | None, target: Target) -> None:
    """Refuse encoded rows in which an attribute varies within a client."""
    if not target.attributes:
        return
    require(max(target.attributes) < rows.x.shape[1], "the rows lack a column that is an attribute")
    numbers = torch.arange(len(rows.owners))
    some_row = numbers.new_zeros(len(rows.clients)).scatter(0, rows.owners, numbers)[rows.owners]
    for position in target.attributes:
        if (varies := rows.x[:, position] != rows.x[some_row, position]).any():
            name = quoted(_sources(encoding, target, rows.x.shape[1])[position])
            client = quoted(rows.clients[int(rows.owners[varies][0])])
            which = f"client {client}" if len(rows.clients) > 1 else "the client"
            fix = "give it one value in all of a client's rows, or do not make it an attribute"
            raise FedmixError(
                f"column {name} is an attribute, but varies within {which}; {fix}",
                cause=f"column {name} is an attribute, but varies within a client; {fix}",
            )


def _sources(encoding: Encoding | None, target: Target, width: int) -> list[str]:
    """The user's own name or position for the column behind each encoded one."""
    if encoding is not None:
        return [feature.name for feature in encoding.features for _ in feature.names]
    taken = _measure_columns(target)
    return [str(place) for place in np.delete(np.arange(width + len(taken)), taken)]


def _measure_columns(target: Target) -> list[int]:
    """Those of an array that hold exposures or weights, and so are no features."""
    return sorted({place for place in target.sources.values() if isinstance(place, int)})


def _names(entry: str, sources: Sequence[str]) -> list[str]:
    """A flag or a config key joins several names by commas, unless one name has them."""
    whole = folded(entry) in map(folded, sources)
    return [entry] if whole else [name for name in entry.split(",") if name.strip()]
