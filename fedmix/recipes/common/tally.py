"""A census as named sums, and back. It lists each node's table, so it is no sum as it stands.

A name says what is summed and for which column, and never depends on how a node wrote the column:
a sum over the few nodes that wrote it in one way would single them out. Ways are only counted.
"""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from fedmix.errors import require
from fedmix.recipes.common.census import Census
from fedmix.schema import Survey, TargetSurvey
from fedmix.schema.survey import ColumnSurvey
from fedmix.schema.text import counted, folded, quoted

Number = int | float | Fraction
Tally = dict[str, list[Number]]  # by name: JSON, of the number of sums and then what they are of

# Each field of a survey is summed, or is a trait whose values are counted. No other one is sent.
TARGET_TRAITS = {"has_words", "is_text", "exact", "sources", "withholds"}
TABLE_TRAITS = {"client", "target"}
COLUMN_TRAITS = {"name", "kind", "spelling"}
FEATURE, OUTCOME = "feature", "outcome"  # a column's role, unless it is a measure


def tally_of(census: Census) -> Tally:
    """Of one node. What serves only to compare nodes, or would single one out, is left out."""
    tally: Tally = {}

    def add(sums: Sequence[Number], *what: object) -> None:
        tally[json.dumps([len(sums), *what], separators=(",", ":"), sort_keys=True)] = [*sums]

    for field, value in vars(census).items():
        if isinstance(value, Tensor):
            add(value.tolist(), "tensor", field)
    for sums in census.arrays:
        add(sums, "array")
    for target in census.targets:
        add([1], "target", target.model_dump(include=TARGET_TRAITS))
        add([target.left_out], "left out")
        for label, rows in target.labels.items():
            add([rows], "class", label)
    for table in census.tables:
        add([1], "table", table.model_dump(include=TABLE_TRAITS))
        roles: list[tuple[str, ColumnSurvey]] = [*table.measures.items()]
        roles += [(OUTCOME, table.outcome)] if table.outcome else []
        for place, column in enumerate(table.columns):
            add([1], "place", folded(column.name), place)
            roles.append((FEATURE, column))
        for role, column in roles:
            key = role, folded(column.name)
            # In fractions, so that a spread survives beside a far larger mean.
            present, mean, spread = column.present, Fraction(column.mean), Fraction(column.spread)
            moments = present * mean, present * (mean**2 + spread**2)
            freedom, deviation = column.within
            within = freedom, freedom * Fraction(deviation) ** 2
            add([present, column.missing, column.unlisted, *moments, *within], "column", *key)
            traits = column.model_dump(include=COLUMN_TRAITS, exclude_defaults=True)
            add([1], "traits", *key, traits, present > 0)
            for label, rows in column.categories.items():
                add([rows], "label", *key, label)
    return tally


def length(name: str) -> int:
    """How many sums go by this name."""
    return int(json.loads(name)[0])


class Named:
    """A tally's entries, found by how their names begin."""

    def __init__(self, tally: Mapping[str, Sequence[Number]]) -> None:
        self._entries = defaultdict(list)
        for name, sums in sorted(tally.items()):
            _, *what = json.loads(name)
            for cut in range(1, min(len(what), 3) + 1):
                if any(sums) and isinstance(what[cut - 1], str):
                    self._entries[tuple(what[:cut])].append((what[cut:], sums))

    def under(self, *start: str) -> list[tuple[list[Any], Sequence[Number]]]:
        """The rest of each name, and its sums. Those that are all zero are not listed."""
        return self._entries[start]

    def each_node(self, *start: str) -> list[list[Any]]:
        """The rest of each name, once for each node that was counted under it."""
        return [rest for rest, (nodes,) in self.under(*start) for _ in range(int(nodes))]

    def counts(self, *start: str) -> dict[str, int]:
        return {label: int(sums[0]) for (label,), sums in self.under(*start)}


