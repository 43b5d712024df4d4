"""Speed and memory, as ratios within one run. Leave the machine otherwise idle.

The rows `flexmix`, `lme4` and `glmer` need R, with Debian's r-cran-flexmix and r-cran-lme4.
The row `tables` needs `pip install '.[peers]'`.
"""

import argparse
import multiprocessing
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import torch

import fedmix
from benchmarks import memory
from benchmarks.accuracy.scoring import NewClients
from benchmarks.data import cases, probes
from benchmarks.data.discrete_tables import CLASSES
from benchmarks.data.real_tables import TABLES
from benchmarks.data.tasks import Task
from benchmarks.markdown import markdown
from fedmix.apps.scenarios import Sample, batch_sizes, population

FLEXMIX = """
library(flexmix); set.seed(1)
formula <- as.formula(paste("y ~ 0 +", paste(features, collapse = "+"), "| client"))
timing <- system.time(flexmix(formula, data, k = 16, control = list(minprior = 0)))
"""
LME4 = """
library(lme4); data[features] <- scale(data[features]); terms <- paste(features, collapse = "+")
timing <- system.time(lmer(as.formula(paste("y ~", terms, "+ (", terms, "| client)")), data))
"""
GLMER = """
library(lme4); data[features] <- scale(data[features]); terms <- paste(features, collapse = "+")
formula <- as.formula(paste("y ~", terms, "+ (", terms, "| client)"))
timing <- system.time(glmer(formula, data, binomial))
"""
ORDINARY = "egsingle", "rodents", "baseball", "verbagg", "trains", "catsup", "homers"
GLMER_LIMIT = 600  # seconds
R_START = 15  # seconds allowed beyond a limit, for R to start and read the table


