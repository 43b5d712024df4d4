"""How an answer becomes the integers that are masked, and how their sums become an answer again.

A sum may lead to another form in place of an answer, and the question is then asked again.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import torch

from fedmix.core.features.whitening import Whitening
from fedmix.errors import require
from fedmix.federation.aggregation import tensors_of, with_tensors
from fedmix.federation.question import Question
from fedmix.federation.secure_sum import lookup
from fedmix.federation.secure_sum.packing import Packing

WHITENED_FRACTION = 128  # bits after the point, where cells are about 1
USUAL_WHOLE, USUAL_FRACTION = 128, 239  # hold every float64 from 1e-56 to 3e38 exactly
ANY_WHOLE, ANY_FRACTION = 1024, 1074  # hold every float64 exactly
HIGHEST_POWER = 4  # of a scale in a sum: a column squared over the noise squared
FIRST_CELLS, MORE_CELLS = 2048, 8  # of the lookup table, and times as many if it was too full


class Form(ABC):
    @abstractmethod
    def packing(self, answer: Any) -> Packing:
        """Of any answer that is shaped like this one."""

    @abstractmethod
    def integers(self, answer: Any) -> list[int] | None:
        """None if its numbers do not fit."""

    @abstractmethod
    def read(self, sums: list[int] | None, question: Any, blank: Any) -> Any:
        """The summed answer, or the form in which to ask again."""


@dataclass(frozen=True)
class FixedPoint(Form):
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

    def read(self, sums: list[int] | None, question: Any, blank: Any) -> Any:
        if sums is None:
            require(self.whole < ANY_WHOLE, "a node's numbers do not fit a masked sum")
            return FixedPoint(ANY_WHOLE, ANY_FRACTION, exact=True)
        unit = 1 << self.fraction
        values = torch.tensor([one / unit for one in sums], dtype=torch.float64)
        return with_tensors(blank, values)


@dataclass(frozen=True)
class Texts:
    texts: list[str]


@dataclass(frozen=True)
class TextForm(Form):
    """Texts, summed in a lookup table of so many cells."""

    cells: int = FIRST_CELLS

    @abstractmethod
    def texts(self, answer: Any) -> Collection[str]:
        """Those that an answer puts in the table."""

    def packing(self, answer: Any) -> Packing:
        return Packing(self.cells, lookup.CELL_BITS)

    def integers(self, answer: Any) -> list[int]:
        return lookup.table_of(self.texts(answer), self.cells)


@dataclass(frozen=True)
class Union(TextForm):
    """An answer of texts, which come back once for each node that sent them."""

    kind: Literal["union"] = "union"

    def texts(self, answer: Texts) -> Collection[str]:
        return answer.texts

    def read(self, sums: list[int] | None, question: Any, blank: Texts) -> Any:
        texts = None if sums is None else lookup.texts_in(sums)
        return (
            Union(MORE_CELLS * self.cells) if texts is None else Texts([*Counter(texts).elements()])
        )


def first_form(question: Question[Any], frame: Whitening | None, largest: float) -> Form:
    """`largest` bounds any sound sum over whitened rows."""
    if isinstance(question.form, Form):
        return question.form
    if frame is None:  # nothing is known of the sizes yet
        return FixedPoint(USUAL_WHOLE, USUAL_FRACTION, exact=True)
    if question.for_all:  # these are in the data's own units
        scales = [frame.scale, *frame.spread[frame.spread > 0].tolist()]
        room = HIGHEST_POWER * max(abs(math.frexp(scale)[1]) for scale in scales)
        bits = min(USUAL_WHOLE + room, ANY_WHOLE), min(USUAL_FRACTION + room, ANY_FRACTION)
        return FixedPoint(*bits, exact=False)
    return FixedPoint(math.ceil(math.log2(largest)) + 1, WHITENED_FRACTION, exact=False)
