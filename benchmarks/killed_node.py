"""A full deployed fit of the rodents table, with one of three SuperNodes killed and restarted."""

import json
import tempfile
import threading
import time
from pathlib import Path

import pandas as pd

import fedmix
from examples.deploy import NODES, write_node_tables
from examples.loopback import federation, kill
from fedmix.formats import storage
from fedmix.formats.checkpoint import FORMAT, VERSION

KILLED_AFTER, BACK_AFTER = 10, 16  # exchanges


def wait_until(checkpoint: Path, exchanges: int) -> None:
    while (
        not checkpoint.exists()
        or len(storage.read(checkpoint, FORMAT, VERSION)[0]["value"]["trace"]) < exchanges
    ):
        time.sleep(1)


def main(folder: Path) -> None:
    tables = write_node_tables(folder)
    configs: list[dict[str, object]] = [
        {"data": path, "output": folder / path.stem} for path in tables
    ]
    with federation(folder / "flower") as running:
        nodes = [
            running.add_node(path.stem, config)
            for path, config in zip(tables, configs, strict=True)
        ]

        def disturb() -> None:
            wait_until(folder / "checkpoint.fedmix", KILLED_AFTER)
            kill(nodes[0])
            wait_until(folder / "checkpoint.fedmix", BACK_AFTER)
            running.add_node(tables[0].stem, configs[0])

        threading.Thread(target=disturb, daemon=True).start()
        started = time.monotonic()
        running.run({"output": folder, "min-nodes": NODES})
        print(f"The run took {time.monotonic() - started:.0f} s.")

    report = json.loads((folder / "report.json").read_text())
    table = pd.concat(map(pd.read_csv, tables))
    print({key: report[key] for key in ("converged", "metrics", "incidents")})
    print("Nodes that answered:", [exchange["nodes"] for exchange in report["trace"]])
    for label, model in (
        ("This run", fedmix.load(folder / "model.fedmix")),
        ("Undisturbed", fedmix.fit(table, "y", "client")),
    ):
        errors = model.posterior(table, "y", "client").predict(table, "client").numpy() - table["y"]
        print(f"{label}: {model}, training MSE {(errors**2).mean():.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
