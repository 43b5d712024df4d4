"""The union of the nodes' texts, from a sum: an invertible Bloom lookup table.

Goodrich and Mitzenmacher (2011) give the table. Its sum shows each text and how many nodes hold
it, and nothing of which nodes, or of which texts are held together.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable

HASHES = 4  # cells that hold each item, one in each part of the table
# A text is cut into items, and each has these bytes: its text's hash, its index, a piece, a check.
NAME, INDEX, PIECE, CHECK = 8, 2, 47, 8
ITEM_BYTES = NAME + INDEX + PIECE + CHECK
COUNT_BITS = 32  # below a cell's sum of items, for their number
CELL_BITS = 8 * ITEM_BYTES + 2 * COUNT_BITS


def table_of(texts: Iterable[str], cells: int) -> list[int]:
    table = [0] * cells
    for text in texts:
        data = text.encode()
        name = _hash(data, NAME)
        for index, start in enumerate(range(0, len(data), PIECE)):
            body = name + index.to_bytes(INDEX) + data[start : start + PIECE].ljust(PIECE, b"\0")
            _add(table, body + _hash(body, CHECK), 1)
    return table


def texts_in(table: list[int]) -> dict[str, int] | None:
    """With the number of tables that held each, or None if the table is too full to be read."""
    table, unread = list(table), list(range(len(table)))
    pieces: defaultdict[bytes, list[bytes]] = defaultdict(list)
    counts = {}
    while unread:
        if found := _only_item(table[unread.pop()]):
            item, count = found
            unread += _add(table, item, -count)
            pieces[item[:NAME]].append(item[NAME:-CHECK])
            counts[item[:NAME]] = count
    if any(table):
        return None
    return {
        b"".join(piece[INDEX:] for piece in sorted(own)).rstrip(b"\0").decode(): counts[name]
        for name, own in pieces.items()
    }


def _only_item(cell: int) -> tuple[bytes, int] | None:
    """The item and its count, if the cell holds copies of one item alone."""
    items, count = divmod(cell, 1 << COUNT_BITS)
    if cell <= 0 or not count or items % count or (items // count).bit_length() > 8 * ITEM_BYTES:
        return None
    item = (items // count).to_bytes(ITEM_BYTES)
    return (item, count) if _hash(item[:-CHECK], CHECK) == item[-CHECK:] else None


def _add(table: list[int], item: bytes, times: int) -> list[int]:
    """Returns the cells that changed."""
    part, digest = len(table) // HASHES, _hash(item, 8 * HASHES)
    cells = [k * part + int.from_bytes(digest[8 * k : 8 * k + 8]) % part for k in range(HASHES)]
    for cell in cells:
        table[cell] += times * ((int.from_bytes(item) << COUNT_BITS) + 1)
    return cells


def _hash(data: bytes, size: int) -> bytes:
    return hashlib.sha256(data).digest()[:size]
