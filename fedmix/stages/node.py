"""A node: it holds rows, checks each question, and answers it for all its batches at once."""

import math
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from fedmix.data.attributes import check_constant
from fedmix.data.batches import stack_to_keep
from fedmix.data.block import Block
from fedmix.data.copies import Repeats, find_copies
from fedmix.data.rows import Rows, client_keys
from fedmix.data.targets import fit_for, recoded
from fedmix.errors import require, warn
from fedmix.features.curves import Curves
from fedmix.features.whitening import Whitening
from fedmix.paper.questions import AskGradients, AskSubspaces
from fedmix.protocol.cells import Cells
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import FOLDS, Known
from fedmix.protocol.question import Stage
from fedmix.stages.curving import AskGrams, AskHistograms
from fedmix.stages.deliver import AskSelection
from fedmix.stages.describe import AskMoments
from fedmix.stages.fit_question import AskFits
from fedmix.stages.gating import AskGates
from fedmix.stages.screening import screened
from fedmix.stages.survey import AskCensus, Surveying
from fedmix.tables import Encoding, Table, Target
from fedmix.tables.text import folded

AnyQuestion = Annotated[
    AskCensus
    | AskMoments
    | AskHistograms
    | AskGrams
    | AskSubspaces
    | AskGradients
    | AskFits
    | AskGates
    | AskSelection,
    Field(discriminator="kind"),
]
CURVED_BY = "seed", "encoding", "curves"  # the parts of a request that each cache depends on
STACKED_BY = *CURVED_BY, "without_copies", "whitening"


@dataclass(frozen=True)
class Request:
    """A question with all that is needed to answer it, so that a node may join at any exchange."""

    question: AnyQuestion
    seed: int
    encoding: Encoding | None
    whitening: Whitening | None
    without_copies: bool
    largest: float  # no sound sum over whitened rows comes near this
    target: Target | None = None  # once it is agreed
    curves: Curves | None = None

    @staticmethod
    def of(stage: Stage[Any], known: Known) -> "Request":
        question: Any = stage.ask(known)
        largest = known.largest_sum if known.whitening else 0
        return Request(
            question,
            known.settings.seed,
            known.encoding,
            known.whitening,
            known.copies > 0,
            largest,
            stage.listed if isinstance(stage, Surveying) else known.target,
            None if isinstance(question, AskSelection) else known.curves,  # its model has its own
        )

    @property
    def family(self) -> str | None:
        """As agreed, or else as the user gave it."""
        if self.target is not None:
            return self.target.family
        return self.question.family if isinstance(self.question, AskCensus) else None

    @torch.inference_mode()
    def blank(self) -> Any:
        """The answer of a node without batches."""
        question = self.question
        if isinstance(question, AskMoments):
            return question.answer(Holding.empty(len(question.origin) - 1, 1))
        if isinstance(question, AskSelection):
            return question.answer(Holding.empty(len(question.fitted.centre), 1))
        whitening = self.whitening
        sizes = (0, 1) if whitening is None else (len(whitening.centre), whitening.width)
        return question.answer(Holding.empty(*sizes))


