"""What each rule of the default fit buys: the fit with that rule switched off, over the fit itself.

It resumes: results gather in output/ablation.jsonl.
"""

import argparse
import json
import logging
import multiprocessing
import os
import time
import warnings
from math import inf
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.data.probes import PROBES, Probe
from benchmarks.markdown import markdown
from fedmix import Model
from fedmix.core.policy import CHOICE, EM, MOVES, PRIORS, ROBUST, TUNING
from fedmix.recipes.auto import models
from fedmix.recipes.auto.policy import MODELS, SEARCH

ALL_RULES = "all rules"
EXACT = 1e-4  # of a newcomer's loss: a personal loss below it counts as none
NOTABLE = 1.005  # the ratio of errors from which the worst case is named
NEVER = 10**9
NUMBERS, LABELS = ("scenarios", "shapes", "numbers"), ("labels",)
DIGITS = *LABELS, "digits"
GROUPS = "mixed", "drawn groups", "numbers"


class Rule(NamedTuple):
    policy: Any  # or the module of a rule that has no number
    off: dict[str, Any]
    acts_on: tuple[str, ...] = NUMBERS + LABELS


RULES = {
    ALL_RULES: Rule(EM, {}, tuple(PROBES)),
    "momentum": Rule(EM, {"momentum": 0.0}),
    "slowing after a step is undone": Rule(EM, {"undone": inf}),
    "slower covariances": Rule(EM, {"slowest_covariance": 1.0}, ("baseball",)),
    "secant rates": Rule(EM, {"first_rate": 1.0, "least_rate": 1.0}, DIGITS),
    "tolerance by rows": Rule(EM, {"rows_per_tolerance": 1e-9}, DIGITS),
    "curvatures where rows are scarce": Rule(EM, {"scarce_rows": 0}, ("shapes",)),
    "allowance for silent nodes": Rule(EM, {"jitter": 0.0}, ("faults",)),
    "ridge on one group": Rule(PRIORS, {"unshrunk": NEVER}),
    "free intercepts": Rule(PRIORS, {"free_intercept": 1.0}),
    "softer ridge on groups": Rule(PRIORS, {"softened": 1.0}, DIGITS),
    "prior of uncorrelated effects": Rule(PRIORS, {"uncorrelated_clients": 0.01}),
    "its yielding to many clients": Rule(PRIORS, {"telling_clients": inf}, ("aligned", "numbers")),
    "prior of a common covariance": Rule(PRIORS, {"typical_clients": 0.0}, GROUPS),
    "modest slopes": Rule(PRIORS, {"modest_slopes": 1.0}),
    "least squares for newcomers": Rule(PRIORS, {"line_beyond_chance": inf}, NUMBERS),
    "splits": Rule(MOVES, {"split_margin": inf}, ("scenarios", "close")),
    "wild batches": Rule(ROBUST, {"batch_slack": inf}, ("wild",)),
    "wild rows in a history": Rule(ROBUST, {"cauchy_rows": 0.0}, ("scenarios", "shapes")),
    "least squares swayed": Rule(ROBUST, {"swayed": inf}, ("wild",)),
    "ladders of outliers": Rule(ROBUST, {"rung": inf}, ("scenarios",)),
    "crowds of outliers": Rule(ROBUST, {"crowd": NEVER}, ("scenarios",)),
    "shadowed outliers": Rule(ROBUST, {"dwarfed": inf}, ("scenarios",)),
    "least worthwhile lead": Rule(CHOICE, {"worthwhile": 0.0}, ("shapes", "awkward")),
    "decisive lead": Rule(CHOICE, {"decisive": inf}, ("shapes", "awkward", "panels")),
    "weights on dominant clients": Rule(CHOICE, {"dominant": 1e6}, ("shapes", "numbers", "wild")),
    "resting lost models": Rule(CHOICE, {"lost": inf}),
    "six folds": Rule(CHOICE, {"few_for_folds": 0}, ("awkward", "numbers")),
    "fewer turns for many clients": Rule(CHOICE, {"many_for_turns": NEVER}, GROUPS),
    "least rush": Rule(SEARCH, {"least_rush": 0}),
    "starving": Rule(SEARCH, {"feeding_rows": 0.0}),
    "early bar": Rule(SEARCH, {"early_bar": 1.0}, ("scenarios", "faint")),
    "sweeps": Rule(
        SEARCH, {"groups_per_sweeper": NEVER, "least_sweepers": 0}, ("scenarios", "heavy")
    ),
    "pausing a rough list": Rule(
        SEARCH, {"rough_steps": NEVER, "most_rough_steps": NEVER, "least_rough_steps": NEVER}
    ),
    "pausing early without groups": Rule(SEARCH, {"least_rough_steps": NEVER}),
    "a list that leads": Rule(SEARCH, {"matters": inf}, ("scenarios",)),
    "early slopes": Rule(MODELS, {"few_clients": 0}),
    "late folds": Rule(MODELS, {"forgetful": NEVER}, ("numbers",)),
    "a second round": Rule(MODELS, {"second_round": 0}, GROUPS),
    "a last round for groups": Rule(MODELS, {"last_round": 0}, ("mixed", "numbers", "labels")),
    "longer lists wait": Rule(MODELS, {"few_groups": NEVER}, GROUPS),
    "young groups go on": Rule(MODELS, {"climbing": inf}, GROUPS),
    "a clear size need not wait": Rule(MODELS, {"clear_jump": inf}, GROUPS),
    "groups start with one group's noise": Rule(
        models, {"_with_noise_of": lambda _, own: own}, GROUPS
    ),
    "distinct groups": Rule(MODELS, {"apart": inf}, ("scenarios",)),
    "natural size": Rule(MODELS, {"flat_cost": inf}, ("mixed",)),
    "narrowing": Rule(MODELS, {"trusts": (1.0,)}, ("fanned", "numbers")),
    "tuning a head's prior": Rule(TUNING, {"reach": 0.0}, ("heads",)),
    "a category's own variance": Rule(PRIORS, {"many_levels": NEVER}, ("products",)),
}


