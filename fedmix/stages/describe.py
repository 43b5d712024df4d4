"""The second exchange: the moments, which set the coordinates of the fit."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.data.block import trials_in
from fedmix.data.copies import Repeats
from fedmix.data.rows import CHUNK_ROWS
from fedmix.errors import require
from fedmix.families import FAMILIES, family_name
from fedmix.features.response import Response, ResponseSums
from fedmix.features.whitening import Whitening
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.protocol.question import Question, Stage, expect_shapes

NOTABLY_MORE = 0.5  # rows that weights add, for each of the table's
NO_TRIALS = (
    "a weight of w counts as w rows with the same outcome, but no client has two outcomes at the "
    "same features. If the weights do not count rows, the model is overconfident: leave them out"
)


@dataclass(frozen=True)
class Moments:
    by_row: Tensor  # the sum of v·vᵀ, where v = [1, (x, y) − origin]
    by_client: Tensor  # the same, with each client's rows counting as one
    target: ResponseSums
    repeats: Repeats
    copies: Tensor  # () rows that go, if the repeats are copies
    implied: Tensor  # () rows that weights add, where a weight counts rows
    sizes: Tensor  # as in the census, with those changes


@dataclass(frozen=True)
class AskMoments(Question[Moments]):
    origin: Tensor
    family_name: str
    kind: Literal["moments"] = "moments"
    answer_type = Moments
    for_all = True

    def answer(self, holding: Holding) -> Moments:
        rows = holding.rows()
        require(self.family_name in FAMILIES, "the family is unknown")
        expect_shapes((self.origin, (rows.x.shape[1] + 1,)))
        origin = torch.nn.functional.pad(self.origin, (1, 0))
        weights = 1 / holding.blurred(rows.owners.bincount())[rows.owners]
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
        copies, repeats = holding.copies()
        family, trials = FAMILIES[self.family_name], torch.ones_like(rows.owners)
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
            holding.size_counts(rows.owners.bincount(trials.double())),
        )


@dataclass(frozen=True)
class Describing(Stage[Moments]):
    origin: Tensor
    moments: Moments | None = None
    name = "describe"

    def ask(self, known: Known) -> AskMoments:
        return AskMoments(self.origin, family_name(known.family, len(known.classes)))

    def advance(self, answer: Moments, known: Known) -> "Describing":
        return replace(self, moments=answer)

    @property
    def done(self) -> bool:
        return self.moments is not None


def described(known: Known, origin: Tensor, moments: Moments) -> Known:
    listed = known.table_rows + known.copies  # this may be the second time
    implied = int(moments.implied)
    known = replace(known, rows=listed + implied, copies=0, implied=implied)
    if implied:
        known = replace(known, sizes=moments.sizes)
    repeats, notes = moments.repeats, known.target.notes
    if (
        implied > NOTABLY_MORE * listed
        and repeats.neither + repeats.y_alone
        and not repeats.x_alone
    ):
        update = {"notes": tuple(dict.fromkeys([*notes, NO_TRIALS]))}
        known = replace(known, target=known.target.model_copy(update=update))
    target = Response.of(family_name(known.family, len(known.classes)), moments.target, known.rows)
    whitening, copies = Whitening.of(origin, moments.by_row, target), int(moments.copies)
    if target.family.linear and moments.repeats.are_copies:  # labels and counts tie by nature
        known = replace(known, sizes=moments.sizes, rows=known.rows - copies, copies=copies)
    rows = f"{known.rows} {'distinct rows' if known.copies else 'rows'}"
    require(known.rows > whitening.width, f"too few rows: {rows} fit these columns exactly")
    by_client = whitening.second_moments(origin, moments.by_client)
    return replace(known, whitening=whitening, moments=by_client)
