import torch

from fedmix.core.block import KEY_RANGE, Block, scramble
from fedmix.recipes.paper import transforms
from tests.support import batches_of, block_of, ragged_block, randn


def test_scramble_is_splitmix64():
    # The first output of SplitMix64 from the state 0, less its two lowest bits.
    assert scramble(torch.tensor([0]), 0).item() == 0xE220A8397B1DCDAF >> 2
    assert abs(scramble(torch.arange(10_000), 5).double().mean() / KEY_RANGE - 0.5) < 0.01


def test_a_shuffle_keeps_rows_whole_and_ignores_their_old_order():
    block = ragged_block([6, 6], 2)
    shuffled = block.shuffled(1)
    backwards = Block(block.x.flip(1), block.y.flip(1), block.sizes, block.keys)
    assert torch.equal(backwards.shuffled(1).x, shuffled.x)
    assert not torch.equal(block.shuffled(2).y, shuffled.y)
    assert torch.allclose(
        (shuffled.x * shuffled.y[..., None]).sum(1), (block.x * block.y[..., None]).sum(1)
    )


def test_a_shuffle_ignores_the_old_order_where_targets_tie():
    block = block_of(randn(1, 6, 2), torch.ones(1, 6))
    assert torch.equal(block_of(block.x.flip(1), block.y).shuffled(1).x, block.shuffled(1).x)


def test_a_shuffle_leaves_the_padding_last():
    assert not ragged_block([3, 6], 2).shuffled(1).x[0, 3:].any()


def test_symmetrising_takes_differences_and_drops_an_odd_row():
    block = ragged_block([5, 3], 2)
    for (x, y), (new_x, new_y) in zip(
        batches_of(block), batches_of(transforms.symmetrise(block)), strict=True
    ):
        assert len(new_y) == len(y) // 2
        for pair in range(len(new_y)):
            assert torch.allclose(new_x[pair], (x[2 * pair] - x[2 * pair + 1]) / 2**0.5)
            assert torch.allclose(new_y[pair], (y[2 * pair] - y[2 * pair + 1]) / 2**0.5)


def test_symmetrising_removes_skew_and_keeps_variance():
    noise = randn(20_000, 2).square() - 1
    paired = transforms.symmetrise(block_of(torch.zeros(20_000, 2, 1), noise)).y
    assert noise.pow(3).mean() > 6
    assert abs(paired.pow(3).mean()) < 0.5
    assert abs(paired.var() / noise.var() - 1) < 0.05


def test_huge_rows_are_dropped():
    x = torch.tensor([[[1.0, 1], [9, 9], [2, 0]]])
    kept = transforms.drop_huge_rows(block_of(x, torch.tensor([[1.0, 2, 3]])), bound=2)
    assert kept.sizes.tolist() == [2]
    assert kept.y.tolist() == [[1, 3, 0]]