def loss(model: Model, predictions: np.ndarray, y: np.ndarray) -> float:
    """The squared error; for classes, that of their probabilities."""
    truth = y[:, None] == np.array(model.classes) if model.classes else y
    return float(np.mean((predictions.reshape(truth.shape) - truth) ** 2))


def figures(probe: Probe) -> dict[str, float]:
    started, model = time.process_time(), probe.fit()
    seconds, (x, y, clients) = time.process_time() - started, probe.scored
    own, new = (
        loss(model, predictions.numpy(), np.asarray(y))
        for predictions in (model.posterior(*probe.history).predict(x, clients), model(x))
    )
    return {
        "error": own + EXACT * new + 1e-12,
        "newcomers": new + 1e-12,
        "groups": len(model.shares),
        "exchanges": len(model.trace),
        "seconds": seconds,
    }


def measure(job: tuple[str, str, str]) -> dict[str, Any]:
    name, part, case = job
    logging.disable()
    with (
        patch.dict(vars(RULES[name].policy), RULES[name].off),
        warnings.catch_warnings(action="ignore"),
    ):
        return {"rule": name, "case": case, **figures(PROBES[part][case]())}


def summary(results: pd.DataFrame) -> pd.DataFrame:
    by_rule, rows = results.set_index(["rule", "case"]), []
    for name in (name for name in list(RULES)[1:] if name in by_rule.index):
        off = by_rule.loc[name]
        on = by_rule.loc[ALL_RULES].loc[off.index]
        ratios = off / on
        worst = ratios[["error", "newcomers"]].max(axis=1)
        where = f" ({worst.idxmax()})" if worst.max() >= NOTABLE else ""
        rows.append(
            {
                "without": name,
                "error": f"{np.exp(np.log(ratios['error']).mean()):.3f}",
                "worst": f"{worst.max():.3g}{where}",
                "groups": f"{(off - on)['groups'].sum():+.0f}",
                "exchanges": f"{(off - on)['exchanges'].sum():+.0f}",
                "time": f"{off['seconds'].sum() / on['seconds'].sum():.2f}",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("output/ablation.jsonl"))
    parser.add_argument("--rules", nargs="+", choices=list(RULES), default=list(RULES))
    parser.add_argument("--workers", type=int, default=2, help="each uses one core")
    arguments = parser.parse_args()
    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    arguments.results.touch()
    saved = map(json.loads, arguments.results.read_text().splitlines())
    done = {(row["rule"], row["case"]) for row in saved}
    jobs = [
        (name, part, case)
        for name in dict.fromkeys([ALL_RULES, *arguments.rules])
        for part in RULES[name].acts_on
        for case in PROBES[part]
        if (name, case) not in done
    ]
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers' NumPy as well as their torch
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        for row in pool.imap_unordered(measure, jobs):
            with arguments.results.open("a") as file:
                print(json.dumps(row), file=file)
    print(markdown(summary(pd.read_json(arguments.results, lines=True))))


if __name__ == "__main__":
    main()
