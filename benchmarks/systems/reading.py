"""Reading and predicting on a large, clean CSV, beside pandas."""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import fedmix
from benchmarks.markdown import markdown
from fedmix.cli import commands
from fedmix.files.file import TableFile
from fedmix.schema import Encoding, Survey

ROWS_PER_CLIENT = 10
FITTED_ROWS = 5_000
REPEATS = 3


def sales(rows: int) -> pd.DataFrame:
    """Ids, dates, labels, whole numbers and decimals, from two groups of shops."""
    rng = np.random.default_rng(0)
    shop, week = np.divmod(np.arange(rows), ROWS_PER_CLIENT)
    price = rng.uniform(2, 6, rows).round(2)
    return pd.DataFrame(
        {
            "shop": [f"S{number:06}" for number in shop],
            "week": np.datetime64("2024-01-01") + 7 * week,
            "region": rng.choice(["Zürich", "Málaga", "Leeds"], rows),
            "price": price,
            "promo": rng.integers(0, 2, rows),
            "temperature": rng.normal(12, 8, rows).round(1),
            "footfall": rng.integers(1_000, 3_000, rows),
            "sales": (1_500 - np.where(shop % 2, 20, 90) * price + rng.normal(0, 40, rows)).round(
                2
            ),
        }
    )


def seconds(job: Callable[[], object]) -> float:
    """The best of a few runs, which leaves out the start-up."""
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(folder: Path, rows: int) -> pd.DataFrame:
    path, history, model, out = (folder / name for name in ("a.csv", "b.csv", "model", "out.csv"))
    frame = sales(rows)
    frame.to_csv(path, index=False)
    frame[:FITTED_ROWS].to_csv(history, index=False)
    fedmix.fit(frame[:FITTED_ROWS], "sales", "shop", deviation=False).save(model)

    def encode() -> np.ndarray:
        table = TableFile(path).parse("shop", "sales")
        return Encoding.agree([Survey.of(table)]).encode(table.features)

    read = seconds(lambda: pd.read_csv(path))
    copy = seconds(lambda: pd.read_csv(path).to_csv(out, index=False))
    jobs = {
        "Read and parse": (lambda: TableFile(path).parse("shop", "sales"), read),
        "Read, parse, survey and encode": (encode, read),
        "`predict`": (lambda: commands.predict(model, path, out=out), copy),
        f"`predict`, with {FITTED_ROWS:,} rows of history": (
            lambda: commands.predict(model, path, history, out),
            copy,
        ),
        "`predict`, with all rows as history": (
            lambda: commands.predict(model, path, path, out),
            copy,
        ),
    }
    times = [(name, seconds(job), peer) for name, (job, peer) in jobs.items()]
    return pd.DataFrame(
        [(name, f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.2f}") for name, ours, peer in times],
        columns=["Job", "fedmix (s)", "pandas (s)", "Ratio"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    warnings.simplefilter("ignore", fedmix.FedmixWarning)
    with tempfile.TemporaryDirectory() as folder:
        print(markdown(measure(Path(folder), rows)))
    print(f"\n{rows:,} rows. Beside `predict`, pandas reads the file and writes it again.")


if __name__ == "__main__":
    main()
