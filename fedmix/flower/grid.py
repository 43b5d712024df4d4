"""A Grid whose nodes live in this process. It opens no socket."""

import secrets
from collections.abc import Iterable, Sequence
from copy import deepcopy

from flwr.app import Context, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid
from flwr.supercore.run import Run

from fedmix.flower import records

FIRST_NODE = records.SERVER + 1


class InProcessContext(Context):
    """Of a node that cannot restart, so that its state lasts as long as its run."""


class InProcessGrid(Grid):
    """Runs `app` on one node for each of the `node_configs`, for `FedMix` or any strategy."""

    def __init__(self, app: ClientApp, node_configs: Sequence[UserConfig]) -> None:
        records.identity()  # Flower's own strategies make their messages with it
        self._app = app
        self._run = Run.create_empty(secrets.randbits(63))
        self._contexts = {
            node: InProcessContext(self._run.run_id, node, dict(config), RecordDict(), {})
            for node, config in enumerate(node_configs, FIRST_NODE)
        }
        self._replies: dict[str, Message] = {}

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return records.message(content, dst_node_id, message_type, group_id, ttl or 3600)

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        ids = []
        for message in messages:
            ids.append(message.metadata.message_id or secrets.token_hex())
            if not message.metadata.message_id:  # another strategy's, whose nodes share one content
                message = deepcopy(message)
            self._replies[ids[-1]] = self._app(
                message, self._contexts[message.metadata.dst_node_id]
            )
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(id_) for id_ in message_ids if id_ in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))
