"""Deployed fits on a node with a 500 MB table, and its memory after each, on Linux."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import fedmix
from benchmarks import memory
from examples.loopback import federation

ROWS, COLUMNS, ROWS_PER_CLIENT, GROUPS = 2_100_000, 30, 20, 3
MAX_EXCHANGES = 100, 12, 12  # of each run


def write_table(path: Path) -> np.ndarray:
    """Returns the groups' true slopes."""
    rng = np.random.default_rng(0)
    truth, clients = rng.normal(size=(GROUPS, COLUMNS)), np.arange(ROWS) // ROWS_PER_CLIENT
    x = rng.normal(size=(COLUMNS, ROWS)).round(5)
    y = (truth @ x)[clients % GROUPS, np.arange(ROWS)] + rng.normal(size=ROWS)
    columns = {f"x{place}": column for place, column in enumerate(x)}
    pyarrow.csv.write_csv(pa.table({"client": clients, "y": y.round(5), **columns}), path)
    return truth


def main(folder: Path) -> None:
    truth = write_table(folder / "large.csv")
    print(f"The table is {(folder / 'large.csv').stat().st_size / 1e6:.0f} MB.", flush=True)
    with federation(folder / "flower") as running:
        node = running.add_node("node", {"data": folder / "large.csv", "output": folder / "node"})
        for number, exchanges in enumerate(MAX_EXCHANGES, 1):
            output = folder / f"run-{number}"
            running.run({"output": output, "max-exchanges": exchanges})
            report = json.loads((output / "report.json").read_text())
            found = fedmix.load(output / "model.fedmix").candidates.numpy()
            miss = np.linalg.norm(truth[:, None] - found, axis=2).min(1).max()
            print(
                f"Run {number}: {len(report['trace'])} exchanges, converged {report['converged']}, "
                f"{len(found)} groups, the worst {miss:.3f} from the truth. Afterwards the "
                f"node holds {memory.held(node.pid) / 1e6:.0f} MB.",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
