"""What secure aggregation costs beside the open fit, in one process or in a real deployment.

python -m benchmarks.systems.secure [deployed]
"""

import json
import logging
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from flwr.app import Context, Message

from benchmarks.accuracy.scoring import NewClients
from benchmarks.markdown import markdown
from examples.deploy import NODES, write_node_tables
from examples.loopback import NGINX, federation
from fedmix.apps.scenarios import batch_sizes, population
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.schema.arrays import Arrays, deal

LEAVING = 0.2  # of the nodes, which fall silent for good
LEAVE_AT = {True: 12, False: 5}  # the exchange: in both fits, just after the first step of EM
ONE_CLIENT_ROWS = 16
DEPLOYED: dict[str, tuple[dict[str, object], dict[str, object]]] = {  # the nodes' config, the run's
    "secure, ε = 8, one group": (  # as in the tutorial
        {"client": "client", "epsilon": 8, "secure-min-nodes": NODES},
        {"secure": True, "epsilon": 8, "groups": 1},
    ),
    "secure": ({"secure-min-nodes": NODES}, {"secure": True}),
    "open": ({"min-batches": 2, "client": "client"}, {}),
}


def in_process(nodes: int, one_client: bool, secure: bool, leaving: float = 0) -> list[Any]:
    """The open fit is sums-only too, unless a node's one client rules that out."""
    truth = population("separated", 0, **({"d": 10, "groups": 3} if one_client else {}))
    sizes = torch.full((nodes,), ONE_CLIENT_ROWS) if one_client else batch_sizes("separated")
    sample = truth.draw(sizes, 0)
    rows, parts = Arrays.of(sample.x, sample.y, sample.clients), deal(sample.clients, nodes)

    def load(context: Context) -> Arrays:
        return rows.take(parts[int(context.node_config["part"])])

    class Leaving(InProcessGrid):
        def get_node_ids(self) -> list[int]:
            return self._staying(LEAVE_AT[secure])

        def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
            staying = self._staying(LEAVE_AT[secure] - 1)
            replies = super().pull_messages(message_ids)
            return [reply for reply in replies if reply.metadata.src_node_id in staying]

        def _staying(self, exchanges: int) -> list[int]:
            gone = round(leaving * nodes) * (len(strategy.report["trace"]) >= exchanges)
            return super().get_node_ids()[gone:]

    app = make_client_app(load, min_batches=1 if secure or one_client else 2)
    strategy, started = FedMix(secure=secure), time.process_time()
    strategy.start(Leaving(app, [{"part": part} for part in range(nodes)]))
    seconds, model = time.process_time() - started, strategy.model
    return [
        f"{nodes}, of one client" if one_client else nodes,
        ("secure" if secure else "open") + f", {leaving:.0%} leave" * bool(leaving),
        f"{NewClients.of(truth, 0).ratio(model):.3f}",
        *costs(model.trace, nodes),
        f"{seconds:.0f}",
    ]


def costs(trace: Any, nodes: int) -> list[Any]:
    return [len(trace), f"{sum(exchange['bytes'] for exchange in trace) / nodes / 1e6:.1f}"]


def deployed(folder: Path, fit: str) -> list[Any]:
    guard, options = DEPLOYED[fit]
    with federation(folder / "flower") as running:
        if NGINX:
            running.start_proxy()
        for path in write_node_tables(folder):
            running.add_node(path.stem, {"data": path, "output": folder / path.stem, **guard})
        running.run({"output": folder, "min-nodes": NODES, **options})
    report = json.loads((folder / "report.json").read_text())
    assert not report["incidents"] and len([*folder.glob("node-*/personal.csv")]) == NODES
    return [
        fit,
        f"{report['metrics']['training_mse']:.2f}",
        *costs(report["trace"], NODES),
        f"{sum(exchange['seconds'] for exchange in report['trace']):.0f}",
    ]


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    lines = []
    if sys.argv[1:] == ["deployed"]:
        header = ["fit", "training MSE", "exchanges", "MB a node", "seconds"]
        for fit in DEPLOYED:
            with tempfile.TemporaryDirectory() as scratch:
                lines.append(deployed(Path(scratch), fit))
                print(*lines[-1], sep=" | ", file=sys.stderr)
    else:
        header = ["nodes", "fit", "ratio", "exchanges", "MB a node", "CPU seconds"]
        for size in (10, False), (200, True):
            for kind in (False,), (True,), (False, LEAVING), (True, LEAVING):
                lines.append(in_process(*size, *kind))
                print(*lines[-1], sep=" | ", file=sys.stderr)
    print(markdown(pd.DataFrame(lines, columns=header)))
