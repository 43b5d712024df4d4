"""Does personalising help on this table? Cross-validation over clients, by rows revealed."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from fedmix.baselines.generalised import Sample
from fedmix.baselines.scoring import SCORINGS
from fedmix.baselines.splits import Split
from fedmix.core.block import trials_in
from fedmix.core.families.target_types import NUMBERS, check_family, target_type
from fedmix.display.verdict import GAINS, evaluation_text
from fedmix.errors import FedmixError, FedmixWarning, require, warn
from fedmix.federation.settings import whole
from fedmix.fitting import fit, prepared, unheeded_time
from fedmix.head import weights_of
from fedmix.model import Model, contents_of
from fedmix.posterior import Posterior
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays, client_keys, numbered_clients
from fedmix.schema.frames import Column, Features
from fedmix.schema.given import as_arguments
from fedmix.schema.node_targets import recoded, target_column
from fedmix.schema.times import ADVICE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FOLDS = 4
CUTS = 0.8, 0.75, 0.7, 0.65  # with shocks, the part of the time that each fold's fit sees
UNNOTICED = 0.001  # a rise in a client's loss that is no harm
CONFIDENCE_BINS = 10  # of equal width, for the calibration error


class Evaluation(dict[str, Any]):
    """The figures of `fedmix evaluate --json`. Printed, it is that command's table and verdict."""

    def __str__(self) -> str:
        return evaluation_text(self)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw each model's error against the rows revealed, and save it if given a path."""
        from fedmix.display.plots import evaluation_figure, saved

        return saved(evaluation_figure(self), path)


def evaluate(
    x: Features,
    y: Column,
    clients: Column,
    *,
    exposure: Column | None = None,
    sample_weight: Column | None = None,
    curves: bool | None = None,
    time: str | int | None = None,
    start: Model | torch.nn.Linear | None = None,
    seed: int = 0,
    **options: Any,
) -> Evaluation:
    """Score fedmix on held-out clients, beside a pooled model and a random intercept.

    It takes the arguments of `fedmix.fit`, and fits four times. Every client is held out once. It
    reveals up to so many rows, but never more than half, and is always scored on the same others.
    Unless `curves` is given, they are tried too: on every fold, if the first fold keeps any.
    Classes are also set beside label counts and fine-tuning. Every rival gets a `start` that is a
    head, and its best setting in hindsight.

    With `time`, a client reveals the latest of its earlier half of times, and is scored on its
    next six. The last value is a rival too, and `horizons` has the figures for each of the six.

    >>> import numpy as np, fedmix
    >>> rng, clients = np.random.default_rng(0), np.arange(40).repeat(8)
    >>> x = rng.normal(size=(320, 1))
    >>> y = np.where(clients % 2, 3, -3) * x[:, 0] + rng.normal(size=320)
    >>> last = fedmix.evaluate(x, y, clients, groups=2)["results"][-1]
    >>> last["revealed"], round(last["fedmix"]["mse"]), last["pooled"]["mse"] > 8
    (4, 1, True)
    """
    require(
        options.get("checkpoint") is None,
        "evaluate takes no checkpoint: each fold would resume a fit on its own held-out clients",
    )
    head = weights_of(start) if isinstance(start, torch.nn.Linear) else None
    curves = curves if head is None else bool(curves)
    options |= {"curves": curves, "time": time, "start": start, "seed": seed}
    data, options = prepared(x, y, clients, exposure, sample_weight, options)
    curves = options.pop("curves") or curves
    check_family(options.get("family") or NUMBERS.name)
    numbers, labels = numbered_clients(data)
    owners, seed = numbers.numpy(), whole("seed", seed, 0)
    folds = (client_keys(labels, seed).argsort().argsort().numpy() % FOLDS)[owners]
    split = Split.at_random(owners, _trials(data, options.get("family")), seed)
    _check_enough(split, owners, "rows")
    unheeded = unheeded_time(data, options)
    for note in unheeded:
        warn(note)

    def fitted(rows: np.ndarray, curves: bool) -> Model:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{ADVICE}", FedmixWarning)
            return fit(*as_arguments(data.take(np.flatnonzero(rows))), curves=curves, **options)

    first = fitted(folds != 0, bool(curves))
    target, cuts = contents_of(first).target, np.full(FOLDS, np.inf)
    times = np.zeros(len(owners))
    if target.time is not None:  # only a fit knows how to read the times
        times = _encoded(first, data).x[:, target.time].numpy()
        split = Split.in_time(owners, times)
        _check_enough(split, owners, "times")
    if shocks := contents_of(first).design.shocks is not None:  # other clients would give them away
        ends = np.quantile(times, CUTS, method="lower")
        across = Split.in_time(owners, times, ends[folds])
        if all(_scored_clients(across, owners, folds == fold) > 1 for fold in range(FOLDS)):
            split, cuts = across, ends
    is_cut = bool(np.isfinite(cuts).all())

    scores: dict[int, list[pd.DataFrame]] = defaultdict(list)
    scored_rows = 0
    for fold in range(FOLDS):
        training = (folds != fold) & (times <= cuts[fold])
        models = {"fedmix": fitted(training, bool(curves)) if fold or is_cut else first}
        if curves is None:
            curved = _with_curves(partial(fitted, training))
            if curved is not None and (fold or contents_of(curved).fitted.curves):
                models["curves"] = curved
            else:
                curves = False
        by_count, rows = _scored(models, head, data, split, folds == fold, training)
        scored_rows += rows
        for count, table in by_count.items():
            scores[count].append(table)
    tables = {count: pd.concat(parts, join="inner") for count, parts in scores.items()}
    if unseen := int(split.scored.sum()) - scored_rows:
        warn(f"rows not scored, as their class is in no client that was trained on: {unseen:,}")
    loss, most = target.type.loss, max(tables)
    horizons = () if target.time is None else tables[most].groupby(level=2)
    return Evaluation(
        family=target.family,
        loss=loss,
        clients=len(tables[0].index.unique(0)),
        scored_rows=scored_rows,
        results=[
            _result(count, table, loss) | {"hurt": _hurt(table, tables[0]) if count else None}
            for count, table in tables.items()
        ],
        horizons=[{"horizon": ahead} | _result(most, table, loss) for ahead, table in horizons],
        ignores_time=bool(unheeded),
        shocks=("unseen" if is_cut else "seen") if shocks else None,
    )


