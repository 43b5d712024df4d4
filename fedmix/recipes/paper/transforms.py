"""The two transforms by which the paper's appendix removes its extra assumptions."""

from fedmix.core.block import Block


def symmetrise(block: Block) -> Block:
    """Replace each pair of rows by its difference over √2, whose noise is symmetric.

    The intercept cancels, and an odd row is left over.
    """
    length = block.y.shape[1] // 2 * 2
    sizes = block.sizes // 2
    present = block.ranks[: length // 2] < sizes[:, None]
    x = (block.x[:, 0:length:2] - block.x[:, 1:length:2]) * present[..., None]
    y = (block.y[:, 0:length:2] - block.y[:, 1:length:2]) * present
    return Block(x / 2**0.5, y / 2**0.5, sizes, block.keys)


def drop_huge_rows(block: Block, bound: float) -> Block:
    """Drop the rows with ‖x‖ > bound · √p. Whitened rows have a norm of about √p."""
    return block.keep_rows(block.x.square().sum(2) <= bound**2 * block.x.shape[2])
