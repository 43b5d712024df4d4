"""One client on each node, of which only a `fraction` is asked in an exchange.

python -m benchmarks.systems.sampled [--cases numbers heads patient many]
"""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import fedmix
from benchmarks.accuracy.heads import ours
from benchmarks.data import networks
from benchmarks.markdown import markdown
from benchmarks.systems.faulty_nodes import Site, errors

SITE, SEEDS = Site(200, 0.5, np.zeros(3), 1.0), 5
PATIENT = 500  # exchanges
TRUTH = np.array([[-2, -0.1, 0.5], [2, -0.1, 0.5]])
Row = dict[str, Any]


def _numbers(devices: int, fraction: float, seed: int) -> Row:
    table, started = SITE.table(np.random.default_rng(seed), devices), time.process_time()
    with warnings.catch_warnings(record=True, action="always") as said:
        model = fedmix.fit(table, "y", "client", nodes=devices, fraction=fraction)
    seconds, whole = time.process_time() - started, fedmix.fit(table, "y", "client")
    misses = model.candidates.numpy() - TRUTH[(model.candidates[:, 0] > 0).long()]
    return {
        "ratio": (errors(model, [SITE] * 20) / errors(whole, [SITE] * 20)).max(),
        "cover": np.mean(np.abs(misses) < 1.96 * model.standard_errors.numpy()),
        "warned": bool(said),
        "exchanges": len(model.trace),
        "kB a device": sum(exchange["bytes"] for exchange in model.trace) / devices / 1e3,
        "CPU seconds": seconds,
    }


def numbers() -> Iterator[Row]:
    for fraction in 0.1, 0.05:
        runs = pd.DataFrame(_numbers(SITE.clients, fraction, seed) for seed in range(SEEDS))
        yield {"fraction": fraction, **runs.mean(), "worst ratio": runs["ratio"].max()}


def many() -> Iterator[Row]:
    yield {"devices": 2000, **_numbers(2000, 0.05, 0)}


def _head(name: str, **options: int) -> Row:
    task = networks.TASKS[name]()
    with warnings.catch_warnings(record=True, action="always") as said:
        model, losses = ours(task, nodes=len(task.known.y), fraction=0.05, **options)
    whole, least = ours(task)
    return {
        "task": name,
        "worst ratio": max(np.divide(losses, least)),
        "groups": f"{len(model.shares)} of {len(whole.shares)}",
        "exchanges": len(model.trace),
        "warned": bool(said),
    }


def heads() -> Iterator[Row]:
    return map(_head, networks.TASKS)


def patient() -> Iterator[Row]:
    """The tasks that have groups, with more exchanges than the default allows."""
    return (_head(name, max_exchanges=PATIENT) for name in ("digits, turned", "flights"))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (numbers, heads, patient, many)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    logging.disable()
    for case in parser.parse_args().cases:
        print(markdown(pd.DataFrame(cases[case]()).round(3)), end="\n\n", flush=True)
