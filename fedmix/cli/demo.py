"""`fedmix demo`: the whole job on a real table."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fedmix.baselines import least_squares
from fedmix.errors import FedmixWarning
from fedmix.files.file import TableFile
from fedmix.fitting import fit
from fedmix.schema.arrays import deal
from fedmix.schema.given import as_arguments

NODES, REVEALED = 3, 8
CREDIT = "Portal Project Teaching Database (Ernest, Brown, Valone and White; CC0)"


def run_demo(method: Any, seed: int) -> str:
    table = TableFile(_rodents()).parse("client", "y")
    new_rows, *old_rows = deal(table.clients, 4)
    training, new = (
        table.take(np.concatenate(old_rows)),
        table.take(np.random.default_rng(seed).permutation(new_rows)),
    )
    model = fit(*as_arguments(training), method=method, seed=seed, nodes=NODES)

    by_client = new.features.groupby(new.clients)
    shown = (
        by_client.cumcount() < (by_client.transform("size") // 2).clip(upper=REVEALED)
    ).to_numpy(copy=True)
    x = model.encode(new.features)
    personal = model.posterior(x[shown], new.y[shown], new.clients[shown]).predict(x, new.clients)
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):  # `fit` counts the gaps
        pooled = least_squares(model.encode(training.features).numpy(), training.y)
    guesses = personal.numpy(), pooled.predict(x.numpy())
    errors = [np.mean((guess - new.y)[~shown] ** 2) for guess in guesses]
    return (
        f"The weight of rodents in grams (y), from the {CREDIT}.\n"
        f"A client is one species on one plot. "
        f"Fitted on {len(set(training.clients))} clients on {NODES} nodes.\n\n"
        f"{model}\n\n"
        f"Mean squared error on {by_client.ngroups} new clients, "
        f"which reveal up to {REVEALED} rows each:\n"
        f"  fedmix  {errors[0]:.1f}\n"
        f"  pooled  {errors[1]:.1f}"
    )


def _rodents() -> Path:
    """A wheel carries the table beside this file. A checkout has it in examples/."""
    packaged = Path(__file__).with_name("rodents.csv")
    return packaged if packaged.exists() else Path(__file__).parents[2] / "examples" / "rodents.csv"
