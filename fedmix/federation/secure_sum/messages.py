"""The four rounds of one masked sum: Bonawitz et al. (CCS 2017), for an honest but curious server.

    round          server → node        node → server
    0  keys        Advertise            Keys
    1  shares      Share                Sealed
    2  input       Mask                 Masked
    3  unmasking   Unmask               Revealed

Every sum has keys and seeds of its own. Nodes are known by their places in `Share`, and a list
that goes by place has an empty entry for each node that left before round 2.
"""

from dataclasses import dataclass
from enum import IntEnum

FEWEST_NODES = 2  # in any sum


class Round(IntEnum):
    KEYS = 0
    SHARES = 1
    INPUT = 2
    UNMASKING = 3


@dataclass(frozen=True)
class Advertise:
    sum_id: str


@dataclass(frozen=True)
class Keys:
    channel: bytes  # the paper's c^PK, under which shares travel
    mask: bytes  # its s^PK, from which the pairwise masks come
    fewest_nodes: int  # that this node accepts in a sum


@dataclass(frozen=True)
class Share:
    sum_id: str
    threshold: int
    channel_keys: list[bytes]
    mask_keys: list[bytes]


@dataclass(frozen=True)
class Sealed:
    shares: list[bytes]  # of the node's two secrets, for each place


@dataclass(frozen=True)
class Mask:
    sum_id: str
    shares: list[bytes]  # sealed for this node, from each place


@dataclass(frozen=True)
class Masked:
    value: bytes


@dataclass(frozen=True)
class Unmask:
    sum_id: str
    survivors: list[int]  # the places whose masked values are in the sum


@dataclass(frozen=True)
class Revealed:
    shares: list[bytes]  # of a survivor's own seed, or else of the place's mask key
