"""Run config in; the model and a report out. docs/deployment.md lists the keys."""

import json
from logging import INFO
from pathlib import Path

from flwr.app import Context
from flwr.common import log
from flwr.serverapp import Grid, ServerApp

import fedmix
from fedmix.errors import require
from fedmix.flower import FedMix
from fedmix.formats.storage import write_atomically

DEVIATION = {"auto": None, "always": True, "never": False}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    require(config["deviation"] in DEVIATION, f"deviation must be one of {', '.join(DEVIATION)}")
    output = Path(str(config["output"])).expanduser().resolve()
    output.mkdir(parents=True, exist_ok=True)
    checkpoint = output / "checkpoint.fedmix"
    strategy = FedMix(
        method=config["method"],
        groups=config["groups"] or None,
        seed=config["seed"],
        max_exchanges=config["max-exchanges"],
        deviation=DEVIATION[str(config["deviation"])],
        start=fedmix.load(str(config["start"])) if config["start"] else None,
        min_nodes=int(config["min-nodes"]),
        fraction=float(config["fraction"]),
        quorum=float(config["quorum"]),
        checkpoint=checkpoint,
        on_exchange=lambda exchange: log(
            INFO, "%(stage)s: %(nodes)d nodes, %(seconds).1f s", exchange
        ),
    )
    strategy.summary()
    try:
        strategy.start(grid, timeout=float(config["timeout"]))
        strategy.model.save(output / "model.fedmix")
    finally:
        write_atomically(output / "report.json", json.dumps(strategy.report, indent=2).encode())
    checkpoint.unlink()  # or the next run would resume a finished one
    log(INFO, "Wrote model.fedmix and report.json to %s", output)