def _scored(
    models: dict[str, Model],
    head: torch.Tensor | None,
    data: Table | Arrays,
    split: Split,
    held_out: np.ndarray,
    training: np.ndarray,
) -> tuple[dict[int, pd.DataFrame], int]:
    """One fold's scores by the rows revealed, and on how many rows.

    Each is indexed by its client, its weight and its horizon.
    """
    model = models["fedmix"]
    target = contents_of(model).target
    scoring, tables = SCORINGS[target.type.loss], {}
    tested, known = _sample(model, data, held_out * split.scored / split.trials)
    horizons = 0 * known if split.horizons is None else split.horizons[known]
    index = pd.MultiIndex.from_arrays([tested.clients, tested.weights, horizons])
    predictors = {name: partial(_predictions, one) for name, one in models.items()}
    rivals = scoring.rivals(_sample(model, data, training)[0], len(target.labels), head)
    if target.time is not None:
        rivals |= scoring.last_values(rivals["pooled"], target.time)
    for count in split.counts:
        history, _ = _sample(model, data, held_out * split.revealed(count) / split.trials)
        by_model = {
            (name, kind): values
            for name, predict in (predictors | rivals).items()
            for kind, values in scoring.scores(tested.y, predict(history, tested)).items()
        }
        if target.time is not None and not target.labels:
            by_model["fedmix", "covered"] = _covered(model, history, tested)
        tables[count] = pd.DataFrame(by_model, index)
    return tables, int(split.scored[known].sum())


def _with_curves(fitted: Callable[[bool], Model]) -> Model | None:
    """None if the other options rule them out. Its notes would repeat those of the plain fit."""
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):
        try:
            return fitted(True)
        except FedmixError as error:
            why = str(error)
    warn(f"curves were not tried: {why}")
    return None


def _trials(data: Table | Arrays, family: str | None) -> np.ndarray:
    """(n,) how many rows each stands for. A number's weight is a precision, and adds none."""
    if target_type(family, target_column(data).has_words).measured or data.sample_weights is None:
        return np.ones(len(data.y), dtype=int)
    return trials_in(torch.as_tensor(data.sample_weights)).numpy()


def _scored_clients(split: Split, owners: np.ndarray, among: np.ndarray | bool = True) -> int:
    return len(np.unique(owners[(split.scored > 0) & among]))


def _check_enough(split: Split, owners: np.ndarray, what: str) -> None:
    require(
        _scored_clients(split, owners) >= 2 * FOLDS,
        f"too few clients: evaluating needs {2 * FOLDS} with two {what} or more",
    )


def _encoded(model: Model, data: Table | Arrays) -> Arrays:
    if not isinstance(data, Table):
        return data
    encoding = contents_of(model).encoding
    assert encoding is not None
    return Arrays.encode(data, encoding)


