"""A census in a secure fit, where it takes two masked sums."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import Field

from fedmix.errors import require
from fedmix.federation.secure_sum import lookup
from fedmix.federation.secure_sum.forms import (
    ANY_FRACTION,
    ANY_WHOLE,
    MORE_CELLS,
    Form,
    TextForm,
)
from fedmix.federation.secure_sum.packing import Packing
from fedmix.recipes.common import tally
from fedmix.recipes.common.census import Census
from fedmix.schema import Target

DIGEST_BYTES = 16


@dataclass(frozen=True)
class Names(TextForm):
    """Of a census, first the names of its sums: its columns, their traits, and its labels."""

    kind: Literal["outline"] = "outline"

    def texts(self, answer: Census) -> Collection[str]:
        return tally.tally_of(answer)

    def read(self, sums: list[int] | None, question: Any, blank: Census) -> Any:
        names = None if sums is None else lookup.texts_in(sums)
        if names is None:
            return Names(MORE_CELLS * self.cells)
        holders = tally.Named({name: [nodes] for name, nodes in names.items()})
        targets = tally.targets_of(holders)
        withheld = not question.recount and any(target.withholds for target in targets)
        if Target.agree(targets, question.family, question.outputs).labels and withheld:
            return replace(blank, targets=targets)  # all will count again, so none is summed yet
        tally.check_alike(holders)
        return Values(
            tuple((_digest(name), tally.length(name)) for name in sorted(names)), (*sorted(names),)
        )


@dataclass(frozen=True)
class Values(Form):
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

    def read(self, sums: list[int] | None, question: Any, blank: Census) -> Census:
        require(sums is not None, "a node's numbers do not fit a masked sum")
        numbers = (Fraction(one, 1 << ANY_FRACTION) for one in sums or ())
        named = {name: [next(numbers) for _ in range(tally.length(name))] for name in self.names}
        return tally.census_of(tally.Named(named), blank)


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).digest()[:DIGEST_BYTES].hex()
