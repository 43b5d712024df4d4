"""Which nodes to ask, and how many must answer."""

import math
import time
from dataclasses import dataclass

from flwr.serverapp import Grid

from fedmix.errors import require
from fedmix.federation.settings import whole

RETURN_SECONDS = 30  # to wait for nodes to come back when too few are connected


@dataclass(frozen=True)
class Roster:
    min_nodes: int
    fraction: float
    quorum: float

    def __post_init__(self) -> None:
        whole("min_nodes", self.min_nodes, 1)
        for name, value in (("fraction", self.fraction), ("quorum", self.quorum)):
            require(0 < value <= 1, f"{name} must be above 0 and at most 1, not {value}")

    @property
    def turns(self) -> int:
        """The exchanges that it takes to ask every node."""
        return math.ceil(1 / self.fraction - 1e-9)

    def asked(self, nodes: int, everyone: bool) -> int:
        return math.ceil(nodes * (1 if everyone else self.fraction) - 1e-9)

    def needed(self, nodes: int, everyone: bool) -> int:
        return max(1, math.ceil(self.quorum * self.asked(nodes, everyone) - 1e-9))


def wait_for(grid: Grid, count: int, seconds: float) -> list[int]:
    """The connected nodes, as soon as there are `count` of them or the time is up."""
    deadline = time.monotonic() + seconds
    while len(nodes := sorted(grid.get_node_ids())) < count and time.monotonic() < deadline:
        time.sleep(0.2)
    return nodes
