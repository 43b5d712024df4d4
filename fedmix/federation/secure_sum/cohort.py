"""The server's side of one masked sum. It lives in memory alone, so no sum outlasts a restart."""

import math
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field

from fedmix.errors import require
from fedmix.federation.secure_sum import shamir
from fedmix.federation.secure_sum.messages import (
    FEWEST_NODES,
    Advertise,
    Keys,
    Mask,
    Masked,
    Revealed,
    Round,
    Sealed,
    Share,
    Unmask,
)
from fedmix.federation.secure_sum.primitives import (
    KEY_BYTES,
    NONCE_BYTES,
    TAG_BYTES,
    agreed_keys,
    summed_masks,
)

SEALED_BYTES = NONCE_BYTES + 2 * shamir.SHARE_BYTES + TAG_BYTES
ONE_MAY_LEAVE_OF = 5  # nodes, during one sum whose noise they share
MISSHAPEN = "its part of a masked sum has the wrong size"


@dataclass
class Cohort:
    """The nodes that answered each round, by id. Each set lies within the one before.

    A round must be over before the next one's orders are made.
    """

    sum_id: str = field(default_factory=lambda: secrets.token_hex(16))
    keys: dict[int, Keys] = field(default_factory=dict)
    sealed: dict[int, Sealed] = field(default_factory=dict)
    masked: set[int] = field(default_factory=set)
    revealed: dict[int, Revealed] = field(default_factory=dict)
    shares_noise: bool = False
    _masked_total: int = 0

    @property
    def threshold(self) -> int:
        """The fewest nodes in the sum, and the shares that give a secret."""
        wishes = (keys.fewest_nodes for keys in self.keys.values())
        nodes = len(self.keys)
        # Each adds the noise of one in so many, and all who stay beyond that add to the error.
        sharers = (nodes - math.ceil(nodes / ONE_MAY_LEAVE_OF)) * self.shares_noise
        return max(FEWEST_NODES, nodes // 2 + 1, sharers, *wishes)

    def answered(self, round_: Round) -> Collection[int]:
        return (self.keys, self.sealed, self.masked, self.revealed)[round_]

    def awaits(self, round_: Round, node: int) -> bool:
        invited = round_ is Round.KEYS or node in self.answered(Round(round_ - 1))
        return invited and node not in self.answered(round_)

    def order(self, round_: Round, node: int) -> Advertise | Share | Mask | Unmask:
        match round_:
            case Round.KEYS:
                return Advertise(self.sum_id)
            case Round.SHARES:
                keys = self.keys.values()
                lists = [own.channel for own in keys], [own.mask for own in keys]
                return Share(self.sum_id, self.threshold, *lists)
            case Round.INPUT:
                place, senders = [*self.keys].index(node), map(self.sealed.get, self.keys)
                return Mask(self.sum_id, [sent.shares[place] if sent else b"" for sent in senders])
        survivors = [place for place, other in enumerate(self.keys) if other in self.masked]
        return Unmask(self.sum_id, survivors)

    def take_keys(self, node: int, keys: Keys) -> None:
        require(len(keys.channel) == len(keys.mask) == KEY_BYTES, MISSHAPEN)
        agreed_keys(bytes(KEY_BYTES), [keys.channel, keys.mask])  # or all would refuse the list
        self.keys[node] = keys

    def drop_the_demanding(self) -> dict[int, str]:
        """Those that want more nodes in a sum than there are, and why they go."""
        dropped = {}
        for node in sorted(self.keys, key=lambda node: -self.keys[node].fewest_nodes):
            if (fewest := self.keys[node].fewest_nodes) > max(len(self.keys), FEWEST_NODES):
                dropped[node] = f"it joins only sums of {fewest} nodes or more"
                del self.keys[node]
        return dropped

    def take_sealed(self, node: int, sealed: Sealed) -> None:
        require([*map(len, sealed.shares)] == [SEALED_BYTES] * len(self.keys), MISSHAPEN)
        self.sealed[node] = sealed

    def take_masked(self, node: int, masked: Masked, size: int) -> None:
        require(len(masked.value) == size, MISSHAPEN)
        self._masked_total += int.from_bytes(masked.value, "little")
        self.masked.add(node)

    def take_revealed(self, node: int, revealed: Revealed) -> None:
        sizes = [shamir.SHARE_BYTES * (other in self.sealed) for other in self.keys]
        require([*map(len, revealed.shares)] == sizes, MISSHAPEN)
        self.revealed[node] = revealed

    def total(self, size: int) -> int:
        """The survivors' sum: without their own masks, and those shared with nodes that left."""
        places = {node: place for place, node in enumerate(self.keys)}
        holders = [*self.revealed][: self.threshold]
        holders_places = tuple(places[holder] for holder in holders)
        added: list[bytes] = []
        subtracted: list[bytes] = []
        for node in self.sealed:
            shares = [self.revealed[holder].shares[places[node]] for holder in holders]
            secret = shamir.combine(holders_places, shares)
            if node in self.masked:
                added.append(secret)
                continue
            seeds = agreed_keys(secret, [self.keys[survivor].mask for survivor in self.masked])
            for survivor, seed in zip(self.masked, seeds, strict=True):
                (added if places[node] < places[survivor] else subtracted).append(seed)
        total = self._masked_total - summed_masks(added, size) + summed_masks(subtracted, size)
        return total & (1 << 8 * size) - 1
