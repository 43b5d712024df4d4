"""Does personalising help on this table? Cross-validation over clients, by rows revealed."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from fedmix.baselines.generalised import Sample
from fedmix.baselines.scoring import SCORINGS, Predictor
from fedmix.core.block import trials_in
from fedmix.core.families.target_types import NUMBERS, check_family, target_type
from fedmix.display.verdict import GAINS, evaluation_text
from fedmix.errors import FedmixError, FedmixWarning, require, warn
from fedmix.federation.settings import whole
from fedmix.fitting import fit, prepared
from fedmix.head import weights_of
from fedmix.model import Model, contents_of
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays, client_keys, numbered_clients
from fedmix.schema.frames import Column, Features
from fedmix.schema.given import as_arguments
from fedmix.schema.node_targets import recoded, target_column

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FOLDS = 4
REVEALED = (0, 1, 2, 4, 8, 16)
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
    options |= {"curves": curves, "start": start, "seed": seed}
    data, options = prepared(x, y, clients, exposure, sample_weight, options)
    curves = options.pop("curves") or curves
    check_family(options.get("family") or NUMBERS.name)
    split = Split.of(data, _trials(data, options.get("family")), whole("seed", seed, 0))
    counts = [count for count in REVEALED if count < 2 * split.reserved.max()]
    scored, scored_rows = split.scored, 0

    scores: dict[int, list[pd.DataFrame]] = {count: [] for count in counts}
    for fold in range(FOLDS):
        held_out = split.folds == fold
        training = as_arguments(data.take(np.flatnonzero(~held_out)))
        model = fit(*training, curves=curves or False, **options)
        ours = {"fedmix": _predictor(model)}
        if curves is None:
            curved = _with_curves(training, options)
            if curved is not None and (fold or contents_of(curved).fitted.curves):
                ours["curves"] = _predictor(curved)
            else:
                curves = False
        target = contents_of(model).target
        scoring = SCORINGS[target.type.loss]
        tested, known = _sample(model, data, held_out * scored / split.trials)
        scored_rows += int(scored[known].sum())
        rivals = scoring.rivals(_sample(model, data, ~held_out)[0], len(target.labels), head)
        for count in counts:
            history, _ = _sample(model, data, held_out * split.revealed(count) / split.trials)
            by_model = {
                (name, kind): values
                for name, predict in (ours | rivals).items()
                for kind, values in scoring.scores(tested.y, predict(history, tested)).items()
            }
            index = pd.MultiIndex.from_arrays([tested.clients, tested.weights])
            scores[count].append(pd.DataFrame(by_model, index))
    tables = {count: pd.concat(scores[count], join="inner") for count in counts}
    if unseen := int(scored.sum()) - scored_rows:
        warn(f"rows not scored, as their class is in no client that was trained on: {unseen:,}")
    return Evaluation(
        family=target.family,
        loss=target.type.loss,
        clients=len(tables[0].index.unique(0)),
        scored_rows=scored_rows,
        results=[
            _result(count, tables[count], target.type.loss)
            | {"hurt": _hurt(tables[count], tables[0]) if count else None}
            for count in counts
        ],
    )


def _with_curves(training: tuple[Any, Any, Any], options: dict[str, Any]) -> Model | None:
    """None if the other options rule them out. Its notes would repeat those of the plain fit."""
    with warnings.catch_warnings(action="ignore", category=FedmixWarning):
        try:
            return fit(*training, curves=True, **options)
        except FedmixError as error:
            why = str(error)
    warn(f"curves were not tried: {why}")
    return None


def _trials(data: Table | Arrays, family: str | None) -> np.ndarray:
    """(n,) how many rows each stands for. A number's weight is a precision, and adds none."""
    if target_type(family, target_column(data).has_words).measured or data.sample_weights is None:
        return np.ones(len(data.y), dtype=int)
    return trials_in(torch.as_tensor(data.sample_weights)).numpy()


