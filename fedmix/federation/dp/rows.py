"""A node's rows in a private fit. What it makes of one depends on no other client's rows."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch

from fedmix.core.batches import stack
from fedmix.core.block import Block, trials_in
from fedmix.core.families.registry import FAMILIES
from fedmix.errors import require
from fedmix.federation.preparation import Preparation
from fedmix.federation.request import Request
from fedmix.federation.settings import UNCOVERED
from fedmix.federation.view import NodeView
from fedmix.schema import Encoding, Table, Target
from fedmix.schema.arrays import Arrays, number_clients, own_keys
from fedmix.schema.categories import Categories
from fedmix.schema.dates import days
from fedmix.schema.node_targets import recoded, target_column
from fedmix.schema.spelling import Facts, Spelling
from fedmix.schema.survey import Kind
from fedmix.schema.text import folded, listed, quoted

FARTHEST = 1e4  # that a whitened cell may lie, so that no product overflows


class PrivateRows(Preparation):
    """It counts copied rows as they stand, and leaves wild ones to the clipping."""

    def view(self, request: Request[Any]) -> NodeView:
        key = request.seed, request.target, request.encoding, request.whitening
        return NodeView(
            lambda: self.loaded,
            lambda: _surveyed(self._with_gaps(request), request.target or Target()),
            lambda: self.kept("blocks", key, lambda: self._blocks(request)),
        )

    def rows(self, request: Request[Any]) -> Arrays:
        """With the pooled means for what is missing."""
        rows = self._with_gaps(request)
        if request.encoding is None:
            return rows
        means = rows.x.new_tensor(request.encoding.means)
        return replace(rows, x=rows.x.where(~rows.x.isnan(), means))

    def notes(self, request: Request[Any]) -> list[str]:
        """They name labels that may not leave the node."""
        target = request.target
        if not (request.question.delivery and target and target.labels):
            return []
        own = [label for _, label in target_column(self.loaded).labels]
        unlisted = sorted(compress(own, np.isnan(target.positions(own))))
        why = "rows left out, as no node has clients enough of their class for the privacy budget"
        why = "rows left out, as the head has no such output" if UNCOVERED in target.notes else why
        return [f"{why}: {listed(map(quoted, unlisted))}"] if unlisted else []

    def _with_gaps(self, request: Request[Any]) -> Arrays:
        """Encoded, with NaN for what is missing, and without the rows of unlisted classes."""
        data, target = self.loaded, request.target or Target()
        column = target_column(data)
        column.checked(target.family)
        require(
            column.sources.keys() == target.sources.keys()
            and isinstance(data, Arrays) == (request.encoding is None),
            "the node's data is not laid out as the other nodes' is",
        )
        encoded = data if isinstance(data, Arrays) else _encoded(data, request.encoding)
        rows = recoded(encoded, target)
        unlisted = rows.y.isnan()
        return rows.take((~unlisted).nonzero()[:, 0].numpy()) if unlisted.any() else rows

    def _blocks(self, request: Request[Any]) -> list[Block]:
        whitening, rows = request.frame, self.rows(request)

        def whitened(raw: Block) -> Block:
            block = whitening.apply(raw.double())
            y = raw.y.double()
            if whitening.response.family.linear:
                y = block.y.nan_to_num().clamp(-FARTHEST, FARTHEST)
            return replace(block, x=block.x.nan_to_num().clamp(-FARTHEST, FARTHEST), y=y)

        require(rows.x.shape[1] == len(whitening.centre), "the node has other columns")
        keys = own_keys(rows.clients, request.seed)
        return [*stack(rows, keys, whitened)] or [Block.empty(whitening.width)]


def kind_of(column: pd.Series) -> Kind | None:
    """Of a table's feature. None if it is empty, whichever rows the table kept."""
    if Facts.of(column)[column.name].empty:
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    return "number" if column.dtype.kind == "f" else "date" if column.dtype.kind == "M" else "text"


def _surveyed(rows: Arrays, target: Target) -> Arrays:
    """With the columns whose scales are needed as x: the features, the responses, the measures.

    Its weights are how many rows each stands for.
    """
    family, weights, trials = FAMILIES[target.likelihood], rows.sample_weights, None
    if weights is not None and not family.linear:
        trials = trials_in(weights).double()
        weights = weights / trials
    responses = family.responses(rows.y.double())
    if rows.exposures is not None:
        responses = responses / rows.exposures[:, None]
    measures = [one for one in (rows.exposures, weights) if one is not None]
    return replace(
        rows, x=torch.column_stack([rows.x, responses, *measures]), sample_weights=trials
    )


def _encoded(table: Table, encoding: Encoding | None) -> Arrays:
    """Cell by cell. `Encoding.encode` may guess a column's scale from all its values."""
    assert encoding is not None
    require(folded(table.target) == folded(encoding.target), "the node has another target")
    names = {folded(name): str(name) for name in table.features}
    columns = [np.empty((len(table.y), 0))]
    for feature in encoding.features:
        unlike = f"the node lacks column {quoted(feature.name)}, or writes it in another way"
        require(folded(feature.name) in names, unlike)
        cells = table.features[name := names[folded(feature.name)]]
        if (kind := kind_of(cells)) is None:
            columns.append(np.full((len(cells), len(feature.means)), np.nan))
        elif isinstance(feature, Categories):
            require(kind in ("text", "category"), unlike)
            gaps = feature.model_copy(update={"frequencies": (np.nan,) * len(feature.labels)})
            columns.append(gaps.encode(cells).values)
        else:
            whole = table.spellings.get(name, Spelling()).whole
            require((kind, whole) == (feature.kind, feature.spelling.whole), unlike)
            columns.append(
                (days(cells.to_numpy()) if kind == "date" else cells.to_numpy())[:, None]
            )
    owners, clients = number_clients(table.clients)
    y, exposures, weights = (
        None if values is None else torch.tensor(values)
        for values in (table.y, table.exposures, table.sample_weights)
    )
    assert y is not None
    x = torch.from_numpy(np.concatenate(columns, axis=1))
    return Arrays(x, y, owners, clients, exposures, weights, table.target_column)
