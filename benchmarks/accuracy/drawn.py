"""How often a randomly drawn awkward shape holds, and the shapes that do not."""

import argparse
import multiprocessing
import os

import pandas as pd

from benchmarks.data import shapes
from benchmarks.markdown import markdown


def measure(seed: int) -> dict[str, object]:
    shape = shapes.draw(seed)
    mean = shapes.mean_trial(shape)
    return {
        "clients": shape.clients,
        "shape": str(shape),
        "over the better simple model": f"{mean.mse / min(mean.pooled, mean.intercept):.3g}",
        "90% covers": f"{mean.cover:.0%}",
        "holds": mean.holds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="no default was chosen from here")
    parser.add_argument("--count", type=int, default=80)
    parser.add_argument("--workers", type=int, default=2, help="each uses one core")
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        results = pd.DataFrame(pool.imap(measure, seeds))
    counts = results.groupby("clients")["holds"].agg(drawn="size", hold="sum")
    print(markdown(counts.reset_index()), end="\n\n")
    print(markdown(results[~results["holds"]].drop(columns=["clients", "holds"])))


if __name__ == "__main__":
    main()
