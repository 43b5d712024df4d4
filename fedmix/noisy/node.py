"""A node in a private fit. Whatever it makes of a row depends on no other client's rows."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field

from fedmix.data.batches import stack
from fedmix.data.block import Block
from fedmix.data.rows import Rows, number_clients, own_keys
from fedmix.data.targets import recoded, target_column
from fedmix.errors import require
from fedmix.features.whitening import Whitening
from fedmix.noisy.budget import Budget
from fedmix.noisy.choice import AskGains
from fedmix.noisy.counting import AskCounts
from fedmix.noisy.deliver import AskMetrics
from fedmix.noisy.describe import AskSquares, surveyed
from fedmix.noisy.labels import AskLabels
from fedmix.noisy.noise import Noise
from fedmix.noisy.outline import AskOutline, kind_of
from fedmix.noisy.ranges import check_ranges
from fedmix.noisy.rates import AskRates
from fedmix.noisy.scaling import AskMeans, AskOctaves
from fedmix.noisy.steps import AskNoisySteps
from fedmix.protocol.holding import Holding
from fedmix.protocol.settings import check_budget
from fedmix.stages.node import alike
from fedmix.tables import Encoding, Table, Target
from fedmix.tables.categories import Categories
from fedmix.tables.dates import days
from fedmix.tables.spelling import Spelling
from fedmix.tables.text import folded, listed, quoted

FARTHEST = 1e4  # that a whitened cell may lie, so that no product overflows
LARGEST_SUM = 2.0**60  # no count of clients, and no noise, comes near this
LEAST_COST = 1e-30  # whose noise stays under that
STACKED_BY = "seed", "target", "encoding", "whitening"

AnyNoisyQuestion = Annotated[
    AskOutline
    | AskCounts
    | AskLabels
    | AskOctaves
    | AskMeans
    | AskSquares
    | AskNoisySteps
    | AskGains
    | AskRates
    | AskMetrics,
    Field(discriminator="kind"),
]


@dataclass(frozen=True)
class NoisyRequest:
    question: AnyNoisyQuestion
    budget: Budget  # of the whole run
    cost: float
    spent: float  # by the run, with this question
    seed: int  # it orders a client's rows, and has no part in the noise
    target: Target
    encoding: Encoding | None
    whitening: Whitening | None
    largest: ClassVar[float] = LARGEST_SUM

    def __post_init__(self) -> None:
        check_budget(self.budget.epsilon, self.budget.delta)
        check_ranges(self)
        free = isinstance(self.question, AskOutline)
        require(self.cost == 0 if free else self.cost >= LEAST_COST, "its cost is absurd")
        require(self.cost <= self.spent <= self.budget.capacity, "its cost is beyond its budget")
        if (frame := self.whitening) is not None:  # or it would fail only where it meets a row
            flat = frame.centre.dim() == frame.explained.dim() == 1
            require(flat, "an array has the wrong shape or type")

    @torch.inference_mode()
    def blank(self) -> Any:
        """The reply of a node without batches."""
        holding = Holding.empty(
            self.question.surveyed, self.whitening.width if self.whitening else 1
        )
        return self.question.release(holding, Noise(1.0, (self.budget,)))


class NoisyNode:
    """It counts copied rows as they stand, and leaves wild ones to the clipping."""

    def __init__(self, data: Table | Rows, min_batches: int = 1, sends_labels: bool = True) -> None:
        clients = len(data.clients if isinstance(data, Rows) else set(data.clients))
        require(
            clients >= min_batches or not clients,
            f"the node has fewer clients than min-batches, {min_batches}",
        )
        self._data, self._min_batches, self._sends_labels = data, min_batches, sends_labels
        self._stacked: tuple[NoisyRequest, list[Block]] | None = None

    @torch.inference_mode()
    def answer(self, request: NoisyRequest, noise: Noise) -> Any:
        if request.whitening is not None:
            request.question.check(request.whitening.width)
        holding = Holding(
            lambda: self._data,
            lambda: surveyed(self._with_gaps(request), request.target),
            lambda: self._blocks(request),
            self._min_batches,
            sends_labels=self._sends_labels,
        )
        return request.question.release(holding, noise)

    def rows(self, request: NoisyRequest) -> Rows:
        """Encoded, with the pooled means for what is missing."""
        rows = self._with_gaps(request)
        if request.encoding is None:
            return rows
        return replace(
            rows, x=rows.x.where(~rows.x.isnan(), rows.x.new_tensor(request.encoding.means))
        )

    def notes(self, target: Target) -> list[str]:
        """For the node's own user alone, since they name labels that may not leave it."""
        own = [label for _, label in target_column(self._data).labels] if target.labels else []
        unlisted = sorted(compress(own, np.isnan(target.positions(own))))
        why = "rows left out, as no node has clients enough of their class for the privacy budget"
        return [f"{why}: {listed(map(quoted, unlisted))}"] if unlisted else []

    def _with_gaps(self, request: NoisyRequest) -> Rows:
        """Encoded, with NaN for what is missing, and without the rows of unlisted classes."""
        data, target = self._data, request.target
        column = target_column(data)
        column.check(target.family)
        require(
            column.sources.keys() == target.sources.keys()
            and isinstance(data, Rows) == (request.encoding is None),
            "the node's data is not laid out as the other nodes' is",
        )
        rows = recoded(data if isinstance(data, Rows) else _encoded(data, request.encoding), target)
        unlisted = rows.y.isnan()
        return rows.take((~unlisted).nonzero()[:, 0].numpy()) if unlisted.any() else rows

    def _blocks(self, request: NoisyRequest) -> list[Block]:
        whitening = request.whitening
        require(whitening is not None, "the question lacks the whitening")
        assert whitening is not None

        def whitened(raw: Block) -> Block:
            block = whitening.apply(raw.double())
            y = raw.y.double()
            if whitening.response.family.linear:
                y = block.y.nan_to_num().clamp(-FARTHEST, FARTHEST)
            return replace(block, x=block.x.nan_to_num().clamp(-FARTHEST, FARTHEST), y=y)

        kept = self._stacked
        if kept is None or not alike(kept[0], request, STACKED_BY):
            self._stacked, rows = None, self.rows(request)
            require(rows.x.shape[1] == len(whitening.centre), "the node has other columns")
            keys = own_keys(rows.clients, request.seed)
            blocks = [*stack(rows, keys, whitened)] or [Block.empty(whitening.width)]
            kept = self._stacked = request, blocks
        return kept[1]


def _encoded(table: Table, encoding: Encoding | None) -> Rows:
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
    return Rows(x, y, owners, clients, exposures, weights, table.target_column)
