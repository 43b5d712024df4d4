"""One masked sum, between real members and a real cohort."""

from dataclasses import replace

import pytest

from fedmix import FedmixError
from fedmix.federation.secure_sum import shamir
from fedmix.federation.secure_sum.cohort import Cohort
from fedmix.federation.secure_sum.member import Member
from fedmix.federation.secure_sum.messages import Mask, Round, Unmask
from fedmix.federation.secure_sum.primitives import summed_masks

SIZE, NODES = 32, range(7)


def value(node):
    return 10**node


def played(last, leaving=(), fewest=2):
    """Up to this round. `leaving` gives the first round that each such node misses."""
    cohort, members = Cohort(), [Member(fewest) for _ in NODES]
    for round_ in [*Round][: last + 1]:
        for node, member in enumerate(members):
            if dict(leaving).get(node, 9) > round_:
                answer(cohort, round_, node, member)
    return cohort, members


def answer(cohort, round_, node, member):
    order = cohort.order(round_, node)
    match round_:
        case Round.KEYS:
            cohort.take_keys(node, member.keys())
        case Round.SHARES:
            cohort.take_sealed(node, member.share(order))
        case Round.INPUT:
            cohort.take_masked(node, member.mask(order, value(node), SIZE), SIZE)
        case Round.UNMASKING:
            cohort.take_revealed(node, member.unmask(order))


@pytest.mark.parametrize("first", Round)
@pytest.mark.parametrize("second", Round)
def test_the_sum_is_of_those_whose_input_came(first, second):
    leaving = {0: first, 3: second, 6: Round.INPUT}
    cohort, _ = played(Round.UNMASKING, leaving)
    assert cohort.total(SIZE) == sum(value(n) for n in NODES if leaving.get(n, 9) > Round.INPUT)


def recovered(cohort, node):
    shares = [revealed.shares[node] for revealed in cohort.revealed.values()]
    return shamir.combine(tuple(cohort.revealed), shares)


def test_the_server_gets_one_secret_of_each_node():
    cohort, members = played(Round.UNMASKING, {2: Round.INPUT})
    assert [recovered(cohort, node) for node in NODES] == [
        member.mask_secret if node == 2 else member.own_seed for node, member in enumerate(members)
    ]


def test_a_late_input_stays_hidden_by_its_own_mask():
    cohort, members = played(Round.UNMASKING, {2: Round.INPUT})
    survivors, late = cohort.total(SIZE), members[2]
    masked = int.from_bytes(late.mask(cohort.order(Round.INPUT, 2), value(2), SIZE).value, "little")
    # With the node's mask secret, the server can take off every pairwise mask.
    seeds = [members[node].own_seed for node in cohort.masked]
    bare = cohort._masked_total + masked - summed_masks(seeds, SIZE) - survivors
    assert bare % 256**SIZE == (value(2) + summed_masks([late.own_seed], SIZE)) % 256**SIZE
    for node in cohort.masked:
        with pytest.raises(FedmixError, match="with other contents"):
            members[node].unmask(Unmask(cohort.sum_id, [*NODES]))


def test_a_round_is_replayed_unchanged_or_refused():
    cohort, (member, *_) = played(Round.UNMASKING)
    share, mask, unmask = (cohort.order(round_, 0) for round_ in [*Round][1:])
    assert member.share(share) == cohort.sealed[0] and member.unmask(unmask) == cohort.revealed[0]
    assert member.mask(mask, value(0), SIZE) == member.mask(mask, value(0), SIZE)
    for changed in (
        lambda: member.share(replace(share, threshold=7)),
        lambda: member.mask(mask, 2, SIZE),
        lambda: member.mask(Mask(mask.sum_id, [*mask.shares[:-1], b""]), value(0), SIZE),
    ):
        with pytest.raises(FedmixError, match="with other contents"):
            changed()


@pytest.mark.parametrize("round_", [Round.SHARES, Round.INPUT])
@pytest.mark.parametrize(("fewest", "left"), [(2, 3), (6, 5)])
def test_below_the_threshold_a_node_goes_no_further(round_, fewest, left):
    cohort, members = played(round_, dict.fromkeys(NODES[left:], round_), fewest)
    with pytest.raises(FedmixError, match="too few nodes"):
        answer(cohort, Round(round_ + 1), 0, members[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda order: {"threshold": 3}, "must be a majority"),
        (lambda order: {"threshold": 4}, "sums of 5 nodes or more"),
        (lambda order: {"mask_keys": order.mask_keys[:1] * 7}, "keys of a masked sum repeat"),
        (lambda order: {"mask_keys": order.mask_keys[::-1]}, "lack the node's own"),
    ],
)
def test_a_node_checks_the_terms(change, cause):
    cohort, members = played(Round.KEYS, fewest=5)
    order = cohort.order(Round.SHARES, 0)
    with pytest.raises(FedmixError, match=cause):
        members[0].share(replace(order, **change(order)))


def test_shares_open_only_for_their_receiver():
    cohort, members = played(Round.SHARES)
    with pytest.raises(FedmixError, match="damaged on the way"):
        members[0].mask(cohort.order(Round.INPUT, 1), 1, SIZE)
