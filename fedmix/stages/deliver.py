"""The last exchange: the list goes to the nodes, where each client selects for itself."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.data.block import KEY_RANGE, Block
from fedmix.data.rows import client_keys
from fedmix.mixture.client_posterior import some_group_fits
from fedmix.mixture.fitted import Fitted
from fedmix.mixture.standard_errors import WIDEST, Information
from fedmix.mixture.validation import Standing
from fedmix.protocol.aggregation import bounded, total
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.protocol.question import Question, Stage, expect_shapes

DRAWS_SEED = 2**62  # no run's usual seed, so that the draws do not follow its samples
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

    def answer(self, holding: Holding) -> Selection:
        rows, fitted = holding.rows(), self.fitted
        expect_shapes((fitted.centre, (rows.x.shape[1],)))
        informing = rows.clients if self.total_rows else rows.clients[:0]
        draws = client_keys(informing, DRAWS_SEED).to(fitted.centre) / KEY_RANGE

        def answer_block(block: Block) -> Selection:
            posterior = fitted.personal(block)
            losses = fitted.mixture.family.loss(block.y, posterior.predict(block).means)
            unfit = ~some_group_fits(posterior.probabilities[:, : fitted.groups])
            totals = (
                (block.sizes > 0).sum(),
                block.lengths.sum(),
                block.weighed(losses).sum(),
                unfit.sum(),
            )
            information = None
            if self.total_rows:
                own = posterior if fitted.trust == 1 else fitted.posterior(block)
                own = holding.sieve.informing(own, block)
                information = Information.of(
                    own, fitted.groups, draws[block.keys], self.total_rows, holding.sieve
                )
            return Selection(torch.stack(totals), information)

        blocks = fitted.blocks(rows) if len(rows.y) else [Block.empty(fitted.mixture.columns)]
        answer = total(map(answer_block, blocks))
        return replace(
            answer, information=answer.information and bounded(answer.information, LARGEST)
        )


@dataclass(frozen=True)
class Delivering(Stage[Selection]):
    fitted: Fitted
    standings: tuple[Standing, ...]
    converged: bool
    totals: Tensor | None = None
    name = "select"

    def ask(self, known: Known) -> AskSelection:
        # The paper's candidates do not maximise the likelihood, so its curvature says nothing.
        informs = known.settings.method == "auto" and self.fitted.mixture.width <= WIDEST
        return AskSelection(self.fitted, self.standings, known.table_rows if informs else None)

    def advance(self, answer: Selection, known: Known) -> "Delivering":
        fitted, information = self.fitted, answer.information
        if information is not None:
            with suppress(torch.linalg.LinAlgError):
                errors = information.standard_errors(
                    fitted.mixture, fitted.design, known.frame.columns
                )
                fitted = replace(fitted, errors=errors if errors.float().isfinite().all() else None)
        return replace(self, fitted=fitted, totals=answer.totals)

    @property
    def done(self) -> bool:
        return self.totals is not None

    @property
    def metrics(self) -> dict[str, int | float]:
        assert self.totals is not None
        clients, rows, losses, unfit = self.totals.tolist()
        loss_name = "training_mse" if self.fitted.mixture.family.linear else "training_loss"
        return {
            "clients": int(clients),
            "rows": int(rows),
            loss_name: losses / max(rows, 1),
            "unfit_clients": int(unfit),
        }
