"""The last exchange: the list goes to the nodes, where each client selects for itself."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.core.block import KEY_RANGE, Block
from fedmix.core.mixture.client_posterior import ClientPosterior, some_group_fits
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.standard_errors import Information, Lots
from fedmix.core.mixture.validation import Standing
from fedmix.federation.aggregation import bounded, total
from fedmix.federation.context import FitContext
from fedmix.federation.question import Question, expect_shapes
from fedmix.federation.state import LastStage
from fedmix.federation.view import NodeView
from fedmix.schema.arrays import client_keys

DRAWS_SEED = 2**62  # no run's usual seed, so that the draws do not follow its samples
FEWEST_CELLS = 20  # in a sample
LARGEST = 1e200  # sum, in the units of the input


@dataclass(frozen=True)
class Selection:
    totals: Tensor  # (4,) clients, rows, losses, and clients whom no group fits
    information: Information | None


@dataclass(frozen=True)
class AskSelection(Question[Selection]):
    fitted: Fitted
    standings: tuple[Standing, ...]
    total_rows: int | None  # of all nodes; with it, they return what standard errors need
    kind: Literal["select"] = "select"
    answer_type = Selection
    for_all = True

    @property
    def columns(self) -> int:
        return len(self.fitted.centre)

    @property
    def delivery(self) -> tuple[Fitted, tuple[Standing, ...]]:
        return self.fitted, self.standings

    def answer(self, view: NodeView) -> Selection:
        rows, fitted = view.rows(), self.fitted
        expect_shapes((fitted.centre, (rows.x.shape[1],)))
        lots = _lots(view, self.total_rows) if self.total_rows else None

        dense = fitted.mixture.dense() if self.total_rows else fitted.mixture

        def answer_block(block: Block) -> Selection:
            posterior = fitted.personal(block)
            if fitted.mixture.drift is None:
                losses = block.weighed(
                    fitted.mixture.family.loss(block.y, posterior.predict(block).means)
                )
            else:  # as new rows, each would meet all the others
                losses = posterior.losses
            unfit = ~some_group_fits(posterior.probabilities[:, : fitted.groups])
            totals = (
                (block.sizes > 0).sum(),
                block.lengths.sum(),
                losses.sum(),
                unfit.sum(),
            )
            information = None
            if lots is not None:
                own = (
                    posterior
                    if fitted.trust == 1 and dense is fitted.mixture
                    else ClientPosterior.of(block, dense)
                )
                own = view.sieve.informing(own, block)
                information = Information.of(
                    own,
                    fitted.groups,
                    Lots(lots.draws[block.keys], lots.parts[block.keys], lots.least),
                    view.sieve,
                )
            return Selection(torch.stack(totals), information)

        blocks = fitted.blocks(rows) if len(rows.y) else [Block.empty(fitted.mixture.columns)]
        answer = total(
            answer_block(one) for block in blocks for one in block.pieces(dense.cells(block))
        )
        return replace(
            answer, information=answer.information and bounded(answer.information, LARGEST)
        )


def _lots(view: NodeView, total_rows: int) -> Lots:
    """For all the node's clients. A sums-only node draws whole cells."""
    rows, cells = view.rows(), view.cells
    parts = view.blurred(rows.owners.bincount()) / total_rows
    if cells is None:
        return Lots(client_keys(rows.clients, DRAWS_SEED).double() / KEY_RANGE, parts)
    return Lots(cells.draws, parts, min(1, FEWEST_CELLS / len(cells.of_client.unique())))


@dataclass(frozen=True)
class Delivering(LastStage):
    informs: bool = False  # whether to ask for what standard errors need

    def ask(self, context: FitContext) -> AskSelection:
        rows = context.table_rows if self.informs else None
        return AskSelection(self.fitted, self.standings, rows)

    def advance(self, answer: Selection, context: FitContext) -> "Delivering":
        fitted, information = self.fitted, answer.information
        if information is not None:
            with suppress(torch.linalg.LinAlgError):
                errors = information.standard_errors(
                    fitted.mixture, fitted.design, context.frame.columns
                )
                errors = errors / context.heard**0.5
                errors = (
                    errors if context.shock_errors is None else errors.hypot(context.shock_errors)
                )
                fitted = replace(fitted, errors=errors if errors.float().isfinite().all() else None)
        return replace(self, fitted=fitted, totals=answer.totals)
