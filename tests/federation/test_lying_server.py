"""The bound in docs/privacy.md, on a server that tells each node another story."""

from dataclasses import replace

import pytest

from fedmix import FedmixError
from fedmix.federation.secure_sum import shamir
from fedmix.federation.secure_sum.member import Member
from fedmix.federation.secure_sum.messages import Mask, Share, Unmask
from fedmix.federation.secure_sum.primitives import agreed_keys, summed_masks

SIZE, INPUT = 32, 1234


def terms(members, threshold):
    keys = [member.keys() for member in members]
    return Share("", threshold, [own.channel for own in keys], [own.mask for own in keys])


def first_input(nodes, threshold, allies):
    """Node 0 is given the fewest peers, and each other node is told that some of those left."""
    members = [Member(2) for _ in range(nodes)]
    order = terms(members, threshold)
    sealed = [member.share(order).shares for member in members]
    peers, friends = range(1, threshold), range(1, 1 + allies)

    def masked(node, senders):
        shares = [sealed[other][node] if other in senders else b"" for other in range(nodes)]
        return members[node].mask(Mask("", shares), INPUT, SIZE).value

    value = int.from_bytes(masked(0, range(threshold)), "little")
    seed = {0: members[0].unmask(Unmask("", [*range(threshold)])).shares[0]}
    keys = {peer: {} for peer in peers if peer not in friends}
    for node in range(1, nodes):
        masked(node, range(nodes))
        if node in friends:  # it hands over both shares of every node
            both = members[node].shares
            seed[node] = both[0][shamir.SHARE_BYTES :]
            for peer, shares in keys.items():
                shares[node] = both[peer][: shamir.SHARE_BYTES]
            continue
        left = sorted(keys.keys() - {node}, key=lambda peer: len(keys[peer]))[: nodes - threshold]
        given = members[node].unmask(Unmask("", sorted({*range(nodes)} - {*left}))).shares
        seed[node] = given[0]
        for peer in left:
            keys[peer][node] = given[peer]

    def secret(shares):
        return shamir.combine(tuple(shares), [*shares.values()])

    secrets = [secret(keys[p]) if p in keys else members[p].mask_secret for p in peers]
    pairs = [agreed_keys(one, order.mask_keys[:1])[0] for one in secrets]
    return (value - summed_masks([secret(seed)], SIZE) + summed_masks(pairs, SIZE)) % 256**SIZE


@pytest.mark.parametrize(
    ("n", "t", "needed"),
    [(3, 2, 1), (4, 4, 3), (5, 3, 0), (5, 4, 3), (6, 4, 1), (10, 6, 0), (10, 7, 2), (10, 8, 5)],
)
def test_the_allies_that_expose_a_node(n, t, needed):
    assert first_input(n, t, needed) == INPUT
    assert (t - needed) * (t - needed - 1) <= (n - t) * (n - needed - 1)
    if needed:
        assert first_input(n, t, needed - 1) != INPUT


@pytest.mark.parametrize("told", ["fewer nodes", "a lower threshold"])
def test_nodes_that_are_told_other_terms_share_no_secrets(told):
    members = [Member(2) for _ in range(5)]
    usual = terms(members, 4)
    other = terms(members[:2], 2) if told == "fewer nodes" else replace(usual, threshold=3)
    sealed = [member.share(usual if node else other) for node, member in enumerate(members)]
    shares = [one.shares[0] for one in sealed[: len(other.mask_keys)]]
    with pytest.raises(FedmixError, match="damaged on the way"):
        members[0].mask(Mask("", shares), INPUT, SIZE)
