"""fedmix beside statsmodels' linear mixed model, on new clients of real tables.

It resumes: results gather in output/tables.jsonl.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

import fedmix
from benchmarks.data.real_tables import TABLES, split
from benchmarks.markdown import markdown
from fedmix.baselines import least_squares

SPLITS = 3


class PointEstimates(MixedLM):
    """Skips the Hessian, which only standard errors need, and which dominates on a wide table."""

    def hessian(self, params: MixedLMParams) -> tuple[np.ndarray, bool]:
        return -np.eye(self.k_params), False


def ours(training: pd.DataFrame, history: pd.DataFrame, scored: pd.DataFrame) -> dict[str, float]:
    model, y = fedmix.fit(training, "y", "client", progress=False), scored["y"].to_numpy()
    posterior = model.posterior(history, "y", "client")
    lower, upper = (end.numpy() for end in posterior.interval(scored, "client"))
    pooled = least_squares(model.encode(training).numpy(), training["y"].to_numpy(float))
    return {
        "mse": np.mean((posterior.predict(scored, "client").numpy() - y) ** 2),
        "pooled": np.mean((pooled.predict(model.encode(scored).numpy()) - y) ** 2),
        "coverage": np.mean((lower <= y) & (y <= upper)),
        "groups": len(model.shares),
        "exchanges": len(model.trace),
    }


def mixed(training: pd.DataFrame, history: pd.DataFrame, scored: pd.DataFrame) -> dict[str, float]:
    """The better, on the scored rows, of a random intercept alone and of all slopes random too."""
    parts = training, history, scored
    x = pd.get_dummies(pd.concat(parts).drop(columns=["client", "y"]), drop_first=True).to_numpy(
        float
    )
    x = (x - x[: len(training)].mean(0)) / x[: len(training)].std(0)
    x = np.column_stack([np.ones(len(x)), x])
    known, shown, asked = np.split(x, np.cumsum([len(training), len(history)]))
    shown_rows, errors = history.groupby("client").indices, []
    for count in (1, x.shape[1]):
        start = MixedLMParams.from_components(np.zeros(x.shape[1]), np.eye(count) / count)
        model = PointEstimates(
            training["y"].to_numpy(), known, training["client"].to_numpy(), known[:, :count]
        )
        fitted = model.fit(start, method="bfgs", maxiter=60)
        predictions = asked @ fitted.fe_params
        for client, rows in scored.groupby("client").indices.items():
            own = shown_rows[client]
            z, residuals = (
                shown[own, :count],
                history["y"].to_numpy()[own] - shown[own] @ fitted.fe_params,
            )
            covariance = z @ fitted.cov_re @ z.T + fitted.scale * np.eye(len(own))
            predictions[rows] += (
                asked[rows, :count] @ fitted.cov_re @ z.T @ np.linalg.solve(covariance, residuals)
            )
        errors.append(np.mean((predictions - scored["y"].to_numpy()) ** 2))
    return {"mse": min(errors), "all_slopes": errors[1]}


def summary(results: pd.DataFrame) -> pd.DataFrame:
    means = results.groupby(["method", "table"], sort=False).mean()
    own, peer = means.loc["ours"], means.loc["mixed"].reindex(means.loc["ours"].index)
    digits = "{:.4g}".format
    columns = {
        "clients": own["clients"].astype(int),
        "pooled": own["pooled"].map(digits),
        "mixed, all slopes": peer["all_slopes"].map(digits),
        "mixed, hindsight": peer["mse"].map(digits),
        "fedmix": own["mse"].map(digits),
        "over pooled": (own["mse"] / own["pooled"]).map("{:.3f}".format),
        "over all slopes": (own["mse"] / peer["all_slopes"]).map("{:.3f}".format),
        "over hindsight": (own["mse"] / peer["mse"]).map("{:.3f}".format),
        "90% covers": own["coverage"].map("{:.1%}".format),
        "groups": own["groups"].round(1),
        "exchanges": own["exchanges"].round(1),
    }
    return pd.DataFrame(columns).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("output/tables.jsonl"))
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    arguments = parser.parse_args()
    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    arguments.results.touch()
    saved = map(json.loads, arguments.results.read_text().splitlines())
    done = {(row["table"], row["seed"], row["method"]) for row in saved}
    for name in arguments.tables:
        table = TABLES[name]()
        for seed, method in ((seed, method) for seed in range(SPLITS) for method in (ours, mixed)):
            if (name, seed, method.__name__) not in done:
                started = time.process_time()
                with warnings.catch_warnings(action="ignore"):
                    row = method(*split(table, seed))
                row |= {
                    "seconds": time.process_time() - started,
                    "clients": table["client"].nunique(),
                }
                with arguments.results.open("a") as file:
                    print(
                        json.dumps({"table": name, "seed": seed, "method": method.__name__, **row}),
                        file=file,
                    )
    print(markdown(summary(pd.read_json(arguments.results, lines=True))))


if __name__ == "__main__":
    main()
