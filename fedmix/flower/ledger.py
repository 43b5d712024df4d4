"""A node's own count of the privacy that runs spend, and its own budgets for one run and all."""

import math
import os
from collections.abc import Iterator, Mapping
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

KEPT, TOTAL = "fedmix-spent", "total-epsilon"
SAFEGUARDS = "min-batches", "secure", "secure-min-nodes", "epsilon", TOTAL, "delta"
TOLERANCE = 1e-9  # by which the server's sum of the costs may differ from the node's
REQUIRED = "the node's config requires differential privacy; set `epsilon` for the run"
NO_CLIENT = (
    "the node's own epsilon protects whole clients, so a run must not choose who they are; "
    "set `client` in the node's config"
)
WITHHELD = "the cause is in the node's own log, as a private fit sends none"


def own_budget(config: Mapping[str, Any]) -> Budget | None:
    """For one run. Without an `epsilon`, a run may take the whole of the total."""
    own = _budget(config, "epsilon") or _budget(config, TOTAL)
    require(own or "delta" not in config, "the node's config has `delta`, and needs `epsilon` too")
    return own


def what_is_left(config: Mapping[str, Any]) -> str | None:
    """Of the budget over all runs, if the node has one."""
    if (total := _budget(config, TOTAL)) is None:
        return None
    spent = _sum_in(_total_path(config))
    used, left = (total.spent(max(cost, 0))["epsilon"] for cost in (spent, total.capacity - spent))
    shown = math.floor(100 * left) / 100 if spent else total.epsilon
    return (
        f"Privacy budget: all runs have spent epsilon={used:.2f} of {TOTAL}={total.epsilon:g}. "
        f"What is left allows one run with epsilon={shown:g}."
    )


class NodeLedger:
    """What a node has answered in a Flower run, over all its fits.

    No message decides where that is kept. A budget must outlast a restart, so it is kept on disk
    if the node can restart. Any other count is kept in the node's state.
    """

    def __init__(self, context: Context, run: int) -> None:
        """`run` is the message's. Flower hands it the context of the latest run of its series."""
        self._context, self._own = context, own_budget(context.node_config)
        self._total = _budget(context.node_config, TOTAL)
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
        self._check_total(charge.cost + charge.budget.capacity - charge.spent)
        require(charge.budget.capacity <= limit, above)
        require(self._spent + charge.cost <= limit, used_up)
        self._write(charge.cost)
        require(self._spent <= limit, used_up)  # in case two replies are under way
        self._check_total(0)
        # Leaving some of the noise to other nodes is trust that only the node's config can give.
        trusted = fewest_nodes(self._context) or 1
        return Noise(charge.cost, (charge.budget, own, self._total or own), min(sharers, trusted))

    def privacy(self, charge: Charge) -> dict[str, float]:
        """The server's count can only raise it, as when a fit began in an earlier run."""
        spent = self._spent
        agreed = spent <= (1 + TOLERANCE) * charge.spent
        return (self._own or charge.budget).spent(charge.spent if agreed else spent)

    def _check_total(self, wanted: float) -> None:
        """`wanted` is all that the run may yet spend."""
        if (total := self._total) is not None:
            spent = _sum_in(_total_path(self._context.node_config))
            require(
                spent + wanted <= (1 + TOLERANCE) * total.capacity,
                f"the run would pass the node's own budget over all runs, {TOTAL}="
                f"{total.epsilon:g}; the node's log says what is left",
            )

    @property
    def _spent(self) -> float:
        return max(map(self._read, self._runs))

    def _read(self, run: int) -> float:
        if not self._on_disk:
            kept: Any = self._context.state.config_records.get(KEPT, {})
            return float(kept.get(str(run), 0))
        return _sum_in(self._path(run))

    def _write(self, cost: float) -> None:
        for run in self._runs - {NO_RUN} | {self._context.run_id}:
            if not self._on_disk:
                kept = self._context.state.config_records.get(KEPT, ConfigRecord())
                self._context.state[KEPT] = ConfigRecord({**kept, str(run): self._read(run) + cost})
            else:
                _append(self._path(run), cost)
        if self._total is not None:
            _append(_total_path(self._context.node_config), cost)

    def _path(self, run: int) -> Path:
        """A restarted node may get a new id. Its run and its config stay."""
        config = sorted(self._context.node_config.items())
        return flower_home() / KEPT / digest(repr((run, config)))


def _budget(config: Mapping[str, Any], key: str) -> Budget | None:
    return Budget(*check_budget(config[key], config.get("delta", DELTA))) if key in config else None


def _total_path(config: Mapping[str, Any]) -> Path:
    """It follows the table, so that no other change to the config renews the budget."""
    if "data" in config:
        whose = str(Path(config["data"]).expanduser().resolve())
    else:  # a user's own loader
        whose = repr(sorted(pair for pair in config.items() if pair[0] not in SAFEGUARDS))
    return flower_home() / KEPT / f"total-{digest(whose)}"


def _sum_in(path: Path) -> float:
    return math.fsum(map(float, path.read_text().split())) if path.exists() else 0.0


def _append(path: Path, cost: float) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(f"{cost!r}\n")
        file.flush()
        os.fsync(file.fileno())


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
