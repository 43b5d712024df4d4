"""Accuracy under differential privacy. Stop it at any time: it resumes.

python -m benchmarks.accuracy.privacy [scenarios] [tables] [clients] [wild] [nodes]

It prints the tables, and draws docs/images/privacy.png. The noise is never the same twice.
"""

import json
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

import fedmix
from benchmarks.accuracy.comparison import ours
from benchmarks.accuracy.scoring import NewClients
from benchmarks.data import cases
from benchmarks.data.real_tables import simple, split
from benchmarks.markdown import markdown
from fedmix.apps.scenarios import Population, Sample, batch_sizes, population

RESULTS, PLOT = Path("docs/results/privacy.jsonl"), Path("docs/images/privacy.png")
SEEDS, EPSILONS = range(3), (0.5, 1, 2, 4, 8)
CLIENTS, ROWS, SMALL = (500, 1000, 2000, 4000, 8000, 16_000), 8, {"d": 10, "groups": 4}
WILD = 1e12
LOADERS = cases.LOADERS | {
    "pay": simple(
        "sampleSelection::nlswork", "idcode", "ln_wage", "age grade tenure ttl_exp hours south"
    ),
    "income": simple("COUNT::rwm5yr", "id", "hhninc", "year age outwork female married kids educ"),
}
TABLES = "doctor income pay union egsingle baseball storms rodents verbagg"

Row = dict[str, Any]


def scored(truth: Population, sample: Sample, seed: int, **options: Any) -> Row:
    started = time.process_time()
    model = fedmix.fit(sample.x, sample.y, sample.clients, seed=seed, progress=False, **options)
    return {
        "seconds": time.process_time() - started,
        "ratio": NewClients.of(truth, seed).ratio(model),
        "groups": len(model.shares),
        "exchanges": len(model.trace),
    }


def scenario(name: str, epsilon: float, seed: int) -> Row:
    truth = population(name, seed)
    return scored(truth, truth.draw(batch_sizes(name), seed), seed, epsilon=epsilon)


def small(clients: int, seed: int, wild: bool = False, **options: Any) -> Row:
    truth = population("separated", seed, **SMALL)
    sample = truth.draw(torch.full((clients + wild,), ROWS), seed)
    if wild:
        sample.x[-ROWS:], sample.y[-ROWS:] = WILD, WILD
    return scored(truth, sample, seed, **options)


def table(name: str, seed: int) -> Row:
    """The part that each budget keeps of the open fit's gain over the pooled model."""
    whole, family = LOADERS[name](), cases.FAMILIES.get(name, "gaussian")
    parts = split(whole, seed)

    def loss(**options: Any) -> float:
        return ours(family, parts, **options)["loss"]

    pooled, opened = loss(groups=1, deviation=False), loss()
    kept = dict.fromkeys(map(str, EPSILONS), 0.0)
    for epsilon in EPSILONS:
        with suppress(fedmix.FedmixError):  # a fit that stops for want of budget keeps nothing
            kept[str(epsilon)] = (pooled - loss(epsilon=epsilon)) / (pooled - opened)
    return {"clients": whole["client"].nunique(), "pooled": pooled, "open": opened, **kept}


def jobs() -> Iterator[tuple[str, Callable[..., Row], Row]]:
    """Each one's part, function and arguments."""
    for seed in SEEDS:
        for name, epsilon in product(("separated", "covariances"), (1, 2)):
            yield "scenarios", scenario, {"name": name, "epsilon": epsilon, "seed": seed}
        for name in TABLES.split():
            yield "tables", table, {"name": name, "seed": seed}
        for clients, epsilon in product(CLIENTS, EPSILONS):
            yield "clients", small, {"clients": clients, "epsilon": epsilon, "seed": seed}
        yield "wild", partial(small, 8000, wild=True), {"epsilon": 2, "seed": seed}
        for nodes, secure in (1, False), (10, False), (10, True), (200, False), (200, True):
            if nodes < 200 or not seed:  # masks among 200 nodes take a quarter of an hour
                options = {"nodes": nodes, "secure": secure, "epsilon": 2, "seed": seed}
                yield "nodes", partial(small, 8000), options


def report(results: pd.DataFrame) -> str:
    def part(name: str) -> pd.DataFrame:
        return results[results["part"] == name]

    def summary(name: str, *keys: str) -> pd.DataFrame:
        columns = {"fits": ("ratio", "size"), "ratio": ("ratio", "mean"), "worst": ("ratio", "max")}
        columns |= {one: (one, "mean") for one in ("groups", "exchanges", "seconds")}
        return part(name).groupby([*keys]).agg(**columns).round(3).reset_index()

    kept = part("tables").groupby("name", sort=False)
    kept = kept[["clients", "pooled", "open", *map(str, EPSILONS)]].mean()
    ratios = part("clients").pivot_table("ratio", "epsilon", "clients")
    draw(ratios, kept)
    tables = summary("scenarios", "name", "epsilon"), summary("wild", "epsilon")
    tables += summary("nodes", "nodes", "secure"), kept.round(3).reset_index()
    return "\n\n".join(map(markdown, tables))


def draw(ratios: pd.DataFrame, kept: pd.DataFrame) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for clients, own in ratios.items():
        left.plot(own, marker="o", label=f"{clients:,.0f} clients")
    left.set(title="Four groups in 10 columns", ylabel="Error over the oracle's", yscale="log")
    left.set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
    for name, own in kept.sort_values("clients", ascending=False).iterrows():
        percents = 100 * own[[*map(str, EPSILONS)]]
        right.plot(EPSILONS, percents, marker="o", label=f"{name}, {own['clients']:,.0f} clients")
    right.set(title="Real tables", ylabel="Gain over the pooled model that is kept, %")
    right.set_ylim(-5, 110)
    for axes in left, right:
        axes.set(xscale="log", xlabel="ε")
        axes.set_xticks(EPSILONS, [*map(str, EPSILONS)])
        axes.minorticks_off()
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(PLOT, dpi=110)


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.getLogger("flwr").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", fedmix.FedmixWarning)
    RESULTS.touch()
    saved = [*map(json.loads, RESULTS.read_text().splitlines())]
    for part, measure, arguments in jobs():
        key = {"part": part, **arguments}
        if part in (sys.argv[1:] or [part]) and not any(key.items() <= r.items() for r in saved):
            with RESULTS.open("a") as file:
                file.write(json.dumps(key | measure(**arguments)) + "\n")
    print(report(pd.read_json(RESULTS, lines=True)))
