"""New clients' later rows: fedmix with `time`, beside the last value and LightGBM on lags.

The real panels need `pip install '.[peers]'`.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import fedmix
from benchmarks.data import drifts
from benchmarks.data.real_tables import TABLES
from benchmarks.markdown import markdown

SPLITS, AHEAD = 3, 3
TIMES = {
    **dict.fromkeys(["egsingle", "gapminder", "jobless", "traffic", "savings", "firms"], "year"),
    **{"districts": "year", "storms": "age_hours", "wages": "exper", "sleep": "Days"},
    **{"boys": "age", "spruce": "Time", "infants": "age"},
}
Row = dict[str, Any]


def split(table: pd.DataFrame, column: str, seed: int) -> tuple[pd.DataFrame, ...]:
    """A quarter of the clients reveal their earlier half, and are scored on the next rows."""
    table = table.sort_values(["client", column], kind="stable")
    names = np.random.default_rng(seed).permutation(table["client"].unique())
    new, by_client = table["client"].isin(names[: len(names) // 4]), table.groupby("client")["y"]
    ahead = by_client.cumcount() - by_client.transform("size") // 2
    return table[~new], table[new & (ahead < 0)], table[new & ahead.between(0, AHEAD - 1)]


def ours(parts: tuple[pd.DataFrame, ...], family: str = "gaussian", **options: Any) -> pd.Series:
    (training, history, later), started = parts, time.process_time()
    model = fedmix.fit(training, "y", "client", family=family, progress=False, **options)
    figures = {"seconds": time.process_time() - started, "exchanges": len(model.trace)}
    posterior = model.posterior(history, "y", "client")
    means = posterior.predict(later, "client").numpy().reshape(len(later), -1)[:, -1]
    if family != "classes":
        ends = (end.numpy() for end in posterior.interval(later, "client"))
        figures["cover"] = later["y"].between(*ends).mean()
    return pd.Series(figures | {"loss": drifts.loss(family, later["y"].to_numpy(), means)})


def _costs(timed: pd.Series, plain: pd.Series) -> Row:
    return {
        "90% covers": f"{timed['cover']:.0%}" if "cover" in timed else "",
        "more exchanges": round(timed["exchanges"] - plain["exchanges"], 1),
        "time": round(timed["seconds"] / plain["seconds"], 1),
    }


def panels() -> Iterator[Row]:
    from benchmarks.peers.lags import forecasts

    for name, column in TIMES.items():
        table = TABLES[name]()
        splits = [split(table, column, seed) for seed in range(SPLITS)]
        plain, timed, curved = (
            sum(ours(parts, **options) for parts in splits) / SPLITS
            for options in ({}, {"time": column}, {"time": column, "curves": True})
        )
        last = trees = 0.0
        for training, history, later in splits:
            carried = later["client"].map(history.groupby("client")["y"].last())
            last += np.mean((later["y"] - carried) ** 2) / SPLITS
            trees += (
                np.mean((later["y"] - forecasts(training, history, later, column)) ** 2) / SPLITS
            )
        losses = {"no `time`": plain, "`time`": timed, "and `curves`": curved}
        ratios = {"LightGBM": trees} | {key: one["loss"] for key, one in losses.items()}
        ratios = {key: round(loss / last, 2) for key, loss in ratios.items()}
        yield {"panel": name, "last value": f"{last:.4g}", **ratios, **_costs(timed, plain)}


def simulated() -> Iterator[Row]:
    for family in "gaussian", "classes", "count":
        for drift in drifts.DRIFT, 0:
            new = drifts.panel(family, 2000, 1000, drift)
            history, later = new[new["visit"] < drifts.SHOWN], new[new["visit"] >= drifts.SHOWN]
            splits = [(drifts.panel(family, 300, s, drift), history, later) for s in range(SPLITS)]
            plain, timed = (
                sum(ours(parts, family, **options) for parts in splits) / SPLITS
                for options in ({}, {"time": "visit"})
            )
            best = drift and drifts.loss(
                family, later["y"].to_numpy(), drifts.true_means(family, new)
            )
            yield {
                "target": family,
                "drifts": "yes" if drift else "no",
                "over the true model": f"{timed['loss'] / best:.3f}" if drift else "",
                "over no `time`": round(timed["loss"] / plain["loss"], 3),
                **_costs(timed, plain),
            }


def main() -> None:
    cases = {case.__name__: case for case in (panels, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().cases:
        print(f"### {name}\n\n{markdown(pd.DataFrame(cases[name]()))}\n", flush=True)


if __name__ == "__main__":
    main()
