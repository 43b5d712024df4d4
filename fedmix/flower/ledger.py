"""A node's own count of the privacy that a run spends, and its own budget for that run."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from logging import ERROR
from pathlib import Path
from typing import Any

from flwr.app import ConfigRecord, Context
from flwr.common import log

from fedmix.errors import FedmixError, require
from fedmix.federation.dp.budget import Budget
from fedmix.federation.dp.noise import Noise
from fedmix.federation.request import Charge
from fedmix.federation.settings import DELTA, check_budget
from fedmix.flower.cache import digest, flower_home
from fedmix.flower.grid import InProcessContext
from fedmix.flower.masked_reply import fewest_nodes
from fedmix.flower.records import NO_RUN

KEPT = "fedmix-spent"
TOLERANCE = 1e-9  # by which the server's sum of the costs may differ from the node's
REQUIRED = "the node's config requires differential privacy; set `epsilon` for the run"
WITHHELD = "the cause is in the node's own log, as a private fit sends none"


def own_budget(context: Context) -> Budget | None:
    config: Any = context.node_config
    if "epsilon" not in config:
        require("delta" not in config, "the node's config has `delta`, and needs `epsilon` too")
        return None
    return Budget(*check_budget(config["epsilon"], config.get("delta", DELTA)))


class NodeLedger:
    """What a node has answered in a Flower run, over all its fits.

    No message decides where that is kept. A budget must outlast a restart, so it is kept on disk
    if the node can restart. Any other count is kept in the node's state.
    """

    def __init__(self, context: Context, run: int) -> None:
        """`run` is the message's. Flower hands it the context of the latest run of its series."""
        self._context, self._own = context, own_budget(context)
        self._runs = {context.run_id, run}
        self._on_disk = self._own is not None and not isinstance(context, InProcessContext)

    def paid_noise(self, charge: Charge, sharers: int) -> Noise:
        """The noise for a question, once its cost is written down. Every asking is paid for."""
        if (own := self._own) is None:
            self._write(charge.cost)
            return Noise(charge.cost, (charge.budget,), sharers)
        limit = (1 + TOLERANCE) * own.capacity
        named = f"epsilon={own.epsilon:g}, delta={own.delta:g}"
        above = f"the run's budget is above the node's own, {named}"
        used_up = f"the run has used up the node's own budget, {named}"
        require(charge.budget.capacity <= limit, above)
        require(self._spent + charge.cost <= limit, used_up)
        self._write(charge.cost)
        require(self._spent <= limit, used_up)  # in case two replies are under way
        # Leaving some of the noise to other nodes is trust that only the node's config can give.
        trusted = fewest_nodes(self._context) or 1
        return Noise(charge.cost, (charge.budget, own), min(sharers, trusted))

    def privacy(self, charge: Charge) -> dict[str, float]:
        """The server's count can only raise it, as when a fit began in an earlier run."""
        spent = self._spent
        agreed = spent <= (1 + TOLERANCE) * charge.spent
        return (self._own or charge.budget).spent(charge.spent if agreed else spent)

    @property
    def _spent(self) -> float:
        return max(map(self._read, self._runs))

    def _read(self, run: int) -> float:
        if not self._on_disk:
            kept: Any = self._context.state.config_records.get(KEPT, {})
            return float(kept.get(str(run), 0))
        path = self._path(run)
        return math.fsum(map(float, path.read_text().split())) if path.exists() else 0.0

    def _write(self, cost: float) -> None:
        for run in self._runs - {NO_RUN} | {self._context.run_id}:
            if not self._on_disk:
                kept = self._context.state.config_records.get(KEPT, ConfigRecord())
                self._context.state[KEPT] = ConfigRecord({**kept, str(run): self._read(run) + cost})
                continue
            self._path(run).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with self._path(run).open("a") as file:
                file.write(f"{cost!r}\n")
                file.flush()
                os.fsync(file.fileno())

    def _path(self, run: int) -> Path:
        """A restarted node may get a new id. Its run and its config stay."""
        config = sorted(self._context.node_config.items())
        return flower_home() / KEPT / digest(repr((run, config)))


@contextmanager
def discreet() -> Iterator[None]:
    """Even a cause that quotes no cell may count rows, or name one."""
    try:
        yield
    except Exception as error:
        text = str(error) if isinstance(error, FedmixError) else repr(error)
        raise FedmixError(text, cause=WITHHELD) from error


@contextmanager
def unheard() -> Iterator[None]:
    """Whether the work after an answer fails may hang on one client, so no reply shows it."""
    try:
        yield
    except Exception:
        log(ERROR, "fedmix failed while keeping its results", exc_info=True)
