"""Many signed integers as one, so that the sum of such integers holds each field's sum."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from fedmix.errors import require
from fedmix.federation.secure_sum.primitives import WORD_BYTES

MOST_NODES_BITS = 16  # each field has room for the sum over 2 to this power of nodes
COUNTER_BITS = 64  # of the two counters below the fields: nodes, and nodes that did not fit
MOST_BYTES = 250_000_000  # within what the proxy passes
FAULTY = "the masks did not cancel: some node is faulty, and masking hides which"


@dataclass(frozen=True)
class Packing:
    count: int
    bits: int  # of the size of one node's integer

    def __post_init__(self) -> None:
        require(
            self.count >= 0 and self.bits > 0 and self.size <= MOST_BYTES,
            f"a masked reply would be larger than {MOST_BYTES:,} bytes; use fewer columns",
        )

    @property
    def size(self) -> int:
        """Bytes in all."""
        return 2 * COUNTER_BITS // 8 + self.count * self._field

    def pack(self, integers: Sequence[int] | None) -> int:
        """If they do not fit, or are None, the result is noise, which leaves the sum unreadable.

        Zeros would not do: the sum is asked for again, and the difference would be this node's.
        """
        if integers is None or max(map(int.bit_length, integers), default=0) > self.bits:
            fields, misfits = secrets.randbits(8 * self.count * self._field), 1
        else:
            assert len(integers) == self.count
            half = self._half
            raised = b"".join([(one + half).to_bytes(self._field, "little") for one in integers])
            fields, misfits = int.from_bytes(raised, "little") - self._halves, 0
        return ((fields << COUNTER_BITS) + misfits << COUNTER_BITS) + 1

    def unpack(self, total: int, nodes: int) -> list[int] | None:
        """The fields of a sum over so many nodes, or None if some node's did not fit."""
        require(nodes <= 2**MOST_NODES_BITS, "a masked sum has too many nodes")
        misfits, counted = divmod(total & (1 << 2 * COUNTER_BITS) - 1, 1 << COUNTER_BITS)
        require(counted == nodes >= misfits, FAULTY)
        if misfits:
            return None
        field, half, size = self._field, self._half, self.count * self._field
        fields = (total >> 2 * COUNTER_BITS) + self._halves & (1 << 8 * size) - 1
        raised = fields.to_bytes(size, "little")
        starts = range(0, size, field)
        sums = [int.from_bytes(raised[at : at + field], "little") - half for at in starts]
        require(max(map(abs, sums), default=0) < nodes << self.bits, FAULTY)
        return sums

    @property
    def _field(self) -> int:
        """Bytes, with a bit for the sign."""
        return -(-(self.bits + MOST_NODES_BITS + 1) // (8 * WORD_BYTES)) * WORD_BYTES

    @property
    def _half(self) -> int:
        """Added to a field, this makes it positive, so that it borrows nothing from the next."""
        return 1 << 8 * self._field - 1

    @property
    def _halves(self) -> int:
        return int.from_bytes(self._half.to_bytes(self._field, "little") * self.count, "little")
