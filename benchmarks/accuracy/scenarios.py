"""fedmix beside its peers on the synthetic scenarios. Stop it at any time: it resumes.

Results gather in output/scenarios.jsonl. At the end it prints the tables and draws the plots.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import fedmix
from benchmarks.accuracy import figures
from benchmarks.accuracy.scoring import NewClients
from benchmarks.peers import mixtures as peers
from fedmix.apps.scenarios import Population, Sample, batch_sizes, population

CELLS = [(name, rows) for name in figures.PAPER_SCENARIOS for rows in (4, 8, 16, 32)]
CELLS += [("heavy", 16), ("outsiders", 16), ("faint", 16), ("scarce", 32)]
USUAL = [cell for cell in CELLS if cell[1] == 16 or cell[0] == "scarce"]
# Only these cells, which carry the targets, get the quick methods' further seeds.
FULL = [*USUAL, ("separated", 4), ("covariances", 4)]
PEERS = {"kong": peers.kong, "ifca": peers.ifca, "soft-em": peers.soft_em, "pooled": peers.pooled}
QUICK, SLOW = ("oracle", "auto", "kong", "pooled"), ("no-discovery", "paper", "soft-em", "ifca")
MOST_GROUPS = 32  # what the peers are told of the 100 groups of `many`


def fit(method: str, truth: Population, sample: Sample, seed: int) -> fedmix.Model | peers.Listing:
    if method in PEERS:
        return PEERS[method](sample, min(len(truth.shares), MOST_GROUPS), seed)
    options: dict[str, Any] = {"discovery": method != "no-discovery"}
    if method == "paper":
        options.update(method="paper", groups=16)
        if len(truth.shares) > MOST_GROUPS:  # the paper hands over one batch of each large group
            last = [(sample.groups == group).nonzero().max() for group in range(truth.wanted)]
            options["anchors"] = torch.stack(last)
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):
        return fedmix.fit(sample.x, sample.y, sample.clients, seed=seed, progress=False, **options)


def measure(job: tuple[str, int, int, list[str]]) -> list[dict[str, Any]]:
    name, rows, seed, methods = job
    torch.set_num_threads(1)
    truth = population(name, seed)
    sample, new = truth.draw(batch_sizes(name, medium_rows=rows), seed), NewClients.of(truth, seed)
    results = []
    for method in methods:
        started = time.process_time()
        fitted = new.truth if method == "oracle" else fit(method, truth, sample, seed)
        seconds, ours = time.process_time() - started, isinstance(fitted, fedmix.Model)
        misses = torch.cdist(new.truth.weights, fitted.candidates if ours else fitted.weights).amin(
            1
        )
        results.append(
            {
                **{"scenario": name, "rows": rows, "seed": seed, "method": method},
                **{f"mse{revealed}": new.error(fitted, revealed) for revealed in (4, 8)},
                "miss": float(misses.median()),
                "worst_miss": float(misses.max()),
                "candidates": len(fitted.shares),
                "exchanges": len(fitted.trace) if ours else fitted.exchanges,
                "seconds": seconds,
            }
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("output/scenarios.jsonl"))
    parser.add_argument("--plots", type=Path, default=Path("docs/images"))
    parser.add_argument("--methods", nargs="+", default=[*QUICK, *SLOW])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--slow-seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2, help="each uses one core")
    arguments = parser.parse_args()
    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    arguments.results.touch()

    saved = map(json.loads, arguments.results.read_text().splitlines())
    done = {(row["scenario"], row["rows"], row["seed"], row["method"]) for row in saved}
    jobs = []
    for seed in range(arguments.seeds):
        early = seed < arguments.slow_seeds
        due, cells = [m for m in arguments.methods if m in QUICK or early], CELLS if early else FULL
        for cell in cells:
            wanted = [m for m in due if m != "no-discovery" or cell in USUAL]
            jobs.append((*cell, seed, [m for m in wanted if (*cell, seed, m) not in done]))
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        for rows in pool.imap_unordered(measure, [job for job in jobs if job[3]]):
            with arguments.results.open("a") as file:
                file.write("".join(json.dumps(row) + "\n" for row in rows))

    results = figures.with_ratios(pd.read_json(arguments.results, lines=True))
    print(figures.tables(results))
    figures.draw(results, arguments.plots)


if __name__ == "__main__":
    main()
