"""GPBoost and LightGBM, with all rows in one place. They need `pip install '.[peers]'`."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import gpboost
import lightgbm
import numpy as np

from benchmarks.data.real_tables import MOST_REVEALED
from benchmarks.data.tasks import Panel, Task, tuned
from benchmarks.peers.likelihoods import Array, Classes, Counts, Gaussian
from benchmarks.peers.linear import pooled_weights

LIKELIHOODS = {
    Gaussian: ("gaussian",),
    Classes: ("bernoulli_logit",),
    Counts: ("poisson", "negative_binomial"),
}
LEAVES = (4, 31)  # small trees suit small tables, and 31 is both libraries' default
TREES = {"min_data_in_leaf": 20, "num_threads": 1, "verbose": -1}
LIGHTGBM = {**TREES, "learning_rate": 0.05, "feature_fraction": 0.7, "lambda_l2": 10}
GPBOOST_RATE = 0.1  # over the loss's mean curvature: a fixed rate diverges on large counts
LIGHTGBM_ROUNDS, GPBOOST_ROUNDS = 1000, 300  # at most
PATIENCE = 20  # rounds without a gain on the validation clients
EXAMPLES, MOST_DEALS = 40_000, 8  # LightGBM redraws the training histories to get so many rows

Boosted = tuple[Array, Any]  # predictions for the scored rows, and where early stopping ended


def glmm(task: Task) -> dict[str, Any]:
    """GPBoost's GLMM with a random intercept, by Laplace's approximation."""

    def predict(task: Task, likelihood: str) -> Array:
        rows, asked, means = _all_known(task), task.scored, []
        for y in _targets(task, rows):
            model = _random_intercept(rows, likelihood)
            model.fit(y, rows.x.astype(float), offset=rows.offset.astype(float))
            predicted = model.predict(
                group_data_pred=asked.names,
                X_pred=asked.x.astype(float),
                offset=rows.offset.astype(float),
                offset_pred=asked.offset.astype(float),
            )
            means.append(predicted["mu"])
        return _joined(task, means)

    return tuned(predict, task, likelihood=_likelihoods(task))


def boosted_glmm(task: Task) -> dict[str, Any]:
    """GPBoost: trees and a random intercept."""
    return _tuned_trees(_gpboost, task, leaves=LEAVES, likelihood=_likelihoods(task))


def boosted_summaries(task: Task) -> dict[str, Any]:
    """LightGBM on a row's features and summaries of its client's revealed rows."""
    return _tuned_trees(_lightgbm, task, leaves=LEAVES)


def stopped_early(task: Task) -> dict[str, Callable[[], Boosted]]:
    """One run of each library at its default size of tree, to be timed."""
    return {
        "LightGBM": lambda: _lightgbm(task, None, LEAVES[-1]),
        "GPBoost": lambda: _gpboost(task, None, LEAVES[-1], _likelihoods(task)[0]),
    }


def _tuned_trees(boost: Callable[..., Boosted], task: Task, **choices: Sequence) -> dict[str, Any]:
    """The test loss at the settings and rounds that do best on validation clients.

    Given no rounds, `boost` stops early on its task's scored rows, so only validation does that.
    """
    validations, trials = task.validations(), []
    for values in product(*choices.values()):
        settings = dict(zip(choices, values, strict=True))
        means, rounds = zip(*(boost(on, None, **settings) for on in validations), strict=True)
        loss = np.nan_to_num(sum(map(Task.loss, validations, means)), nan=np.inf)
        trials.append((loss, {"rounds": np.median(rounds, 0).astype(int).tolist(), **settings}))
    _, best = min(trials, key=lambda trial: trial[0])
    return {"loss": task.loss(boost(task, **best)[0]), "settings": best}


def _gpboost(task: Task, rounds: list[int] | None, leaves: int, likelihood: str) -> Boosted:
    def offset(rows: Panel) -> Array | None:
        return rows.offset.astype(float) if rows.offset.any() else None

    def dataset(rows: Panel, y: Array) -> gpboost.Dataset:
        return gpboost.Dataset(rows.x[:, 1:].copy(), y, init_score=offset(rows))

    rows, asked, means, used = _all_known(task), task.scored, [], []
    for output, y in enumerate(_targets(task, rows)):
        curvature = {"bernoulli_logit": y.var(), "poisson": y.mean()}.get(likelihood, 1)
        options = {**TREES, "num_leaves": leaves, "learning_rate": GPBOOST_RATE / curvature}
        # A Gaussian gradient depends on y's units. There a line search is exact, and cheap.
        options["line_search_step_length"] = likelihood == "gaussian"
        model, data = _random_intercept(rows, likelihood), dataset(rows, y)
        if rounds:
            booster = gpboost.train(options, data, rounds[output], gp_model=model)
        else:
            model.set_prediction_data(group_data_pred=asked.names)
            booster = gpboost.train(
                options,
                data,
                GPBOOST_ROUNDS,
                gp_model=model,
                valid_sets=[dataset(asked, _targets(task, asked)[output]).set_reference(data)],
                early_stopping_rounds=PATIENCE,
                verbose_eval=False,
            )
        predicted = booster.predict(
            asked.x[:, 1:], group_data_pred=asked.names, offset_pred=offset(asked)
        )
        means.append(predicted["response_mean"])
        used.append(booster.best_iteration)
    return _joined(task, means), used


def _lightgbm(task: Task, rounds: int | None, leaves: int) -> Boosted:
    likelihood = task.likelihood
    options = {**LIGHTGBM, "num_leaves": leaves, "objective": "regression"}
    if isinstance(likelihood, Counts):
        options["objective"] = "poisson"
    elif isinstance(likelihood, Classes):
        options.update(objective="multiclass", num_class=likelihood.count)
    weights = pooled_weights(likelihood, task.training)

    def dataset(pairs: list[tuple[Panel, Panel]]) -> lightgbm.Dataset:
        x = np.concatenate([_summarised(task, weights, *pair) for pair in pairs])
        y = np.concatenate([asked.y for _, asked in pairs])
        # A rate, weighted by its exposure, has the same Poisson likelihood as an offset gives.
        exposure = np.exp(np.concatenate([asked.offset for _, asked in pairs]))
        return lightgbm.Dataset(x, y / exposure, weight=exposure)

    data = dataset(list(_deals(task.training)))
    if rounds:
        booster = lightgbm.train(options, data, rounds)
    else:
        booster = lightgbm.train(
            options,
            data,
            LIGHTGBM_ROUNDS,
            valid_sets=[dataset([(task.history, task.scored)])],
            callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        )
    rates = booster.predict(_summarised(task, weights, task.history, task.scored), num_threads=1)
    return np.atleast_2d(rates.T) * np.exp(task.scored.offset), booster.best_iteration


def _deals(rows: Panel) -> Iterator[tuple[Panel, Panel]]:
    """The training clients as if they were new: random revealed rows, and the others."""
    rng, sizes = np.random.default_rng(0), np.bincount(rows.clients)
    place = np.arange(len(rows.y)) - (sizes.cumsum() - sizes)[rows.clients]
    shown = place < np.minimum(MOST_REVEALED, sizes // 2)[rows.clients]
    for _ in range(np.clip(EXAMPLES // (~shown).sum(), 1, MOST_DEALS)):
        order = np.lexsort((rng.random(len(rows.y)), rows.clients))
        yield rows.take(order[shown]), rows.take(order[~shown])


def _summarised(task: Task, weights: Array, shown: Panel, asked: Panel) -> Array:
    """Features, the pooled prediction, and the history's size and means, y's and residuals' too."""
    likelihood, sizes = task.likelihood, np.bincount(shown.clients)
    exposure = np.exp(shown.offset)
    y = likelihood.observed(shown.y) / exposure
    residuals = y - likelihood.mean(shown.eta(weights)) / exposure
    x, y, residual, square = (
        shown.by_client(values) / sizes for values in (shown.x.T[1:], y, residuals, residuals**2)
    )
    history = np.vstack([sizes, x, y, residual, square - residual**2])[:, asked.clients]
    return np.vstack([asked.x.T[1:], asked.eta(weights) - asked.offset, history]).T


def _all_known(task: Task) -> Panel:
    """GPBoost predicts for the clients that it was trained on, so it gets their histories too."""
    fields = ("x", "y", "offset", "names")
    return Panel(*(np.concatenate([vars(task.training)[f], vars(task.history)[f]]) for f in fields))


def _likelihoods(task: Task) -> tuple[str, ...]:
    return LIKELIHOODS[type(task.likelihood)]


def _random_intercept(rows: Panel, likelihood: str) -> gpboost.GPModel:
    return gpboost.GPModel(group_data=rows.names, likelihood=likelihood, num_parallel_threads=1)


def _targets(task: Task, rows: Panel) -> Array:
    """GPBoost has no softmax, so each of several classes is set against the rest."""
    observed = task.likelihood.observed(rows.y).astype(float)
    return observed[1:] if len(observed) == 2 else observed


def _joined(task: Task, means: list[Array]) -> Array:
    mean = np.array(means)
    if not isinstance(task.likelihood, Classes):
        return mean
    return np.vstack([1 - mean, mean]) if len(mean) == 1 else mean / mean.sum(0)