class Split(NamedTuple):
    """Which fold holds each row's client out, and which of its trials the client then reveals."""

    folds: np.ndarray  # (n,)
    trials: np.ndarray  # (n,)
    reserved: np.ndarray  # (n,) how many trials the row's client may reveal
    places: np.ndarray  # (n, ·) of the row's first trials, among those of its client

    @staticmethod
    def of(data: Table | Arrays, trials: np.ndarray, seed: int) -> "Split":
        numbers, labels = numbered_clients(data)
        owners = numbers.numpy()
        sizes = np.bincount(owners, trials).astype(int)
        require(
            np.count_nonzero(sizes >= 2) >= 2 * FOLDS,
            f"too few clients: evaluating needs {2 * FOLDS} with two rows or more",
        )
        folds = (client_keys(labels, seed).argsort().argsort().numpy() % FOLDS)[owners]
        # Each trial has an exponential clock, and trials are revealed in the order that they ring.
        left = trials[:, None] - np.arange(min(trials.max(), REVEALED[-1]))
        waits = -np.log1p(-np.random.default_rng(seed).random(left.shape)) / left.clip(min=1)
        times = pd.Series(np.where(left > 0, waits.cumsum(1), np.nan).ravel())
        places = times.groupby(owners.repeat(left.shape[1])).rank().to_numpy() - 1
        reserved = (sizes // 2).clip(max=REVEALED[-1])[owners]
        return Split(folds, trials, reserved, places.reshape(left.shape))

    def revealed(self, most: int) -> np.ndarray:
        """(n,) each row's trials in a history of at most so many."""
        return (self.places < np.minimum(self.reserved, most)[:, None]).sum(1)

    @property
    def scored(self) -> np.ndarray:
        """(n,) those in no history."""
        return (self.trials - self.revealed(REVEALED[-1])) * (self.reserved > 0)


def _sample(model: Model, data: Table | Arrays, parts: np.ndarray) -> tuple[Sample, np.ndarray]:
    """These parts of the rows' weights, and the positions of the rows that give any.

    Every rival sees the columns and the classes that fedmix does.
    """
    chosen = np.flatnonzero(parts)
    contents, part = contents_of(model), data.take(chosen)
    if isinstance(part, Table):
        assert contents.encoding is not None
        part = Arrays.encode(part, contents.encoding)
    rows = recoded(part, contents.target)
    x, y, weights, exposures = (
        np.ones(len(rows.y)) if values is None else values.double().numpy()
        for values in (rows.x, rows.y, rows.sample_weights, rows.exposures)
    )
    sample = Sample(x, y, rows.clients[rows.owners.numpy()], weights * parts[chosen], exposures)
    return Sample(*(values[~np.isnan(y)] for values in sample)), chosen[~np.isnan(y)]


def _predictor(model: Model) -> Predictor:
    """Through the public methods, as a user would."""
    sources, classes = contents_of(model).target.sources, model.classes

    def predict(history: Sample, rows: Sample) -> np.ndarray:
        y = history.y if classes is None else np.array(classes, object)[history.y.astype(int)]
        posterior = model.posterior(
            history.x,
            y,
            history.clients,
            exposure=history.exposures if "exposure" in sources else None,
            sample_weight=history.weights if "sample_weight" in sources else None,
        )
        exposure = rows.exposures if "exposure" in sources else None
        with warnings.catch_warnings(action="ignore", category=FedmixWarning):  # of no history
            return posterior.predict(rows.x, rows.clients, exposure=exposure).double().numpy()

    return predict


def _result(revealed: int, scores: pd.DataFrame, key: str) -> dict[str, Any]:
    """From each model's scores, on rows that are indexed by their client and their weight."""
    losses = pd.DataFrame(scores.xs("loss", axis=1, level=1))

    def figures(name: str) -> dict[str, float]:
        return _mean(losses[name], key) | _of_classes(pd.DataFrame(scores[name]))

    def gain(name: str) -> dict[str, float]:
        return _mean(losses[name] - losses["fedmix"], key)

    def best(rival: str) -> str | None:
        settings = [name for name in losses.columns if name.split()[0] == rival]
        return min(settings, key=lambda name: _mean(losses[name], key)[key], default=None)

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
