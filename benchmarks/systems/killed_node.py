"""Deployed fits of the rodents table, in which a real SuperNode or the SuperLink is killed.

python -m benchmarks.systems.killed_node [node-at-once] [node-later] [link]
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from subprocess import CalledProcessError, TimeoutExpired

import pandas as pd

import fedmix
from examples.deploy import NODES, write_node_tables
from examples.loopback import NGINX, Federation, federation
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.formats import storage
from fedmix.formats.checkpoint import FORMAT, VERSION

KILLED_AFTER = 6  # exchanges
RETRY_SECONDS, MOST_RETRIES = 5, 20  # as a service manager would start a node again
PATIENCE_SECONDS = 900


def wait_until(checkpoint: Path, exchanges: int) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (
        not checkpoint.exists()
        or len(storage.read(checkpoint, FORMAT, VERSION)[0]["value"]["trace"]) < exchanges
    ):
        assert time.monotonic() < deadline, "the fit has stalled"
        time.sleep(0.5)


def restart_node(running: Federation, pause: float) -> None:
    running.crash("node-0")
    killed = time.monotonic()
    time.sleep(pause)
    for _ in range(MOST_RETRIES):
        since = f"Started again {time.monotonic() - killed:.0f} s after the kill, the SuperNode"
        try:
            print(f"{since} exited with status {running.restart('node-0').wait(15)}.")
        except TimeoutExpired:
            return print(f"{since} stayed up.")
        time.sleep(RETRY_SECONDS)


def restart_link(running: Federation) -> None:
    running.crash("superlink")
    time.sleep(RETRY_SECONDS)
    running.restart("superlink")
    time.sleep(30)
    alive = sum(running.named[f"node-{node}"].poll() is None for node in range(NODES))
    print(f"The SuperLink was killed and started again, and {alive} SuperNodes stayed up.")


TRIALS: dict[str, Callable[[Federation], None]] = {
    "node-at-once": partial(restart_node, pause=0),
    "node-later": partial(restart_node, pause=60),
    "link": restart_link,
}


def trial(folder: Path, disturb: Callable[[Federation], None]) -> None:
    tables, config = write_node_tables(folder), {"output": folder, "min-nodes": NODES}
    with (
        ThreadPoolExecutor() as background,
        federation(folder / "flower", "--database", folder / "link.db") as running,
    ):
        if NGINX:
            running.start_proxy()
        for path in tables:
            running.add_node(path.stem, {"data": path, "output": folder / path.stem})
        run = background.submit(running.run, config)
        wait_until(folder / "checkpoint.fedmix", KILLED_AFTER)
        disturb(running)
        with suppress(CalledProcessError):
            run.result(PATIENCE_SECONDS)
        if not (folder / "model.fedmix").exists():
            print("The run ended without a model, and is started again.")
            running.run(config)

    report = json.loads((folder / "report.json").read_text())
    print({key: report[key] for key in ("converged", "metrics", "incidents")})
    print("Nodes and seconds:", [(one["nodes"], round(one["seconds"])) for one in report["trace"]])
    undisturbed = FedMix()
    app = make_client_app(lambda node: (pd.read_csv(node.node_config["data"]), "y", "client"))
    undisturbed.start(InProcessGrid(app, [{"data": str(path)} for path in tables]))
    table = pd.concat(map(pd.read_csv, tables))
    models = {"This run": fedmix.load(folder / "model.fedmix"), "Undisturbed": undisturbed.model}
    for label, model in models.items():
        errors = model.posterior(table, "y", "client").predict(table, "client").numpy() - table["y"]
        print(f"{label}: {model}, training MSE {(errors**2).mean():.4f}")


if __name__ == "__main__":
    for name in sys.argv[1:] or TRIALS:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            trial(Path(scratch), TRIALS[name])