def _sample(model: Model, data: Table | Arrays, parts: np.ndarray) -> tuple[Sample, np.ndarray]:
    """These parts of the rows' weights, and the positions of the rows that give any.

    Every rival sees the columns and the classes that fedmix does.
    """
    chosen = np.flatnonzero(parts)
    rows = recoded(_encoded(model, data.take(chosen)), contents_of(model).target)
    x, y, weights, exposures = (
        np.ones(len(rows.y)) if values is None else values.double().numpy()
        for values in (rows.x, rows.y, rows.sample_weights, rows.exposures)
    )
    sample = Sample(x, y, rows.clients[rows.owners.numpy()], weights * parts[chosen], exposures)
    return Sample(*(values[~np.isnan(y)] for values in sample)), chosen[~np.isnan(y)]


def _posterior(model: Model, history: Sample) -> Posterior:
    """Through the public methods, as a user would."""
    classes = model.classes
    y = history.y if classes is None else np.array(classes, object)[history.y.astype(int)]
    return model.posterior(history.x, y, history.clients, **_measures(model, history))


def _measures(model: Model, rows: Sample) -> dict[str, Any]:
    given = {"exposure": rows.exposures, "sample_weight": rows.weights}
    return {name: given[name] for name in contents_of(model).target.sources}


def _predictions(model: Model, history: Sample, rows: Sample) -> np.ndarray:
    exposure = _measures(model, rows).get("exposure")
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):  # of no history
        predictions = _posterior(model, history).predict(rows.x, rows.clients, exposure=exposure)
    return predictions.double().numpy()


def _covered(model: Model, history: Sample, rows: Sample) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):
        ends = _posterior(model, history).interval(rows.x, rows.clients, **_measures(model, rows))
    lower, upper = (end.numpy() for end in ends)
    return ((lower <= rows.y) & (rows.y <= upper)).astype(float)


def _result(revealed: int, scores: pd.DataFrame, key: str) -> dict[str, Any]:
    """From each model's scores, as `_scored` gives them."""
    losses = pd.DataFrame(scores.xs("loss", axis=1, level=1))

    def figures(name: str) -> dict[str, float]:
        own = pd.DataFrame(scores[name])
        cover = {"cover": float(_shares(own.index) @ own["covered"])} if "covered" in own else {}
        return _mean(losses[name], key) | _of_classes(own) | cover

    def gain(name: str) -> dict[str, float]:
        return _mean(losses[name] - losses["fedmix"], key)

    def best(rival: str) -> str | None:
        settings = [name for name in losses.columns if name.split()[0] == rival]
        errors = {name: _mean(losses[name], key)[key] for name in settings}
        return min(errors, key=errors.__getitem__, default=None)

    rivals = {rival: best(rival) for rival in GAINS}
    local, curved = best("local") if revealed else None, "curves" in losses
    return {
        "revealed": revealed,
        "fedmix": figures("fedmix"),
        **{rival: name and figures(name) for rival, name in (rivals | {"local": local}).items()},
        **{GAINS[rival]: gain(name) if name else None for rival, name in rivals.items()},
        "curves": figures("curves") if curved else None,
        "gain_from_curves": _mean(losses["fedmix"] - losses["curves"], key) if curved else None,
    }


def _hurt(scores: pd.DataFrame, without_history: pd.DataFrame) -> float:
    """The share of clients whose loss is higher with their history than without."""
    own, before = (table["fedmix"]["loss"].to_numpy() for table in (scores, without_history))
    rises = pd.Series((own - (1 + UNNOTICED) * before) * _shares(scores.index), scores.index)
    return float((rises.groupby(level=0, sort=False).sum() > 0).mean())


def _shares(index: pd.Index) -> np.ndarray:
    weights = index.get_level_values(1).to_numpy(float)
    return weights / weights.sum()


def _mean(values: pd.Series, key: str) -> dict[str, float]:
    """The weighted mean over rows. Its standard error counts clients, not rows, as independent."""
    shares = _shares(values.index)
    mean = float(shares @ values.to_numpy())
    by_client = ((values - mean) * shares).groupby(level=0, sort=False).sum()
    return {key: mean, "se": float(by_client.std() * len(by_client) ** 0.5)}


def _of_classes(scores: pd.DataFrame) -> dict[str, float]:
    """The accuracy, and the expected calibration error of the likeliest class."""
    if "right" not in scores:
        return {}
    shares, right, confidence = _shares(scores.index), *scores[["right", "confidence"]].to_numpy().T
    bins = (confidence * CONFIDENCE_BINS).astype(int).clip(max=CONFIDENCE_BINS - 1)
    gaps = np.bincount(bins, shares * (right - confidence))
    return {"accuracy": float(shares @ right), "calibration_error": float(np.abs(gaps).sum())}
