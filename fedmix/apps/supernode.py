"""`fedmix node`: a SuperNode that is its own worker, and runs the installed fedmix alone.

Flower's SuperNode installs each run's app, and hands each message to a new process. This one takes
only the run's config from the app, and answers in its own process. So the table is read once, and
a reply cannot overtake the state that goes with it. It rests on Flower's internals, as the worker.
"""

import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from logging import ERROR, INFO
from pathlib import Path
from typing import Any, NamedTuple

import click
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from flwr.app import Context, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp
from flwr.common import log
from flwr.common.config import get_fused_config_from_fab, parse_config_args
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import (
    pull_and_inflate_object_from_tree,
    push_objects,
)
from flwr.supercore.run import RunNotRunningException
from flwr.supercore.task_identity import TaskIdentity
from flwr.supernode.fleet_http_connection import http_request_response

from fedmix.apps.client import client_app
from fedmix.apps.node_keys import refuse_misspelt
from fedmix.errors import FedmixError, require
from fedmix.flower import ledger
from fedmix.flower.cache import ResidentContext
from fedmix.flower.client_app import refusal

QUICKEST, SLOWEST = 0.05, 1.0  # seconds between polls
POLLS_PER_WAIT = 10  # a long wait is polled less often
RUNS_KEPT = 4  # that may take turns


class Link(NamedTuple):
    """Flower's calls to the SuperLink."""

    node_id: int
    receive: Callable[..., Any]
    send: Callable[..., Any]
    get_run: Callable[..., Any]
    get_fab: Callable[..., Any]
    pull_object: Callable[..., Any]
    push_object: Callable[..., Any]
    confirm: Callable[..., Any]


def run_node(
    superlink: str, node_config: str, insecure: bool, certificates: Path | None, key: Path | None
) -> None:
    """Until it is interrupted."""
    require(not (insecure and (certificates or key)), "--insecure takes no certificate and no key")
    config = _config(node_config)
    trusted = None if certificates is None else certificates.read_bytes()
    keys = None if key is None else _keys(key)
    _show_budget(config)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it signs off
    try:
        with http_request_response(superlink, insecure, trusted, keys) as calls:
            SuperNode(Link(*calls), config, client_app()).serve()
    except KeyboardInterrupt:
        return
    raise FedmixError("the connection to the SuperLink has failed; the log says why")


@dataclass
class SuperNode:
    link: Link
    config: UserConfig
    app: ClientApp
    contexts: dict[int, Context] = field(default_factory=dict)  # by run, the latest last

    def serve(self) -> None:
        log(INFO, "SuperNode ID: %s", self.link.node_id)
        last, shown = time.monotonic(), True
        while True:
            if (received := self.link.receive()) is not None:
                self._answer(*received)
                last, shown = time.monotonic(), False
                continue
            pause = max(QUICKEST, (time.monotonic() - last) / POLLS_PER_WAIT)
            if pause >= SLOWEST and not shown:
                _show_budget(self.config)
                shown = True
            time.sleep(min(pause, SLOWEST))

    def _answer(self, header: Message, tree: Any) -> None:
        """No message ends the node."""
        link, run = self.link, header.metadata.run_id
        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = run, 0, link.node_id
        try:
            pull, confirm = partial(link.pull_object, run), partial(link.confirm, run)
            message = pull_and_inflate_object_from_tree(
                tree, pull, confirm, return_type=Message, initial_backoff=QUICKEST
            )
            _name(message, tree.object_id)
            started = time.monotonic()
            try:
                reply = self.app(message, self._context(run))
            except Exception as error:  # such as a message for another app
                reply = Message(refusal("reading the message", error), reply_to=message)
            self._send(reply, seconds := time.monotonic() - started)
            log(INFO, "Run %s, exchange %s: %.1f s", run, header.metadata.group_id or "-", seconds)
        except RunNotRunningException:
            log(INFO, "Run %s has ended", run)
        except Exception as error:
            log(ERROR, "A message of run %s was lost: %s", run, error)

    def _context(self, run_id: int) -> Context:
        if run_id not in self.contexts:
            run = self.link.get_run(run_id)
            # This parses the bundle's pyproject.toml in memory. Its other files are never opened.
            settings = get_fused_config_from_fab(
                self.link.get_fab(run.fab_hash, run_id).content, run
            )
            own = ResidentContext(run_id, self.link.node_id, self.config, RecordDict(), settings)
            self.contexts = dict([*self.contexts.items(), (run_id, own)][-RUNS_KEPT:])
        return self.contexts[run_id]

    def _send(self, reply: Message, seconds: float) -> None:
        _name(reply, reply.object_id)
        with no_object_id_recompute():
            objects = get_all_nested_objects(reply)
            wanted, session = self.link.send(reply, get_object_tree(reply), seconds)
            push = partial(self.link.push_object, reply.metadata.run_id, session)
            push_objects(objects, push, object_ids_to_push=wanted)


def _name(message: Message, message_id: str) -> None:
    vars(message.metadata)["_message_id"] = message_id  # Flower has no setter


def _config(text: str) -> UserConfig:
    """Checked now, and not at the first run."""
    try:
        config = parse_config_args([text])
    except (click.ClickException, ValueError):
        raise FedmixError(
            "cannot read --node-config; give a .toml file, or pairs such as "
            "\"data='sales.csv' output='personal' min-batches=10\""
        ) from None
    refuse_misspelt(config)
    require("data" in config, "the node's config needs `data`, the path of its table")
    require("output" in config, "the node's config needs `output`, the folder for its results")
    require(Path(str(config["data"])).expanduser().exists(), f"there is no file {config['data']}")
    require("client" in config or not ledger.own_budget(config), ledger.NO_CLIENT)
    return config


def _keys(path: Path) -> tuple[ec.EllipticCurvePrivateKey, ec.EllipticCurvePublicKey]:
    try:
        key = load_ssh_private_key(path.read_bytes(), None)
    except (TypeError, ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise FedmixError(
            f"{path} is not a private ECDSA key in OpenSSH's format, without a password"
        )
    return key, key.public_key()


def _show_budget(config: UserConfig) -> None:
    if (line := ledger.what_is_left(config)) is not None:
        log(INFO, line)
