from dataclasses import fields, replace

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from fedmix.core.batches import BY_ROW, stack, stack_to_keep
from fedmix.schema.arrays import Arrays, client_keys, deal
from tests.support import batches_of, randn


@given(st.lists(st.integers(0, 6), min_size=1, max_size=80))
def test_every_row_lands_in_its_clients_batch(clients):
    x, y = randn(len(clients), 2), torch.arange(len(clients)).double()
    rows = Arrays.of(x, y, clients)
    seen = []
    for block in stack(rows, torch.arange(len(rows.clients)), lambda block: block):
        assert not block.x[~block.present].any()
        for key, (own_x, own_y) in zip(block.keys, batches_of(block), strict=True):
            assert own_y.tolist() == [
                i for i, client in enumerate(clients) if client == rows.clients[key]
            ]
            assert torch.equal(own_x, x[own_y.long()])
            seen += own_y.tolist()
    assert sorted(seen) == y.tolist()


def test_kept_blocks_are_the_stacked_ones_in_one_allocation_for_each_field():
    clients = np.repeat(np.arange(600), [2, 9, 70] * 200)
    x, y, exposures, weights = randn(len(clients), 6).split([3, 1, 1, 1], dim=1)
    rows = replace(
        Arrays.of(x, y, clients),
        exposures=exposures[:, 0].exp(),
        sample_weights=weights[:, 0].exp(),
    )
    keys = client_keys(rows.clients, 0)

    def widen(block):
        return replace(block, x=block.x.repeat(1, 1, 2))

    kept = stack_to_keep(rows, keys, widen, 6)
    assert len(kept) > 1
    for own, stacked in zip(kept, stack(rows, keys, widen), strict=True):
        for field in fields(own):
            assert torch.equal(getattr(own, field.name), getattr(stacked, field.name))
    for name in BY_ROW:
        assert len({getattr(block, name).untyped_storage().data_ptr() for block in kept}) == 1


def test_keys_follow_the_text_of_an_id_and_the_seed():
    assert torch.equal(client_keys(np.array([7, 8]), 0), client_keys(["7", "8"], 0))
    assert len({*client_keys(["7", "007"], 0).tolist(), *client_keys(["7"], 1).tolist()}) == 3


def test_dealing_keeps_clients_whole_and_ignores_row_order():
    clients = np.arange(30).repeat(3)
    hands = [set(clients[part]) for part in deal(clients, 4)]
    assert sorted(map(len, hands)) == [7, 7, 8, 8] and len(set.union(*hands)) == 30
    assert hands == [set(clients[::-1][part]) for part in deal(clients[::-1], 4)]


@given(st.integers(0, 29), st.sampled_from([int, "c{}".format, "{}.0".format]))
def test_in_a_private_deal_no_client_moves_another(absent, name):
    def homes(numbers):
        ids = np.array([*map(name, numbers)])
        parts = deal(ids, 4, private=True)
        return {numbers[row]: node for node, part in enumerate(parts) for row in part}

    fewer = homes([number for number in range(30) if number != absent])
    assert fewer.items() < homes(range(30)).items() and len(set(fewer.values())) == 4
