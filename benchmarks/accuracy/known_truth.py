"""Attributes, row weights and standard errors, on simulated clients whose true model is known."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm
from statsmodels.regression.mixed_linear_model import MixedLM

import fedmix
from benchmarks.markdown import markdown

WEIGHTS = np.array([2, -1, 0.5])
COLUMNS = [f"x{column}" for column in range(len(WEIGHTS))]
NEW_CLIENTS, REVEALED, SCORED = 4000, 2, 4
ODDS_SLOPE = 3.0  # of the log odds of a group, for each standard deviation of the attribute
PRECISIONS = (1, 4, 60)
UNWEIGHTED_NOISE = 3.0  # of a row of weight 1, beside intercepts that vary by 1
SLOPE_SPREAD = 0.5
CLEAR_GROUPS = np.array([[3, 0, 1], [-3, 3, 1], [0, -3, -2]])
DRAWS_A_SEED = 20  # of clear groups, as a cover needs many
REACH = norm.ppf(0.975)  # of a 95% interval, in standard errors

Row = dict[str, Any]


def panel(rng: np.random.Generator, clients: int, rows: int) -> pd.DataFrame:
    """Standard normal columns. Its `y` is standard normal noise, to add a signal to."""
    table = pd.DataFrame(rng.normal(size=(clients * rows, len(COLUMNS) + 1)), None, [*COLUMNS, "y"])
    return table.assign(client=np.arange(clients).repeat(rows))


def fit(table: pd.DataFrame, **options: Any) -> fedmix.Model:
    return fedmix.fit(table, "y", "client", progress=False, **options)


def opposite_groups(rng: np.random.Generator, clients: int, rows: int) -> pd.DataFrame:
    """Two groups, whose odds follow `age`. `idle` is constant within a client too."""
    table = panel(rng, clients, rows)
    age, idle = rng.normal(size=(2, clients))
    signs = np.where(rng.random(clients) < expit(ODDS_SLOPE * age), 1, -1)
    table["y"] += signs.repeat(rows) * (table[COLUMNS] @ WEIGHTS)
    return table.assign(age=age.repeat(rows), idle=idle.repeat(rows))


def attributes(seeds: int, clients: int = 2000) -> Iterator[Row]:
    """MSEs of new clients. An idle attribute is set beside a fit that never had its column."""
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        training = opposite_groups(rng, clients, 6)
        new = opposite_groups(rng, NEW_CLIENTS, REVEALED + SCORED)
        shown = new.groupby("client").cumcount() < REVEALED
        history, scored = new[shown], new[~shown]
        errors = {}
        for names in ((), ("age",), ("idle",), ("age", "idle")):
            columns = ["client", "y", *COLUMNS, *names]
            model = fit(training[columns], attributes=list(names) or None)
            posterior = model.posterior(history[columns], "y", "client")
            guesses = model(scored[columns])[:, 0], posterior.predict(scored[columns], "client")
            errors[names] = np.array([_mse(guess, scored["y"]) for guess in guesses])
        mean_sign = 2 * expit(ODDS_SLOPE * scored["age"]) - 1
        true = _mse(mean_sign * (scored[COLUMNS] @ WEIGHTS), scored["y"])
        alone, beside = errors["idle",] / errors[()], errors["age", "idle"] / errors["age",]
        yield {
            "seed": seed,
            "no attribute": errors[()][0],
            "age": errors["age",][0],
            "true model": true,
            "over true model": errors["age",][0] / true,
            "idle's cost": alone[0],
            "beside age": beside[0],
            f"worse of those, with {REVEALED} rows": max(alone[1], beside[1]),
        }


def weights(seeds: int, clients: int = 1000, rows: int = 4) -> Iterator[Row]:
    """The MSE of the clients' intercepts, when rows are means of 1, 4 or 60 measurements."""
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        table, levels = panel(rng, clients, rows), rng.normal(size=clients)
        counts = rng.choice(PRECISIONS, len(table))
        noise = UNWEIGHTED_NOISE / np.sqrt(counts)
        residuals = levels.repeat(rows) + noise * table["y"].to_numpy()
        table["y"] = residuals + table[COLUMNS] @ WEIGHTS
        precision = noise.reshape(clients, rows) ** -2
        best = (precision * residuals.reshape(clients, rows)).sum(1) / (1 + precision.sum(1))
        with_weights, without = (
            _mse(fit(table, **given).posterior(table, "y", "client", **given).intercepts, levels)
            for given in ({"sample_weight": counts}, {})
        )
        yield {
            "seed": seed,
            "without weights": without,
            "with weights": with_weights,
            "true model": (true := _mse(best, levels)),
            "over true model": with_weights / true,
        }


def errors(seeds: int, clients: int = 500, rows: int = 8) -> Iterator[Row]:
    """Standard errors over those of statsmodels' mixed model, which is told the random effects."""
    for name, slopes in (("intercept", 0), ("intercept and slopes", len(COLUMNS))):
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            table = panel(rng, clients, rows)
            # Taking rows as independent goes most wrong on a column that varies between clients.
            table[COLUMNS[0]] += 2 * rng.normal(size=clients).repeat(rows)
            x = np.column_stack([np.ones(len(table)), table[COLUMNS]])
            effects = rng.normal(size=(clients, 1 + slopes)) * [1, *[SLOPE_SPREAD] * slopes]
            z = x[:, : 1 + slopes]
            table["y"] += x[:, 1:] @ WEIGHTS + (z * effects.repeat(rows, 0)).sum(1)
            outside = MixedLM(table["y"].to_numpy(), x, table["client"].to_numpy(), z).fit()
            ratios = fit(table, groups=1).standard_errors[0].numpy() / outside.bse_fe[1:]
            yield {"random": name, "seed": seed, **dict(zip(COLUMNS, ratios, strict=True))}


def cover(seeds: int, clients: int = 300, rows: int = 8) -> Iterator[Row]:
    """How often a 95% interval holds the true slope. Each group takes its nearest candidate."""
    for name, spread in (("none", 0), ("intercept", 1)):
        held, found = [], []
        for seed in range(seeds * DRAWS_A_SEED):
            rng = np.random.default_rng(seed)
            table = panel(rng, clients, rows)
            slopes = rng.choice(CLEAR_GROUPS, clients).repeat(rows, 0)
            levels = spread * rng.normal(size=clients).repeat(rows)
            table["y"] += levels + (table[COLUMNS].to_numpy() * slopes).sum(1)
            model = fit(table)
            misses = model.candidates.numpy() - CLEAR_GROUPS[:, None]  # (groups, L, d)
            nearest = np.linalg.norm(misses, axis=2).argmin(1)
            within = abs(misses) <= REACH * model.standard_errors.numpy()
            held.append(within[np.arange(len(nearest)), nearest])
            found.append(len(model.shares) == len(CLEAR_GROUPS))
        yield {
            "random": name,
            "fits": len(found),
            "with three groups": sum(found),
            "intervals": np.size(held),
            "cover": np.mean(held),
        }


def _mse(guess: Any, truth: Any) -> float:
    return float(np.mean((np.asarray(guess) - np.asarray(truth)) ** 2))


def main() -> None:
    cases = {case.__name__: case for case in (attributes, weights, errors, cover)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    parser.add_argument("--seeds", type=int, default=3, help=f"`cover` takes {DRAWS_A_SEED} each")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.cases:
        rows = pd.DataFrame(cases[name](arguments.seeds))
        print(f"### {name}\n\n{markdown(rows.round(3))}\n", flush=True)


if __name__ == "__main__":
    main()
