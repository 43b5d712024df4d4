"""How an answer becomes the integers that are masked, and how their sums become an answer again.

A sum may lead to another form in place of an answer, and the question is then asked again.
"""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Annotated, Any, Literal

import torch
from pydantic import Field

from fedmix.errors import require
from fedmix.noisy.node import NoisyRequest
from fedmix.noisy.outline import Texts
from fedmix.privacy import lookup, tally
from fedmix.privacy.packing import Packing
from fedmix.protocol.aggregation import tensors_of, with_tensors
from fedmix.stages.node import Request
from fedmix.stages.survey import AskCensus, Census
from fedmix.tables import Target

WHITENED_FRACTION = 128  # bits after the point, where cells are about 1
USUAL_WHOLE, USUAL_FRACTION = 128, 239  # hold every float64 from 1e-56 to 3e38 exactly
ANY_WHOLE, ANY_FRACTION = 1024, 1074  # hold every float64 exactly
HIGHEST_POWER = 4  # of a scale in a sum: a column squared over the noise squared
FIRST_CELLS, MORE_CELLS = 2048, 8  # of the lookup table, and times as many if it was too full
DIGEST_BYTES = 16
NOISY_BITS = 64  # either side of the point, where each client adds at most 1


@dataclass(frozen=True)
class FixedPoint:
    """Any answer that is made of tensors alone."""

    whole: int  # bits before the point
    fraction: int
    exact: bool  # whether a number that would be rounded does not fit
    kind: Literal["fixed"] = "fixed"

    def packing(self, answer: Any) -> Packing:
        return Packing(sum(map(torch.numel, tensors_of(answer))), self.whole + self.fraction)

    def integers(self, answer: Any) -> list[int] | None:
        values = torch.cat([tensor.double().flatten() for tensor in tensors_of(answer)])
        require(values.isfinite().all(), "its answer holds NaN or infinity")
        ratios = map(float.as_integer_ratio, values.tolist())
        scaled = [divmod(top << self.fraction, bottom) for top, bottom in ratios]
        rounded = self.exact and any(rest for _, rest in scaled)
        return None if rounded else [integer for integer, _ in scaled]

    def read(self, sums: list[int] | None, request: Any, blank: Any) -> Any:
        if sums is None:
            require(self.whole < ANY_WHOLE, "a node's numbers do not fit a masked sum")
            return FixedPoint(ANY_WHOLE, ANY_FRACTION, exact=True)
        unit = 1 << self.fraction
        values = torch.tensor([one / unit for one in sums], dtype=torch.float64)
        return with_tensors(blank, values)


@dataclass(frozen=True)
class Outline:
    """Of a census, first the names of its sums: its columns, their traits, and its labels."""

    cells: int = FIRST_CELLS
    kind: Literal["outline"] = "outline"

    def packing(self, answer: Census) -> Packing:
        return Packing(self.cells, lookup.CELL_BITS)

    def integers(self, answer: Census) -> list[int]:
        return lookup.table_of(tally.tally_of(answer), self.cells)

    def read(self, sums: list[int] | None, request: Any, blank: Census) -> Any:
        names = None if sums is None else lookup.texts_in(sums)
        if names is None:
            return Outline(MORE_CELLS * self.cells)
        holders = tally.Named({name: [nodes] for name, nodes in names.items()})
        targets, question = tally.targets_of(holders), request.question
        assert isinstance(question, AskCensus)
        withheld = not question.recount and any(target.withholds for target in targets)
        if Target.agree(targets, question.family).family == "classes" and withheld:
            return replace(blank, targets=targets)  # all will count again, so none is summed yet
        tally.check_alike(holders)
        return Values(
            tuple((_digest(name), tally.length(name)) for name in sorted(names)), (*sorted(names),)
        )


@dataclass(frozen=True)
class Values:
    """And then the sums that go by those names. Nodes are sent only the names' hashes."""

    entries: tuple[tuple[str, int], ...]  # each name's hash, and its number of sums
    names: Annotated[tuple[str, ...], Field(exclude=True)] = ()
    kind: Literal["values"] = "values"

    def packing(self, answer: Census) -> Packing:
        return Packing(sum(length for _, length in self.entries), ANY_WHOLE + ANY_FRACTION)

    def integers(self, answer: Census) -> list[int]:
        own = {_digest(name): sums for name, sums in tally.tally_of(answer).items()}
        require(
            own.keys() <= dict(self.entries).keys(),
            "it missed the survey's first sum, and has columns or labels that the others lack",
        )
        sums = (one for digest, length in self.entries for one in own.get(digest, [0] * length))
        ratios = (one.as_integer_ratio() for one in sums)
        return [(top << ANY_FRACTION) // bottom for top, bottom in ratios]

    def read(self, sums: list[int] | None, request: Any, blank: Census) -> Census:
        require(sums is not None, "a node's numbers do not fit a masked sum")
        numbers = (Fraction(one, 1 << ANY_FRACTION) for one in sums or ())
        named = {name: [next(numbers) for _ in range(tally.length(name))] for name in self.names}
        return tally.census_of(tally.Named(named), blank)


@dataclass(frozen=True)
class Union:
    """An answer of texts, which come back once for each node that sent them."""

    cells: int = FIRST_CELLS
    kind: Literal["union"] = "union"

    def packing(self, answer: Texts) -> Packing:
        return Packing(self.cells, lookup.CELL_BITS)

    def integers(self, answer: Texts) -> list[int]:
        return lookup.table_of(answer.texts, self.cells)

    def read(self, sums: list[int] | None, request: Any, blank: Texts) -> Any:
        texts = None if sums is None else lookup.texts_in(sums)
        return (
            Union(MORE_CELLS * self.cells) if texts is None else Texts([*Counter(texts).elements()])
        )


Form = FixedPoint | Outline | Values | Union
AnyForm = Annotated[Form, Field(discriminator="kind")]


def first_form(request: Request | NoisyRequest) -> Form:
    if isinstance(request, NoisyRequest):
        texts = request.question.answer_type is Texts
        return Union() if texts else FixedPoint(NOISY_BITS, NOISY_BITS, exact=False)
    if isinstance(request.question, AskCensus):
        return Outline()
    frame = request.whitening
    if frame is None:  # nothing is known of the sizes yet
        return FixedPoint(USUAL_WHOLE, USUAL_FRACTION, exact=True)
    if request.question.for_all:  # these are in the data's own units
        scales = [frame.scale, *frame.spread[frame.spread > 0].tolist()]
        room = HIGHEST_POWER * max(abs(math.frexp(scale)[1]) for scale in scales)
        bits = min(USUAL_WHOLE + room, ANY_WHOLE), min(USUAL_FRACTION + room, ANY_FRACTION)
        return FixedPoint(*bits, exact=False)
    return FixedPoint(math.ceil(math.log2(request.largest)) + 1, WHITENED_FRACTION, exact=False)


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).digest()[:DIGEST_BYTES].hex()