def seconds(
    work: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The median, by default of the wall time."""
    times = []
    for _ in range(repeats):
        started = clock()
        work()
        times.append(clock() - started)
    return statistics.median(times)


def r_seconds(script: str, table: pd.DataFrame, timeout: float | None = None) -> float:
    """The time of the fit alone, without R's start or the reading of the table."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "data.csv", index=False)
        start = 'data <- read.csv("data.csv"); features <- setdiff(names(data), c("client", "y"))'
        Path(folder, "fit.R").write_text(f'{start}\n{script}\ncat(timing[["elapsed"]])')
        done = subprocess.run(
            ["Rscript", "fit.R"], cwd=folder, capture_output=True, check=True, timeout=timeout
        )
    return float(done.stdout.split()[-1])


def separated(d: int = 100, **sizes: int) -> Sample:
    return population("separated", 0, d=d).draw(batch_sizes("separated", **sizes), 0)


def fit(sample: Sample) -> fedmix.Model:
    return fedmix.fit(sample.x, sample.y, sample.clients, progress=False)


def passes() -> str:
    sample, vectors = separated(), torch.randn(100, 16)
    one = seconds(lambda: sum((rows @ vectors).T @ rows for rows in sample.x.split(4096)), 21)
    ours = seconds(lambda: fit(sample))
    return f"{ours / one:.0f} bare passes ({ours:.1f} s, and {one:.3f} s a pass)"


def in_turn(works: dict[str, Callable[[], object]], repeats: int = 3) -> dict[str, float]:
    """Median CPU seconds. The works alternate, so that a slow spell of the machine hits all."""
    rounds = [
        {name: seconds(work, 1, time.process_time) for name, work in works.items()}
        for _ in range(repeats)
    ]
    return {name: statistics.median(own[name] for own in rounds) for name in works}


def tables() -> str:
    """Each peer has one setting, and stops early on the clients that it is scored on."""
    from benchmarks.peers.outside import stopped_early

    torch.set_num_threads(1)
    lines = []
    for name in ORDINARY:
        task = Task.of(cases.FAMILIES.get(name, "gaussian"), cases.parts_of(name, 0))
        peers = stopped_early(task)
        lines.append({"table": name, **in_turn({"fedmix": probes.table(name).fit, **peers})})
    table = pd.DataFrame(lines)
    means = (
        f"{statistics.geometric_mean(table['fedmix'] / table[peer]):.2f} of {peer}'s"
        for peer in peers
    )
    return f"CPU seconds, {' and '.join(means)}\n{markdown(table.round(2))}"


def sums() -> str:
    sample = separated()
    on_ten = partial(fedmix.fit, sample.x, sample.y, sample.clients, nodes=10)
    open_, guarded = in_turn({"open": on_ten, "sums": partial(on_ten, min_batches=100)}).values()
    return f"{guarded / open_:.2f} times the CPU time ({guarded:.0f} s against {open_:.0f} s)"


def flexmix() -> str:
    sample = separated(small=25_600, medium_rows=32)
    table = pd.DataFrame(sample.x.numpy()).add_prefix("x").assign(y=sample.y, client=sample.clients)
    ours, theirs = seconds(lambda: fit(sample)), r_seconds(FLEXMIX, table)
    return f"{theirs / ours:.0f} times faster ({ours:.2f} s against {theirs:.0f} s)"


def lme4() -> str:
    table = TABLES["baseball"]()
    ours = seconds(lambda: fedmix.fit(table, "y", "client", progress=False))
    theirs = r_seconds(LME4, table)
    return f"{theirs / ours:.0f} times faster ({ours:.1f} s against {theirs:.0f} s)"


def glmer() -> str:
    table = CLASSES["verbagg"]()
    ours = seconds(lambda: fedmix.fit(table, "y", "client", family="classes", progress=False))
    numbers = pd.get_dummies(table.set_index("client"), drop_first=True, dtype=int)
    numbers = numbers.rename(columns={"y_Y": "y"}).reset_index()
    try:
        theirs, over = r_seconds(GLMER, numbers, GLMER_LIMIT + R_START), ""
    except subprocess.TimeoutExpired:
        theirs, over = GLMER_LIMIT, "over "
    return f"{over}{theirs / ours:.0f} times faster ({ours:.1f} s against {over}{theirs:.0f} s)"


def _footprint(d: int, small: int, medium: int) -> tuple[float, float, float, float]:
    """Seconds, the data's bytes, the process's peak bytes, and the error over the oracle's."""
    sample, models = separated(d, small=small, medium=medium), []
    elapsed = seconds(lambda: models.append(fit(sample)), 1)
    peak = memory.peak()
    data = sum(tensor.nbytes for tensor in (sample.x, sample.y, sample.clients))
    return elapsed, data, peak, NewClients.of(population("separated", 0, d=d), 0).ratio(models[0])


def _in_new_process(*arguments: int) -> tuple[float, float, float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_footprint, arguments)


def clients() -> str:
    base, *_ = _in_new_process(100, 204_800, 256)
    elapsed, data, peak, ratio = _in_new_process(100, 2_048_000, 2560)
    return (
        f"{elapsed / base:.1f} times the time ({elapsed:.0f} s); peak memory {peak / data:.2f} "
        f"times the data's {data / 1e9:.2f} GB; error {ratio:.3f} times the oracle's"
    )


def columns() -> str:
    elapsed, data, peak, ratio = _in_new_process(1000, 204_800, 256)
    return (
        f"{(peak - data) / 1e9:.1f} GB beyond the data's {data / 1e9:.2f} GB, in {elapsed:.0f} s; "
        f"error {ratio:.3f} times the oracle's"
    )


def personalise() -> str:
    model, count = fit(separated(small=25_600)), 100_000
    new = population("separated", 0).draw(torch.full((count,), 8), 1)
    batches = list(zip(new.x.split(8), new.y.split(8), strict=True))
    together = seconds(lambda: model.posterior(new.x, new.y, new.clients).weights)
    loop = seconds(lambda: all(model.personalise(x, y) is not None for x, y in batches), 1)
    return f"{loop / together:.0f} times faster than a loop ({together:.2f} s against {loop:.0f} s)"


if __name__ == "__main__":
    rows = {
        row.__name__: row
        for row in (passes, sums, flexmix, lme4, glmer, clients, columns, personalise, tables)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(rows), default=list(rows))
    warnings.simplefilter("ignore", fedmix.FedmixWarning)
    for name in parser.parse_args().rows:
        print(f"{name}: {rows[name]()}", flush=True)
