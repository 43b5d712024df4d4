"""What every stage shares: the server's knowledge, a node's view, and how answers add up.

An answer is a tree of dataclasses and tuples. Its tensors are sums over batches, which add across
nodes. Whatever is not a sum travels in a list, and lists are joined.
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from fedmix.core.block import KEY_RANGE, Block
from fedmix.core.stacked import Stacked
from fedmix.core.whitening import Whitening
from fedmix.data.rows import Rows
from fedmix.errors import require
from fedmix.stages.settings import Settings
from fedmix.tables import Encoding, Table

A = TypeVar("A")

MOST_COMPONENTS = 4096  # in one question
LONGEST_COUNTED = 256  # batches of more rows share the last entry of `Known.sizes`


@dataclass(frozen=True)
class Known:
    """What the server knows beside the current stage. The first two exchanges fill it in."""

    settings: Settings
    sizes: Tensor | None = None  # how many batches have 0, 1, 2, … rows
    rows: int = 0
    guarded: bool = False  # some node answers with sums only
    columns: tuple[tuple[str, str], ...] = ()  # names and kinds, as surveyed
    encoding: Encoding | None = None
    whitening: Whitening | None = None

    @property
    def clients(self) -> int:
        return self.at_least(0)

    def at_least(self, rows: int) -> int:
        """How many batches have so many rows or more."""
        assert self.sizes is not None
        return int(self.sizes[min(rows, LONGEST_COUNTED) :].sum())

    def heard(self, clients: Tensor, expected: float = 1) -> float:
        """What part so many clients are, of the `expected` part of those surveyed."""
        return min(1.0, float(clients) / (expected * self.clients))

    @property
    def frame(self) -> Whitening:
        assert self.whitening is not None
        return self.whitening

    @property
    def ample(self) -> float:
        """The part of the clients that is enough to find the groups, if not to pin them down."""
        return min(1.0, 2500 * max(self.frame.width, 100) / self.clients)

    @property
    def largest_sum(self) -> float:
        """Whitened rows are about 1 in every column, so no sound answer comes near this."""
        return 1e4 * self.frame.width * max(self.rows, 1000)

    def generator(self, *purpose: object) -> torch.Generator:
        """Randomness from the seed and the purpose alone, so that a resumed run agrees."""
        return torch.Generator().manual_seed(
            zlib.crc32(repr((self.settings.seed, purpose)).encode())
        )


@dataclass(frozen=True)
class Holding:
    """A node's data, as a question sees it. What a question does not need is not prepared."""

    data: Callable[[], Table | Rows]
    rows: Callable[[], Rows]
    blocks: Callable[[], list[Block]]
    min_batches: int = 1

    @staticmethod
    def empty(columns: int, width: int) -> "Holding":
        """A node without batches. Its answers are zeros, and show the shapes to expect."""
        rows = Rows.of(torch.zeros(0, columns).double(), [], [])
        return Holding(lambda: rows, lambda: rows, lambda: [Block.empty(width)])

    @property
    def guarded(self) -> bool:
        """Whether only sums may leave the node."""
        return self.min_batches > 1

    def where(self, wanted: Callable[[Block], Tensor], *, min_rows: int = 1) -> list[Block]:
        """The wanted batches among those of `min_rows` or more. The list is never empty.

        Neither a sum nor its difference from the sum over all may cover fewer than `min_batches`.
        Where one would, all batches stand in for the wanted; if those are too few, none are given.
        """
        blocks = self.blocks()
        usable = [block.sizes >= min_rows for block in blocks]
        masks = [mask & wanted(block) for mask, block in zip(usable, blocks, strict=True)]
        available, count = (sum(int(mask.sum()) for mask in side) for side in (usable, masks))
        if self.guarded and min(count, available - count) < self.min_batches:
            masks, count = usable, available
        if count < self.min_batches:
            return [Block.empty(blocks[0].x.shape[2])]
        return [block.take(mask) for mask, block in zip(masks, blocks, strict=True) if mask.any()]


@dataclass(frozen=True)
class Window:
    """A random part of all clients, the same however they are dealt to nodes."""

    start: float = 0.0
    length: float = 1.0

    def holds(self, block: Block) -> Tensor:
        if self.length >= 1:
            return torch.ones_like(block.keys, dtype=torch.bool)
        return (block.keys.double() / KEY_RANGE - self.start) % 1 < self.length


@dataclass(frozen=True)
class Question(Generic[A]):
    answer_type: ClassVar[Any]
    for_all: ClassVar[bool] = False  # every node should answer: none is sampled out or given up

    def answer(self, holding: Holding) -> A:
        raise NotImplementedError

    def check(self, width: int) -> None:
        """Refuse what a sound server would not ask of batches with `width` whitened columns."""


@dataclass(frozen=True)
class Stage(Generic[A]):
    """The server's state within one stage."""

    def ask(self, known: Known) -> Question[A]:
        raise NotImplementedError

    def advance(self, answer: A, known: Known) -> Self:
        raise NotImplementedError

    @property
    def done(self) -> bool:
        raise NotImplementedError


def expect_shapes(*pairs: tuple[Tensor, tuple[int, ...]]) -> None:
    require(all(tensor.shape == shape for tensor, shape in pairs), "an array has the wrong shape")


def expect_modest(count: int, most: int = MOST_COMPONENTS) -> None:
    require(0 < count <= most, "it asks for an absurd amount of work")


def total(answers: Iterable[A]) -> A:
    """Add answers up, in float64."""
    return reduce(_add, answers, None)


def _add(first: Any, second: Any) -> Any:
    if second is None:
        return first
    if isinstance(second, Tensor):
        return second.double() if first is None else first + second.to(first)
    if isinstance(second, list):
        return [*(first or []), *second]
    if isinstance(second, tuple):
        return tuple(map(_add, first or [None] * len(second), second))
    names = [field.name for field in fields(second)]
    return replace(second, **{n: _add(getattr(first, n, None), getattr(second, n)) for n in names})


def check_answer(answer: Any, blank: Any, batches: int | None = None) -> None:
    """Refuse an answer shaped unlike an empty node's. In a list, the first axis is free."""
    if isinstance(answer, Tensor):
        require(isinstance(blank, Tensor), "it holds an array that was not asked for")
        shape = blank.shape if batches is None else (batches, *blank.shape[1:])
        expect_shapes((answer, tuple(shape)))
        require(
            answer.is_floating_point() == blank.is_floating_point(), "an array has the wrong type"
        )
    elif isinstance(answer, list):
        for entry in answer if blank and isinstance(blank[0], Stacked) else ():
            require(
                all(getattr(entry, f.name).dim() for f in fields(entry)),
                "an array has the wrong shape",
            )
            check_answer(entry, blank[0], len(entry))
    elif isinstance(answer, tuple):
        require(len(answer) == len(blank), "it has the wrong number of arrays")
        for pair in zip(answer, blank, strict=True):
            check_answer(*pair)
    elif is_dataclass(answer):
        for field in fields(answer):
            check_answer(getattr(answer, field.name), getattr(blank, field.name, None), batches)
