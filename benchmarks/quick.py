"""A few minutes' look at accuracy and exchanges, on scenarios, shapes, tables and small cases."""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedmix
from benchmarks.accuracy import tables
from benchmarks.accuracy.scoring import NewClients
from benchmarks.data import shapes
from benchmarks.data.real_tables import TABLES, split
from benchmarks.markdown import markdown
from fedmix.apps.scenarios import SCENARIOS, batch_sizes, population
from fedmix.baselines import least_squares

SAVED = Path(__file__).parents[1] / "docs" / "results" / "tables.jsonl"
GROUP_SEEDS = 10
EARLIER, LATER = 300, 360  # clients of a mixed model, and of its refit

Row = dict[str, Any]


def scenario(name: str, medium_rows: int | None) -> Row:
    truth = population(name, 0)
    sample = truth.draw(batch_sizes(name, medium_rows=medium_rows), 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fedmix.FedmixWarning)
        model = fedmix.fit(sample.x, sample.y, sample.clients, progress=False)
    return {
        "over oracle": NewClients.of(truth, 0).ratio(model),
        "candidates": len(model.shares),
        "exchanges": len(model.trace),
        "warned": any(note.category is fedmix.FedmixWarning for note in caught),
    }


def shape(case: shapes.Shape) -> Row:
    mean = shapes.mean_trial(case)
    return {
        "fedmix": mean.mse,
        "pooled": mean.pooled,
        "intercept": mean.intercept,
        "90% covers": mean.cover,
        "exchanges": mean.exchanges,
        "holds": mean.holds,
    }


def table(name: str) -> Row:
    rows, saved = TABLES[name](), pd.read_json(SAVED, lines=True)
    mean = pd.DataFrame(tables.ours(*split(rows, seed)) for seed in range(tables.SPLITS)).mean()
    return {
        "over pooled": mean["mse"] / mean["pooled"],
        "over all slopes": mean["mse"] / saved.loc[saved["table"] == name, "all_slopes"].mean(),
        "90% covers": mean["coverage"],
        "groups": mean["groups"],
        "exchanges": mean["exchanges"],
    }


def small_groups() -> Row:
    found = [
        len(fedmix.fit(*shapes.small_groups(seed).training, progress=False).shares)
        for seed in range(GROUP_SEEDS)
    ]
    return {"result": f"three candidates in {found.count(3)} of {GROUP_SEEDS} seeds: {found}"}


def giant() -> Row:
    training, _, new = shapes.giant(0)
    ours = fedmix.fit(*training, progress=False)(new.x).mean()
    pooled = least_squares(training.x, training.y).predict(new.x).mean()
    return {
        "result": f"newcomers average {new.y.mean():.2f}; fedmix {ours:.2f}, pooled {pooled:.2f}"
    }


def refit() -> Row:
    rows = shapes.Shape(clients=LATER, slopes=1).data(0).training
    earlier = fedmix.fit(*(values[rows.clients < EARLIER] for values in rows), progress=False)
    warm, cold = (
        len(fedmix.fit(*rows, start=start, progress=False).trace) for start in (earlier, None)
    )
    return {"result": f"{warm} exchanges, against {cold} from nothing"}


DRAWN = {f"{seed}: {shapes.draw(seed)}": shapes.draw(seed) for seed in shapes.USUAL_DRAWS}
PARTS: dict[str, dict[str, Callable[[], Row]]] = {
    "scenarios": {name: partial(scenario, name, None) for name in SCENARIOS}
    | {"many-32": partial(scenario, "many", 32)},
    "shapes": {name: partial(shape, case) for name, case in (shapes.SHAPES | DRAWN).items()},
    "tables": {name: partial(table, name) for name in TABLES},
    "small": {"groups": small_groups, "giant": giant, "start": refit},
}


def measure(job: tuple[str, str]) -> Row:
    part, case = job
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            row = PARTS[part][case]()
    except Exception as error:  # a fit that stops is a result too, and must not end the others
        row = {"stopped": " ".join(f"{type(error).__name__}: {error}".split())}
    return {"case": case, **row, "seconds": time.process_time() - started}


def section(part: str, rows: list[Row]) -> str:
    results = pd.DataFrame(rows, columns=list(dict.fromkeys(chain(max(rows, key=len), *rows))))
    cells = results.map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) else cell, "ignore")
    text = f"## {part}\n\n{markdown(cells.astype(object).fillna(''))}\n"
    if "exchanges" in results:
        text += f"\nMedian of exchanges: {np.nanmedian(results['exchanges']):.1f}\n"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--cases", nargs="+", help="only these; a drawn shape goes by its seed")
    parser.add_argument("--workers", type=int, default=2, help="each uses one core")
    arguments = parser.parse_args()
    cases = {
        part: [c for c in PARTS[part] if not arguments.cases or c.split(":")[0] in arguments.cases]
        for part in arguments.parts
    }
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers' NumPy as well as their torch
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        rows = pool.imap(measure, [(part, case) for part in cases for case in cases[part]])
        for part in filter(cases.get, cases):
            print(section(part, [next(rows) for _ in cases[part]]), flush=True)


if __name__ == "__main__":
    main()
