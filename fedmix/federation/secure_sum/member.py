"""A node's side of one masked sum."""

import hashlib
from dataclasses import dataclass, field

from fedmix.errors import require
from fedmix.federation.secure_sum import shamir
from fedmix.federation.secure_sum.messages import (
    Keys,
    Mask,
    Masked,
    Revealed,
    Sealed,
    Share,
    Unmask,
)
from fedmix.federation.secure_sum.primitives import (
    agreed_keys,
    new_secret,
    public_key,
    seal,
    summed_masks,
    unseal,
)

CHANGED = "it was asked the same round of a masked sum again, with other contents"
OUT_OF_ORDER = "it missed an earlier round of this masked sum"


@dataclass
class Member:
    """What a node keeps between the rounds. A round may be asked again, but never changed."""

    fewest_nodes: int
    channel_secret: bytes = field(default_factory=new_secret)
    mask_secret: bytes = field(default_factory=new_secret)
    own_seed: bytes = field(default_factory=new_secret)  # the paper's b
    # From round 1.
    threshold: int = 0
    mask_keys: list[bytes] = field(default_factory=list)
    channels: list[bytes] = field(default_factory=list)  # the key agreed with each place
    sealed: list[bytes] = field(default_factory=list)
    # From round 2.
    shares: list[bytes] = field(default_factory=list)  # of each place's mask secret and own seed
    digest: bytes = b""  # of the masked value
    replay: bytes = b""  # that value, if the node could not make it again
    # From round 3.
    survivors: list[int] = field(default_factory=list)

    def keys(self) -> Keys:
        return Keys(
            public_key(self.channel_secret), public_key(self.mask_secret), self.fewest_nodes
        )

    def share(self, order: Share) -> Sealed:
        if self.sealed:
            require((order.threshold, order.mask_keys) == (self.threshold, self.mask_keys), CHANGED)
            return Sealed(self.sealed)
        own, nodes, threshold = self.keys(), len(order.mask_keys), order.threshold
        require(
            len(order.channel_keys) == nodes
            and len({*order.channel_keys, *order.mask_keys}) == 2 * nodes
            and (own.channel, own.mask) in zip(order.channel_keys, order.mask_keys, strict=True),
            "the keys of a masked sum repeat, or lack the node's own",
        )
        # Any two majorities overlap, so both of a node's secrets take a node that gives both.
        # Its peers' mask keys may do instead of its own: docs/privacy.md has the bound for that.
        require(nodes // 2 < threshold <= nodes, "a masked sum's threshold must be a majority")
        require(
            threshold >= self.fewest_nodes,
            f"it joins only sums of {self.fewest_nodes} nodes or more",
        )
        # Shares open only under the same terms, or no one threshold would hold for all the nodes.
        terms = hashlib.sha256(repr((threshold, order.channel_keys, order.mask_keys)).encode())
        self.channels = agreed_keys(self.channel_secret, order.channel_keys, terms.digest())
        self.threshold, self.mask_keys, place = (
            threshold,
            order.mask_keys,
            order.mask_keys.index(own.mask),
        )
        both = (shamir.split(one, nodes, threshold) for one in (self.mask_secret, self.own_seed))
        self.sealed = [
            seal(key, of_secret + of_seed, place, other)
            for other, (key, of_secret, of_seed) in enumerate(
                zip(self.channels, *both, strict=True)
            )
        ]
        return Sealed(self.sealed)

    def mask(self, order: Mask, value: int, size: int) -> Masked:
        """`value` plus the masks, modulo 256 to the power of `size`."""
        require(self.sealed and len(order.shares) == len(self.sealed), OUT_OF_ORDER)
        place = self._place
        peers = [other for other, sealed in enumerate(order.shares) if sealed]
        self._require_enough(peers)
        shares = [
            sealed and unseal(key, sealed, other, place)
            for other, (key, sealed) in enumerate(zip(self.channels, order.shares, strict=True))
        ]
        earlier, later = (
            agreed_keys(self.mask_secret, [self.mask_keys[other] for other in side])
            for side in (peers[: peers.index(place)], peers[peers.index(place) + 1 :])
        )
        value += summed_masks([self.own_seed, *earlier], size) - summed_masks(later, size)
        masked = (value & (1 << 8 * size) - 1).to_bytes(size, "little")
        # Two values under the same masks would give away their difference.
        digest = hashlib.sha256(masked).digest()
        require(self.digest in (b"", digest), CHANGED)
        self.shares, self.digest = shares, digest
        return Masked(masked)

    def unmask(self, order: Unmask) -> Revealed:
        """For each node one share, and never the other."""
        require(self.digest, OUT_OF_ORDER)
        peers = {other for other, shares in enumerate(self.shares) if shares}
        survivors = set(order.survivors)
        require(survivors <= peers, "a masked sum has a node that shared no secrets")
        self._require_enough([*survivors])
        require(self.survivors in ([], order.survivors), CHANGED)
        self.survivors, cut = order.survivors, shamir.SHARE_BYTES
        return Revealed(
            [
                shares[cut:] if other in survivors else shares[:cut]
                for other, shares in enumerate(self.shares)
            ]
        )

    @property
    def _place(self) -> int:
        return self.mask_keys.index(public_key(self.mask_secret))

    def _require_enough(self, places: list[int]) -> None:
        require(self._place in places, "it is not among the nodes of this masked sum")
        require(len(places) >= self.threshold, "too few nodes are left in this masked sum")
