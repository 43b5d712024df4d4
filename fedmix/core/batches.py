"""Sort rows into batches, and stack batches of similar size into blocks."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from fedmix.core.block import BY_ROW, PIECE_CELLS, Block
from fedmix.core.rows import Rows

BLOCK_CELLS = 2**19  # of x in one block: about 2 MB, so that both products of a pass hit the cache
BLOCK_ROWS = 8192  # for narrow x, where the residuals are what must fit the cache
LEAST_BLOCK_ROWS = 2048  # however wide x is
CALL_CELLS = 8000  # of x, that take as long as the calls for one more block
WORK_CELLS = 40_000  # of an E-step, that take as long as its calls for one more block
COPYING = 0.2  # the time that it takes to copy a number, in such cells
NARROW = 8  # columns: fewer make a row no quicker

Transform = Callable[[Block], Block]
Place = tuple[Tensor, Tensor, Tensor]  # the (B, n) positions of rows, and batches' sizes and keys


def stack(rows: Rows, keys: Tensor, transform: Transform) -> Iterator[Block]:
    """Blocks of transformed rows. `keys` has one entry for each client.

    Batches come in the order of their keys, so a range of keys is a run of whole blocks.
    """
    return (transform(_gathered(rows, place)).cleared() for place in _places(rows, keys))


def stack_to_keep(rows: Rows, keys: Tensor, transform: Transform, width: int) -> list[Block]:
    """The blocks of `stack`, with `width` columns, as views of one allocation for each field.

    Any tensor that outlived a block's transform would pin the heap that the transform has freed.
    """
    places = list(_places(rows, keys))
    bounds = [0, *accumulate(index.numel() for index, _, _ in places)]
    spans = [slice(*pair) for pair in pairwise(bounds)]
    stores: dict[str, Tensor] = {}
    for span, place in zip(spans, places, strict=True):
        block = transform(_gathered(rows, place)).cleared()
        for name in BY_ROW:
            if (values := getattr(block, name)) is not None:
                if name not in stores:
                    stores[name] = values.new_empty(bounds[-1], *values.shape[2:])
                stores[name][span] = values.flatten(0, 1)
    blocks = []
    for span, (index, sizes, own_keys) in zip(spans, places, strict=True):
        views = {name: store[span].unflatten(0, index.shape) for name, store in stores.items()}
        blocks.append(Block(sizes=sizes, keys=own_keys, **views))
    return blocks or [Block.empty(width)]


def _gathered(rows: Rows, place: Place) -> Block:
    index, sizes, keys = place
    x = rows.x.index_select(0, index.flatten()).unflatten(0, index.shape)
    offsets = None if rows.exposures is None else rows.exposures[index].log()
    weights = None if rows.sample_weights is None else rows.sample_weights[index]
    return Block(x, rows.y[index], sizes, keys, offsets, weights)


def _places(rows: Rows, keys: Tensor) -> Iterator[Place]:
    """One for each block."""
    sizes, columns = rows.owners.bincount(minlength=len(keys)), rows.x.shape[1]
    by_owner = rows.owners.argsort(stable=True)
    starts = sizes.cumsum(0) - sizes
    lengths = _lengths(sizes, columns)
    by_key = keys.argsort()
    block_rows = min(BLOCK_ROWS, max(BLOCK_CELLS // (1 + columns), LEAST_BLOCK_ROWS))
    for length in lengths[sizes > 0].unique().tolist():
        ranks = torch.arange(length)
        members = by_key[(lengths[by_key] == length) & (sizes[by_key] > 0)]
        for batches in members.split(max(1, block_rows // length)):
            present = ranks < sizes[batches, None]
            yield by_owner[starts[batches, None] + ranks * present], sizes[batches], keys[batches]


def pieces(blocks: Iterable[Block], cells: Callable[[Block], int]) -> Iterator[Block]:
    """The blocks' batches, in pieces of a good size for work that takes so many `cells` a batch.

    Large blocks are cut. A small one joins the next, if its calls would take longer than that.
    """
    held, *rest = blocks
    for block in rest:
        count, (length, width) = len(held) + len(block), block.x.shape[1:]
        added = len(held) * (cells(block) - cells(held)) + count * length * width * COPYING
        fits = held.y.shape[1] <= length and count * cells(block) <= PIECE_CELLS
        if fits and added <= WORK_CELLS:
            block = held.joined(block)
        else:
            yield from held.pieces(cells(held))
        held = block
    yield from held.pieces(cells(held))


def _lengths(sizes: Tensor, width: int) -> Tensor:
    """Of each batch with its padding. A few short batches join longer ones, to spare a block."""
    lengths = padded(sizes)
    for own, longer in pairwise(lengths[sizes > 0].unique().tolist()):
        batches = int((lengths == own).sum())
        if batches * (longer - own) * max(width, NARROW) <= CALL_CELLS:
            lengths[lengths == own] = longer
    return lengths


def padded(sizes: Tensor) -> Tensor:
    """Round up to 1, 2, 3, 4, 6, 8, 12, 16, …: few shapes, and under a third of padding."""
    step = (2 ** (sizes.clamp(min=2).double().log2().floor() - 1)).long()
    return (sizes + step - 1) // step * step