class Node:
    """Keeps no state that an answer depends on. It only caches its encoded and whitened rows."""

    def __init__(self, data: Table | Rows, min_batches: int = 1, sends_labels: bool = True) -> None:
        self._loaded, self._min_batches, self._sends_labels = data, min_batches, sends_labels
        self._screened: tuple[Table | Rows, list[str]] | None = None
        self._untold: list[str] = []
        self._adopt(None, screen=False)

    def _adopt(self, target: Target | None, *, screen: bool) -> None:
        """Hold the rows that this target takes, and forget what was made of any others."""
        listable = self._min_batches if self._sends_labels else len(self._loaded.y) + 1
        data = self._loaded if target is None else fit_for(self._loaded, target, listable)
        self._terms, self._all = (target, screen), data
        if screen:  # then the target is a number, and takes all rows
            if self._screened is None:
                self._screened = screened(data, self._min_batches)
                self._untold = self._screened[1]
            data = self._screened[0]
        self._data = data
        self._clients = len(data.clients if isinstance(data, Rows) else set(data.clients))
        self._encoded: tuple[Encoding | None, Rows] | None = None
        self._repeated: tuple[Rows, tuple[Tensor, Repeats]] | None = None
        self._bent: tuple[Request, Tensor] | None = None
        self._stacked: tuple[Request, list[Block]] | None = None
        self._cut: tuple[int, Cells] | None = None

    @torch.inference_mode()
    def answer(self, request: Request, *, masked: bool = False) -> Any:
        question, least = request.question, self._min_batches
        column = self._loaded.target_column
        numeric = request.family in (None, "gaussian") and not (column and column.has_words)
        screen = least > 1 and numeric
        if (request.target, screen) != self._terms:
            self._adopt(request.target, screen=screen)
        require(
            self._clients >= least or not len(self._loaded.y),
            f"the node has fewer clients than min-batches, {least}",
        )
        if isinstance(question, AskSelection):
            self._stacked = None  # the fit is over, and selection needs the memory
        elif request.whitening is not None:
            question.check(request.whitening.width)
        if isinstance(question, AskSubspaces) and least > 1:  # the bound would pick single rows
            question = replace(question, step=replace(question.step, max_norm=None))
        holding: Holding = Holding(
            lambda: self._data,
            lambda: self._curved(request, holding),
            lambda: self._blocks(request, holding),
            least,
            self._cells(request.seed),
            self._sends_labels,
            masked,
            lambda: self._copies(request),
        )
        answer = question.answer(holding)
        while self._untold and question.for_all:  # a deployed node starts afresh for each question
            warn(self._untold.pop(0))
        return answer

    def rows(self, request: Request) -> Rows:
        """Of the request that was last answered, with those that were screened out of its sums."""
        if self._all is self._data:
            return self._summed_rows(request)
        return self._encode(self._all, request.encoding)

    def _summed_rows(self, request: Request) -> Rows:
        if self._encoded is None or self._encoded[0] != request.encoding:
            self._encoded = request.encoding, self._encode(self._data, request.encoding)
        return self._encoded[1]

    def _copies(self, request: Request) -> tuple[Tensor, Repeats]:
        """Found without the curves, which are equal for equal rows."""
        rows = self._summed_rows(request)
        if self._repeated is None or self._repeated[0] is not rows:
            self._repeated = rows, find_copies(rows)
        return self._repeated[1]

    def _curved(self, request: Request, holding: Holding) -> Rows:
        rows, curves = self._summed_rows(request), request.curves
        if curves is None:
            return rows
        if self._bent is None or not alike(self._bent[0], request, CURVED_BY):
            curves.check(rows.x.shape[1])
            require(len(curves.coefficients) > FOLDS, "the curves lack their folds")
            folds = holding.folds(client_keys(rows.clients, request.seed), FOLDS)
            self._bent = request, curves.held_out(rows.x, folds[rows.owners])
        return replace(rows, x=torch.cat([rows.x, self._bent[1].to(rows.x)], 1))

    def _encode(self, data: Table | Rows, encoding: Encoding | None) -> Rows:
        if isinstance(data, Rows):
            require(encoding is None, "the node holds arrays, and the others hold tables")
        else:
            require(encoding is not None, "the node holds a table, and the others hold arrays")
            assert encoding is not None
            require(
                folded(data.target) == folded(encoding.target),
                "the node has another target than the others",
            )
            data = Rows.encode(data, encoding)
        target = self._terms[0] or Target()
        rows = recoded(data, target)
        check_constant(rows, encoding, target)
        return rows

    def _cells(self, seed: int) -> Cells | None:
        if self._min_batches == 1:
            return None
        if self._cut is None or self._cut[0] != seed:
            self._cut = seed, Cells.cut(self._data, self._min_batches, seed)
        return self._cut[1]

    def _blocks(self, request: Request, holding: Holding) -> list[Block]:
        whitening = request.whitening
        require(whitening is not None, "the question lacks the whitening")
        assert whitening is not None
        if self._stacked is None or not alike(self._stacked[0], request, STACKED_BY):
            rows = self._curved(request, holding)
            width = len(whitening.centre)
            require(
                rows.x.shape[1] == width,
                f"the node has {rows.x.shape[1]} columns, and the others {width}",
            )
            if request.without_copies:
                rows = rows.take((~holding.copies()[0]).nonzero()[:, 0].numpy())
            keys = client_keys(rows.clients, request.seed)
            blocks = stack_to_keep(rows, keys, whitening.apply, whitening.width)
            # Surveyed rows never fail this, so a later overflow is the fit's fault, not the node's.
            sides = [b.x for b in blocks] + [b.y for b in blocks] * whitening.response.family.linear
            size = math.hypot(*(float(side.norm()) for side in sides))
            require(size**2 <= request.largest, "its rows are far larger than those surveyed")
            self._stacked = request, blocks
        return self._stacked[1]


def _same(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if is_dataclass(first):
        return all(_same(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    return bool(first == second)


def alike(first: object, second: object, names: tuple[str, ...]) -> bool:
    """Whether two requests agree in these parts."""
    return all(_same(getattr(first, name), getattr(second, name)) for name in names)
