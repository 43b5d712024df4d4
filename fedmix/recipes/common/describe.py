"""The second exchange: the moments, which set the coordinates of the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Literal

import torch
from torch import Tensor

from fedmix.core.block import trials_in
from fedmix.core.families.registry import family_named
from fedmix.core.features.response import Response, ResponseSums
from fedmix.core.features.whitening import Whitening, dead_features
from fedmix.core.policy import PRIORS
from fedmix.core.robust.copies import Repeats
from fedmix.core.rows import CHUNK_ROWS, Rows
from fedmix.errors import require
from fedmix.federation.aggregation import are_moments
from fedmix.federation.context import FitContext
from fedmix.federation.question import Claim, Question, Stage, Verdict, expect_shapes
from fedmix.federation.view import NodeView
from fedmix.recipes.common import audit
from fedmix.recipes.common.sway import swaying
from fedmix.schema import Encoding, text

NOTABLY_MORE = 0.5  # rows that weights add, for each of the table's
DEAD = "features given no weight, as they hardly vary beside the others"
NO_TRIALS = (
    "a weight of w counts as w rows with the same outcome, but no client has two outcomes at the "
    "same features. If the weights do not count rows, the model is overconfident: leave them out"
)


@dataclass(frozen=True)
class Moments:
    by_row: Tensor  # the sum of v·vᵀ, where v = [1, (x, y) − origin]
    by_client: Tensor  # the same, with each client's rows counting as one, and far clients as none
    target: ResponseSums
    repeats: Repeats
    copies: Tensor  # () rows that go, if the repeats are copies
    implied: Tensor  # () rows that weights add, where a weight counts rows
    sizes: Tensor  # as in the census, with those changes
    varying: Tensor  # (d,) clients within whom each column was seen to vary


@dataclass(frozen=True)
class AskMoments(Question[Moments]):
    origin: Tensor
    family_name: str
    featureless: bool = False  # whether to leave x out, as its square would dwarf a head
    kind: Literal["moments"] = "moments"
    answer_type = Moments
    for_all = True

    @property
    def columns(self) -> int:
        return len(self.origin) - 1

    def is_possible(self, answer: Moments) -> bool:
        return are_moments(answer.by_row) and are_moments(answer.by_client)

    def claim(self, answer: Moments) -> Claim:
        return Claim(float(answer.sizes.sum()), float(answer.by_row[0, 0]))

    def answer(self, view: NodeView) -> Moments:
        rows = view.rows()
        rows = replace(rows, x=rows.x[:, :0]) if self.featureless else rows
        expect_shapes((self.origin, (rows.x.shape[1] + 1,)))
        origin = torch.nn.functional.pad(self.origin, (1, 0))
        weights = 1 / view.blurred(rows.owners.bincount())[rows.owners]
        weights = weights if view.apart is None else weights * torch.from_numpy(~view.apart)
        usual = weights.median().nan_to_num()  # rows of this weight need only one product
        by_row, unusual = origin.new_zeros(2, len(origin), len(origin))
        for at in range(0, len(rows.y), CHUNK_ROWS):
            chunk = slice(at, at + CHUNK_ROWS)
            x, y, extra = rows.x[chunk], rows.y[chunk], weights[chunk] - usual
            v = torch.column_stack([origin.new_ones(len(y)), x, y]).sub_(origin)
            if rows.sample_weights is not None:
                v *= rows.sample_weights[chunk, None].sqrt()
            by_row.addmm_(v.T, v)
            v, extra = v[extra != 0], extra[extra != 0]
            unusual.addmm_(v.T * extra, v)
        copies, repeats = view.copies()
        family, trials = family_named(self.family_name), torch.ones_like(rows.owners)
        if family.linear:
            trials = trials * ~copies
        elif rows.sample_weights is not None:
            trials = trials_in(rows.sample_weights)
        return Moments(
            by_row,
            usual * by_row + unusual,
            ResponseSums.of(rows, family),
            repeats,
            copies.sum().double(),
            (trials - 1).clamp(min=0).sum().double(),
            view.size_counts(rows.owners.bincount(trials.double())),
            _varying(rows),
        )


def _varying(rows: Rows) -> Tensor:
    """From some of the pairs of rows that follow each other within a client."""
    order = rows.owners.argsort(stable=True)
    pairs = (rows.owners[order].diff() == 0).nonzero()[:, 0]
    pairs = pairs[:: 1 + len(pairs) // CHUNK_ROWS]
    differing = (rows.x[order[pairs]] != rows.x[order[pairs + 1]]).double()
    owners = rows.owners[order[pairs]].unique(return_inverse=True)[1]
    return torch.zeros_like(differing).index_add(0, owners, differing).clamp(max=1).sum(0)


@dataclass(frozen=True)
class Describing(Stage[Moments]):
    origin: Tensor
    moments: Moments | None = None
    name = "describe"

    def ask(self, context: FitContext) -> AskMoments:
        if context.settings.head is None:
            return AskMoments(self.origin, context.target.likelihood)
        return AskMoments(self.origin[-1:], context.target.likelihood, featureless=True)

    def audit(self, answers: Mapping[int, Moments], context: FitContext) -> dict[int, Verdict]:
        if context.whitening is not None:
            return {}  # the nodes were judged before the fit added columns of its own
        held = {n: own for n, own in answers.items() if own.by_row[0, 0] and own.by_client[0, 0]}
        origin, encoding = self.ask(context).origin, context.encoding
        measured = slice(None if context.target.type.measured else -1)
        columns = {
            n: audit.columns_of(own.by_row, origin, encoding)[measured] for n, own in held.items()
        }
        by_client = {node: own.by_client for node, own in held.items()}
        verdicts = audit.copied(by_client) | audit.far_columns(columns)
        if not all(one.weight for one in verdicts.values()):
            return verdicts  # the others are asked again
        return verdicts | swaying(by_client, ordered=len(context.classes) <= 2)

    def advance(self, answer: Moments, context: FitContext) -> "Describing":
        return replace(self, moments=answer)

    @property
    def done(self) -> bool:
        return self.moments is not None


def described(context: FitContext, origin: Tensor, moments: Moments) -> FitContext:
    listed = context.table_rows + context.copies  # this may be the second time
    implied = int(moments.implied)
    context = replace(context, rows=listed + implied, copies=0, implied=implied)
    if implied:
        context = replace(context, sizes=moments.sizes)
    repeats, notes = moments.repeats, context.target.notes
    if (
        implied > NOTABLY_MORE * listed
        and repeats.neither + repeats.y_alone
        and not repeats.x_alone
    ):
        update = {"notes": tuple(dict.fromkeys([*notes, NO_TRIALS]))}
        context = replace(context, target=context.target.model_copy(update=update))
    target = Response.of(context.target.likelihood, moments.target, context.rows)
    origin, arrays = origin[1 - len(moments.by_row) :], context.encoding is None
    whitening, copies = Whitening.of(origin, moments.by_row, target, arrays), int(moments.copies)
    if arrays and (dead := dead_features(whitening.spread).nonzero()[:, 0].tolist()):
        names = text.listed(f"x[:, {column}]" for column in dead)
        context = context.remarked(*{f"{DEAD}: {names}"} - {*context.remarks})
    if context.encoding is not None and context.settings.head is None:
        whitening = replace(whitening, categories=_many_levels(context.encoding))
    if target.family.linear and moments.repeats.are_copies:  # labels and counts tie by nature
        context = replace(context, sizes=moments.sizes, rows=context.rows - copies, copies=copies)
    rows = f"{context.rows} {'distinct rows' if context.copies else 'rows'}"
    require(context.rows > whitening.width, f"too few rows: {rows} fit these columns exactly")
    by_client = whitening.second_moments(origin, moments.by_client)
    constant = tuple((moments.varying == 0).nonzero()[:, 0].tolist())
    return replace(context, whitening=whitening, moments=by_client, constant=constant)


def _many_levels(encoding: Encoding) -> tuple[tuple[int, int], ...]:
    ends = accumulate((len(feature.means) for feature in encoding.features), initial=0)
    return tuple((a, b) for a, b in pairwise(ends) if 1 + b - a >= PRIORS.many_levels)
