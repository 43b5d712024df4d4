"""A node's rows in an open fit: screened, encoded, given their curves, whitened and stacked."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fedmix.core.batches import stack_to_keep
from fedmix.core.block import Block
from fedmix.core.families.target_types import target_type
from fedmix.core.robust.copies import Repeats, find_copies
from fedmix.errors import require
from fedmix.federation.cells import Cells, folds_of
from fedmix.federation.context import FOLDS
from fedmix.federation.preparation import Preparation
from fedmix.federation.request import Request
from fedmix.federation.screening import Screened, screened
from fedmix.federation.view import NodeView
from fedmix.schema import Table, Target
from fedmix.schema.arrays import Arrays, client_keys
from fedmix.schema.attributes import check_constant
from fedmix.schema.node_targets import fit_for, recoded
from fedmix.schema.text import folded


class ExactRows(Preparation):
    _untold: Sequence[str] = ()

    def view(self, request: Request[Any]) -> NodeView:
        if request.question.delivery:
            self.forget("blocks")  # the fit is over, and selection needs the memory
        screen, key = self._screened(request), (self._terms(request), request.seed)
        data = screen.data
        cut = partial(Cells.cut, data, self.min_batches, request.seed)
        cells = self.kept("cells", key, cut) if self.min_batches > 1 else None
        return NodeView(
            lambda: data,
            lambda: self._curved(request, cells),
            lambda: self._blocks(request, cells),
            cells=cells,
            left_out=screen.counts if self.min_batches == 1 else (),
            apart=screen.apart,
            find_copies=lambda: self._copies(request),
        )

    def rows(self, request: Request[Any]) -> Arrays:
        """With those that were screened out of its sums."""
        taken = self._taken(request)
        return (
            self._encoded(request)
            if taken is self._screened(request).data
            else _encode(taken, request)
        )

    def notes(self, request: Request[Any]) -> list[str]:
        if not request.question.for_all:  # a deployed node starts afresh for each question
            return []
        untold, self._untold = self._untold, ()
        return list(untold)

    def _terms(self, request: Request[Any]) -> tuple[Target | None, bool]:
        """What decides the rows in its sums: the target, and whether it holds labels."""
        column, target = self.loaded.target_column, request.target
        has_words = bool(column and column.has_words)
        taken_as = target_type(target.family if target else request.family, has_words)
        return target, taken_as.labelled or has_words

    def _coding(self, request: Request[Any]) -> tuple[Any, ...]:
        return self._terms(request), request.encoding

    def _taken(self, request: Request[Any]) -> Table | Arrays:
        listable = self.min_batches if self.sends_labels else len(self.loaded.y) + 1
        if (target := request.target) is None:
            return self.loaded
        return self.kept("taken", target, lambda: fit_for(self.loaded, target, listable))

    def _screened(self, request: Request[Any]) -> Screened:
        def screen() -> Screened:
            found = screened(taken, self.min_batches, labelled=labelled)
            self._untold = found.notes
            return found

        taken, (target, labelled) = self._taken(request), self._terms(request)
        # Only a target of labels changes which rows are taken.
        return self.kept("screened", (labelled, taken is self.loaded or target), screen)

    def _encoded(self, request: Request[Any]) -> Arrays:
        key = self._coding(request)
        return self.kept("encoded", key, lambda: _encode(self._screened(request).data, request))

    def _copies(self, request: Request[Any]) -> tuple[Tensor, Repeats]:
        """Found without the curves, which are equal for equal rows."""
        key = self._coding(request)
        return self.kept("copies", key, lambda: find_copies(self._encoded(request)))

    def _curved(self, request: Request[Any], cells: Cells | None) -> Arrays:
        rows, curves = self._encoded(request), request.curves
        extra = [] if request.shocks is None else [request.shocks(rows.x)]

        def bends() -> Tensor:
            assert curves is not None
            curves.check(rows.x.shape[1])
            require(len(curves.coefficients) > FOLDS, "the curves lack their folds")
            folds = folds_of(client_keys(rows.clients, request.seed), FOLDS, cells)
            return curves.held_out(rows.x, folds[rows.owners])

        if curves is not None:
            extra.append(self.kept("bends", (self._coding(request), request.seed, curves), bends))
        return (
            replace(rows, x=torch.cat([rows.x, *(v.to(rows.x) for v in extra)], 1))
            if extra
            else rows
        )

    def _blocks(self, request: Request[Any], cells: Cells | None) -> list[Block]:
        whitening = request.frame

        def stacked() -> list[Block]:
            rows, width = self._curved(request, cells), len(whitening.centre)
            require(
                rows.x.shape[1] == width,
                f"the node has {rows.x.shape[1]} columns, and the others {width}",
            )
            if request.without_copies and cells is None:  # screening has dropped those of cells
                rows = rows.take((~self._copies(request)[0]).nonzero()[:, 0].numpy())
            keys = client_keys(rows.clients, request.seed)
            blocks = stack_to_keep(rows, keys, whitening.apply, whitening.width)
            # Surveyed rows never fail this, so a later overflow is the fit's fault, not the node's.
            sides = [b.x for b in blocks] + [b.y for b in blocks] * whitening.response.family.linear
            size = math.hypot(*(float(side.norm()) for side in sides))
            require(size**2 <= request.largest, "its rows are far larger than those surveyed")
            return blocks

        key = (
            self._coding(request),
            request.seed,
            request.curves,
            request.shocks,
            request.without_copies,
            whitening,
        )
        return self.kept("blocks", key, stacked)


def _encode(data: Table | Arrays, request: Request[Any]) -> Arrays:
    encoding, target = request.encoding, request.target or Target()
    if isinstance(data, Arrays):
        require(encoding is None, "the node holds arrays, and the others hold tables")
    else:
        require(encoding is not None, "the node holds a table, and the others hold arrays")
        assert encoding is not None
        same = folded(data.target) == folded(encoding.target)
        require(same, "the node has another target than the others")
        data = Arrays.encode(data, encoding)
    rows = recoded(data, target)
    check_constant(rows, encoding, target)
    return rows
