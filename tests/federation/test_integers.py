"""Shares, packed fields and the lookup table: what is added up, before any mask."""

import itertools
import math
import random

import pytest
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st

from fedmix import FedmixError
from fedmix.federation.secure_sum import forms, lookup, primitives, shamir
from fedmix.federation.secure_sum.packing import Packing

FINITE = st.floats(-1e300, 1e300)


def test_the_field_is_prime():
    assert all(pow(base, shamir.PRIME - 1, shamir.PRIME) == 1 for base in (2, 3, 5, 7, 11, 13))


@pytest.mark.parametrize("secret", [bytes(32), b"\xff" * 32, bytes(range(32))])
def test_any_three_shares_of_five_give_the_secret_and_no_two_do(secret):
    shares = shamir.split(secret, 5, 3)
    for count in 2, 3, 4:
        for holders in itertools.permutations(range(5), count):
            found = shamir.combine(holders, [shares[holder] for holder in holders])
            assert (found == secret) == (count >= 3)
    assert not set(shares) & set(shamir.split(secret, 5, 3))


def test_masks_are_aes_streams_added_as_integers():
    seeds = [bytes([n]) * 32 for n in range(9)]
    ciphers = (Cipher(algorithms.AES(seed), modes.CTR(bytes(16))) for seed in seeds)
    streams = [cipher.encryptor().update(bytes(44)) for cipher in ciphers]
    assert primitives.summed_masks(seeds, 44) == sum(int.from_bytes(s, "little") for s in streams)


def summed(packing, nodes):
    return packing.unpack(sum(map(packing.pack, nodes)) % 256**packing.size, len(nodes))


@given(st.lists(st.lists(st.integers(1 - 2**47, 2**47 - 1), min_size=3, max_size=3), min_size=1))
def test_packed_integers_add_field_by_field(nodes):
    assert summed(Packing(3, 47), nodes) == [sum(field) for field in zip(*nodes, strict=True)]


def test_the_most_nodes_with_the_largest_integers_do_not_overflow():
    packing, top, nodes = Packing(3, 47), 2**47 - 1, 2**16
    total = nodes * packing.pack([top, -top, 1]) % 256**packing.size
    assert packing.unpack(total, nodes) == [nodes * top, -nodes * top, nodes]
    with pytest.raises(FedmixError, match="too many nodes"):
        packing.unpack(total, nodes + 1)


def test_an_integer_that_does_not_fit_is_reported_and_hides_the_other_nodes_sum():
    packing = Packing(4, 47)
    assert summed(packing, [[1, 2, 3, 4], [0, -(2**47), 0, 0]]) is None
    assert packing.pack(None) != packing.pack(None)


@pytest.mark.parametrize("byte", [0, 15, 23])
def test_a_sum_whose_masks_did_not_cancel_is_refused(byte):
    packing = Packing(2, 20)
    with pytest.raises(FedmixError, match="did not cancel"):
        packing.unpack(packing.pack([1, 2]) + (77 << 8 * byte), 1)


@given(st.lists(FINITE, min_size=2, max_size=5))
def test_a_sum_in_the_datas_own_units_is_exact_whatever_their_size(values):
    nodes = [torch.tensor([value, 1.0], dtype=torch.float64) for value in values]
    result = forms.FixedPoint(forms.USUAL_WHOLE, forms.USUAL_FRACTION, exact=True)
    while isinstance(result, forms.Form):
        sums = summed(result.packing(nodes[0]), [*map(result.integers, nodes)])
        result = result.read(sums, None, nodes[0])
    assert result.tolist() == [math.fsum(values), len(values)]


@pytest.mark.parametrize("answer", [torch.tensor([torch.inf]), (torch.ones(1), [[1.0]])])
def test_what_is_no_finite_sum_is_not_sent(answer):
    with pytest.raises(FedmixError, match=r"infinity|not a sum"):
        forms.FixedPoint(10, 10, exact=False).integers(answer)


def test_the_lookup_table_gives_each_text_and_its_holders_or_else_nothing():
    rng = random.Random(0)
    texts = [f"{n}" + "é" * rng.randrange(60) for n in range(300)]
    nodes = [rng.sample(texts, 100) for _ in range(5)]
    holders = {text: n for text in texts if (n := sum(text in node for node in nodes))}
    for cells, expected in (2048, holders), (256, None):
        tables = [lookup.table_of(node, cells) for node in nodes]
        assert lookup.texts_in(summed(Packing(cells, lookup.CELL_BITS), tables)) == expected
