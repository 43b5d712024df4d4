"""LightGBM on a client's latest values. It sees all training rows in one place."""

from itertools import product

import lightgbm
import numpy as np
import pandas as pd

LAGS, AHEAD, LEAVES, ROUNDS, PATIENCE = 3, 3, (4, 31), 1000, 30
OPTIONS = {"learning_rate": 0.05, "min_data_in_leaf": 5, "num_threads": 1, "verbose": -1}


def _examples(table: pd.DataFrame, time: str) -> pd.DataFrame:
    """Each row once for each horizon, with what was known of its client so many rows before."""
    table = table.sort_values(["client", time], kind="stable")
    x = pd.get_dummies(table.drop(columns=["client", "y"])).astype(float)
    y, parts = table["y"].groupby(table["client"]), []
    means = (y.cumsum() / (y.cumcount() + 1)).groupby(table["client"])
    for ahead in range(1, AHEAD + 1):
        last = y.shift(ahead)
        lags = {f"lag {n}": y.shift(ahead + n) - last for n in range(1, LAGS + 1)}
        changes = (x - x.groupby(table["client"]).shift(ahead)).add_prefix("change of ")
        known = x.join(changes).assign(last=last, mean=means.shift(ahead) - last, **lags)
        parts.append(known.assign(ahead=ahead, y=table["y"], client=table["client"]))
    return pd.concat(parts).dropna(subset="last")


def forecasts(
    training: pd.DataFrame, history: pd.DataFrame, later: pd.DataFrame, time: str
) -> np.ndarray:
    """Validation clients choose the leaves, the rounds, and whether to learn the change."""
    rows = _examples(pd.concat([training, history, later]), time)
    old = rows[rows.index.isin(training.index)]
    steps = later.groupby("client").cumcount() + 1
    new = rows.set_index("ahead", drop=False, append=True).loc[[*steps.items()]]
    held, columns = pd.factorize(old["client"])[0] % 4 == 0, rows.columns.drop(["y", "client"])

    def data(part: pd.DataFrame, carried: int) -> lightgbm.Dataset:
        return lightgbm.Dataset(part[columns].to_numpy(), part["y"] - carried * part["last"])

    def tried(leaves: int, carried: int) -> tuple[float, int, int, int]:
        booster = lightgbm.train(
            OPTIONS | {"num_leaves": leaves},
            data(old[~held], carried),
            ROUNDS,
            valid_sets=[data(old[held], carried)],
            callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        )
        return booster.best_score["valid_0"]["l2"], booster.best_iteration, leaves, carried

    _, rounds, leaves, carried = min(tried(*one) for one in product(LEAVES, (0, 1)))
    booster = lightgbm.train(OPTIONS | {"num_leaves": leaves}, data(old, carried), rounds)
    return booster.predict(new[columns].to_numpy()) + carried * new["last"].to_numpy()
