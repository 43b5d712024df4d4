"""Sending over Flower's own grids, whose nodes are elsewhere. Other grids keep their own ways."""

import time
from collections.abc import Iterable
from types import NoneType

from flwr.app import Message
from flwr.serverapp import Grid

from fedmix.flower import records

POLL_SECONDS = 0.1  # Flower's own is 3 s
POLLS_PER_WAIT = 20  # a long wait is polled less often
FAREWELL_SECONDS = 30


def is_remote(grid: Grid) -> bool:
    return type(grid).__module__.startswith("flwr.")


def send_and_receive(grid: Grid, messages: list[Message], timeout: float) -> list[Message]:
    if not is_remote(grid):
        return list(grid.send_and_receive(messages, timeout=timeout))
    pending, start = set(grid.push_messages(messages)), time.monotonic()
    replies: list[Message] = []
    while pending and (waited := time.monotonic() - start) < timeout:
        time.sleep(min(max(POLL_SECONDS, waited / POLLS_PER_WAIT), timeout - waited))
        replies += grid.pull_messages(pending)
        pending -= {reply.metadata.reply_to_message_id for reply in replies}
    return replies


def dismiss(grid: Grid, done: Iterable[int]) -> None:
    """Tell the nodes that did not get the model that the run is over, so they clear their cache."""
    if is_remote(grid) and (nodes := set(grid.get_node_ids()) - set(done)):
        content = records.pack(None, NoneType)  # marked, as a user's app may take queries too
        farewells = [records.message(content, n, "query", "", FAREWELL_SECONDS) for n in nodes]
        send_and_receive(grid, farewells, FAREWELL_SECONDS)