def check_alike(holders: Named) -> None:
    """Given how many nodes hold each name, refuse tables that differ, before any value is summed.

    A sum over the one node with some column would be that node's own.
    """
    tables, arrays = holders.each_node("table"), holders.under("array")
    require(not (tables and arrays), "some nodes hold tables and others hold arrays")
    require(len(arrays) < 2, "the nodes' arrays differ in their number of columns")
    require(
        len({folded(traits["target"]) for (traits,) in tables}) < 2,
        "the nodes name different targets; give them all the same one",
    )
    for key, (nodes,) in holders.under("column"):
        column = f"column {quoted(key[1])}"
        require(
            nodes == len(tables),
            f"{column} is on {nodes:,} of {counted(len(tables), 'node')}; a secure fit needs the "
            "same columns on all, so add it, even empty, or leave it out with --exclude",
        )
        held = [_column(traits) for (traits, any_), _ in holders.under("traits", *key) if any_]
        require(
            len({(one.kind.replace("category", "text"), one.spelling.whole) for one in held}) < 2,
            f"the nodes disagree on the kind of {column}, or on how to write its percentages; "
            "write it alike, or name it in --categorical or --exclude on every node",
        )


def targets_of(named: Named) -> list[TargetSurvey]:
    """One for each node. The first has all the nodes' sums."""
    left_out = sum(int(sums[0]) for _, sums in named.under("left out"))
    first, *others = (
        TargetSurvey(**traits, labels={}, left_out=0) for (traits,) in named.each_node("target")
    )
    return [
        first.model_copy(update={"labels": named.counts("class"), "left_out": left_out}),
        *others,
    ]


def census_of(named: Named, blank: Census) -> Census:
    """A census that pools as the nodes' own would, though its entries stand for no real nodes."""
    tensors: dict[str, Any] = {
        field: torch.tensor([*map(float, sums)], dtype=torch.float64)
        for (field,), sums in named.under("tensor")
    }
    lists: dict[str, Any] = {
        "targets": targets_of(named),
        "tables": _tables(named),
        "arrays": [[*map(float, sums)] for _, sums in named.under("array")],
    }
    return Census(**vars(blank) | tensors | lists)


def _tables(named: Named) -> list[Survey]:
    places = [(place, name) for (name, place), _ in named.under("place")]
    names = sorted({name for _, name in places})
    if len(places) == len(names):  # the nodes have a common order
        names = [name for _, name in sorted(places)]
    roles = {role: name for (role, name), _ in named.under("column") if role != FEATURE}
    features = [_columns(named, FEATURE, name) for name in names]
    others = {role: _columns(named, role, name) for role, name in roles.items()}
    outcomes = others.pop(OUTCOME, None)
    return [
        Survey.model_construct(
            **traits,
            rows=0,
            columns=tuple(columns[node] for columns in features),
            outcome=outcomes and outcomes[node],
            measures={role: columns[node] for role, columns in others.items()},
        )
        for node, (traits,) in enumerate(named.each_node("table"))
    ]


def _columns(named: Named, *key: str) -> list[ColumnSurvey]:
    """One for each node. All have the pooled scale, and the first has all but a few values."""
    ((_, sums),) = named.under("column", *key)
    present, missing, unlisted = map(int, sums[:3])
    mean, square = (Fraction(moment) / max(present, 1) for moment in sums[3:5])
    scale = {"mean": float(mean), "spread": math.sqrt(max(float(square - mean**2), 0))}
    nodes = sorted(named.each_node("traits", *key), key=lambda node: not node[1])
    columns = [_column(traits, present=int(any_), **scale) for traits, any_ in nodes]
    rest = {
        "present": present - sum(column.present for column in columns[1:]),
        "missing": missing,
        "unlisted": unlisted,
        "within": (int(sums[5]), math.sqrt(sums[6] / max(sums[5], 1))),
        "categories": named.counts("label", *key),
    }
    return [columns[0].model_copy(update=rest), *columns[1:]]


def _column(traits: dict[str, Any], **numbers: Any) -> ColumnSurvey:
    return ColumnSurvey.model_validate({"present": 0, "missing": 0} | traits | numbers)
