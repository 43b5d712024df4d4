"""fedmix beside linear peers on tables of classes and counts, and its curves beside boosted trees.

It resumes: results gather in output/comparison.jsonl, a row for each table, method and seed.
The methods glmm, gpboost and lightgbm need `pip install '.[peers]'`. To refresh fedmix's stored
rows alone, pass `--results docs/results/comparison.jsonl --methods fedmix curves --again`.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy.comparison_tables import LINEAR_PEERS, OURS, TREES, sections
from benchmarks.data.cases import CASES, FAMILIES, SETS, parts_of
from benchmarks.data.tasks import Task, tuned
from benchmarks.peers import linear as linear_peers
from fedmix import FedmixError, FedmixWarning, fit
from fedmix.model import contents_of

GROUPS, RIDGES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32), (0.03, 0.3, 3, 30, 300)
LINEAR = {
    "pooled": (linear_peers.pooled, {"ridge": (0.01, 1, 10, 100, 1000)}),
    "simulated": (linear_peers.simulated, {"slopes": (False, True)}),
    "latent": (linear_peers.latent_classes, {"groups": GROUPS, "ridge": RIDGES}),
    "fedavg": (
        linear_peers.fine_tuned,
        {
            "intercept_ridge": (0.03, 0.1, 0.3, 1, 3, 10, 100),
            "slope_ridge": (0.1, 0.3, 1, 3, 10, 30, 100, 1e3, 1e5),
        },
    ),
    "ifca": (linear_peers.ifca, {"groups": GROUPS, "ridge": RIDGES}),
}
DISPERSIONS = (0, 0.05, 0.3, 1, 3)
CASES_OF = {
    **dict.fromkeys(LINEAR_PEERS, SETS["families"]),
    **dict.fromkeys(TREES, SETS["trees"]),
    **dict.fromkeys(OURS, CASES),
}

Row = dict[str, Any]


def ours(family: str, parts: Sequence[pd.DataFrame], **options: Any) -> Row:
    training, history, scored = parts
    scored = scored.sort_values("client", kind="stable")  # as the task has them
    if "exposure" in training:
        options["exposure"] = "exposure"
    started = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=FedmixWarning) as notes:
        model = fit(training, "y", "client", family=family, progress=False, **options)
    chosen = (one["model"] for one in contents_of(model).standings if one["chosen"])
    row = {
        "fit_seconds": time.process_time() - started,
        "model": next(chosen, None),  # a private fit names none
        "groups": len(model.shares),
        "exchanges": len(model.trace),
        "notes": [str(note.message) for note in notes],
    }
    posterior = model.posterior(history, "y", "client")
    mean = np.atleast_2d(posterior.predict(scored, "client").double().numpy().T)
    if family == "classes":
        labels = np.unique(pd.concat(parts)["y"]).astype(str)
        chances = pd.DataFrame(mean, index=[str(label) for label in model.classes])
        mean = chances.reindex(labels, fill_value=0).to_numpy()
    else:
        lower, upper = (end.numpy() for end in posterior.interval(scored, "client"))
        row |= {"coverage": scored["y"].between(lower, upper).mean(), "variance": scored["y"].var()}
    return {"loss": Task.of(family, parts).loss(mean), **row}


def measure(method: str, family: str, parts: Sequence[pd.DataFrame]) -> Row:
    if method == "fedmix":
        return ours(family, parts)
    if method == "curves":
        return ours(family, parts, curves=True)
    task = Task.of(family, parts)
    if method in LINEAR:
        predict, choices = LINEAR[method]
        dispersions = {"dispersion": DISPERSIONS} if family == "count" else {}
        return tuned(predict, task, **dispersions, **choices)
    from benchmarks.peers import outside  # only these methods need the extra

    peers = {
        "glmm": outside.glmm,
        "gpboost": outside.boosted_glmm,
        "lightgbm": outside.boosted_summaries,
    }
    return peers[method](task)


def run(case: str, seed: int, method: str) -> Row:
    parts, started = parts_of(case, seed), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        row = measure(method, FAMILIES.get(case, "gaussian"), parts)
    row |= {
        "seconds": time.process_time() - started,
        "clients": pd.concat(parts[:1] if case in SETS["shapes"] else parts)["client"].nunique(),
    }
    return {"table": case, "seed": seed, "method": method, **row}


def save(rows: Iterable[Row], path: Path) -> None:
    scratch = path.with_suffix(".partial")  # so that an interruption loses nothing
    scratch.write_text("".join(json.dumps(row) + "\n" for row in rows))
    scratch.replace(path)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("output/comparison.jsonl"))
    parser.add_argument("--tables", nargs="+", choices=[*SETS, *CASES], default=CASES)
    parser.add_argument("--methods", nargs="*", choices=list(CASES_OF), default=list(CASES_OF))
    parser.add_argument("--seeds", type=int, default=3, help="to run, and to print the means of")
    parser.add_argument("--again", action="store_true", help="first drop these, at every seed")
    arguments = parser.parse_args(argv)
    cases = dict.fromkeys(case for name in arguments.tables for case in SETS.get(name, [name]))
    wanted = [(case, one) for case in cases for one in arguments.methods if case in CASES_OF[one]]
    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    arguments.results.touch()
    rows = {
        (row["table"], row["seed"], row["method"]): row
        for row in map(json.loads, arguments.results.read_text().splitlines())
        if not (arguments.again and (row["table"], row["method"]) in wanted)
    }
    save(rows.values(), arguments.results)
    jobs = [(case, seed, method) for case, method in wanted for seed in range(arguments.seeds)]
    for job in [job for job in jobs if job not in rows]:
        try:
            rows[job] = run(*job)
        except FedmixError as error:  # it must not end the others, and is tried again next time
            print(f"{job} stopped: {error}", file=sys.stderr)
        save(rows.values(), arguments.results)
    if rows:
        print(*sections(pd.DataFrame(rows.values()), arguments.seeds), sep="\n\n")
    return int(any(job not in rows for job in jobs))


if __name__ == "__main__":
    sys.exit(main())
