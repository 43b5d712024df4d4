"""What is shown of a model, as plain arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import Standing
from fedmix.formats.model_file import Contents, Exchange
from fedmix.schema import Target
from fedmix.schema.history import Reader

ROUNDING = 1e-12
CURVE_POINTS = 120
MOST_CLASSES = 50  # whose coefficients are shown
LOGISTIC_VARIANCE = np.pi**2 / 3  # of the noise behind a yes or no
SECONDS_PER_DAY = 86_400


class Coefficients(NamedTuple):
    """One linear predictor, in each of the L groups."""

    label: str | None  # the class that it is for
    lines: np.ndarray  # (L, 1 + d) the intercept at x = 0, and the slopes
    levels: np.ndarray  # (L,) its value at the mean row
    spreads: np.ndarray  # (L, 1 + d) of the clients' levels, and of their slopes
    errors: np.ndarray | None  # (L, 1 + d) standard errors of the `lines`


class Curve(NamedTuple):
    """The mean client's predictors along one column."""

    column: str
    values: np.ndarray  # (n,) numbers or dates
    predictors: np.ndarray  # (n, 1), or (n, C − 1) for more than two classes


@dataclass(frozen=True)
class Description:
    name: str  # of the target
    target: Target
    columns: Sequence[str]
    shares: np.ndarray  # (L,)
    noise: np.ndarray  # (L,)
    extras: dict[str, np.ndarray]  # (L,) each: the family's further parameters, if any is in use
    predictors: list[Coefficients]  # with several classes, for each but the first, against it
    clients: int | None
    rows: int | None
    scales: np.ndarray | None  # (d,) the columns' standard deviations
    constant: Sequence[int]  # the columns that vary within no client
    level_share: float | None  # of the variance that the columns leave, at the mean row
    deviates: bool
    trust: float  # the part of the spread that personal models rely on
    trace: Sequence[Exchange]
    privacy: dict[str, float] | None
    standings: Sequence[Standing]
    attributes: Sequence[str]
    effects: np.ndarray | None  # (L, attributes) on the log odds of each group against the first
    drift: tuple[float, float] | None  # a level's typical change, and in how much time
    shocks: bool
    curves: Callable[[], Iterator[Curve]] | None  # worked out only to be drawn

    @staticmethod
    def of(contents: Contents, reader: Reader) -> "Description":
        fitted, target, training = contents.fitted, contents.target, contents.training
        groups, predictors = fitted.mixture[: fitted.groups], [*_predictors(contents)]
        named = zip(groups.family.extras, groups.extras.T, strict=True)
        return Description(
            name="y" if contents.encoding is None else contents.encoding.target,
            target=target,
            columns=reader.columns,
            shares=groups.shares.numpy(),
            noise=groups.family.noise(groups.dispersions.sqrt()).numpy(),
            extras={name: values.numpy() for name, values in named if values.any()},
            predictors=predictors,
            clients=training["clients"] if training else None,
            rows=training["rows"] if training else None,
            scales=np.array(training["scales"]) if training else None,
            constant=training["constant"] if training else (),
            level_share=_level_share(groups, predictors, target),
            deviates=fitted.deviates,
            trust=fitted.trust,
            trace=contents.trace,
            privacy=contents.privacy,
            standings=contents.standings,
            attributes=[reader.columns[position] for position in target.attributes],
            effects=_effects(fitted, target.attributes),
            drift=_drift(fitted),
            shocks=fitted.shocks is not None,
            curves=None if fitted.curves is None else partial(_curves, fitted, reader),
        )

    @property
    def varying(self) -> list[int]:
        """The columns in whose slopes clients differ."""
        spreads = np.stack([one.spreads[:, 1:] for one in self.predictors])
        return np.flatnonzero(spreads.any((0, 1))).tolist()

    @property
    def dispersion(self) -> dict[str, np.ndarray]:
        """The noise and the extras, under their names. Classes have no noise."""
        return ({} if self.target.labels else {"noise": self.noise}) | self.extras


def spreads_of(contents: Contents) -> Tensor:
    """(L, [C,] 1 + d) how far clients lie around their group: in level, and in each slope.

    Where a column is the same in all of a client's rows, its own slope is just more of its level.
    """
    fitted, training = contents.fitted, contents.training
    groups = fitted.mixture[: fitted.groups]
    if groups.prior is None:
        spreads = groups.family.coefficients((groups.directions @ groups.factors).mT).norm(dim=1)
    else:
        spreads = groups.dispersions.sqrt().outer(groups.prior.loadings.norm(dim=1))
        if (outputs := groups.family.outputs) > 1:  # log odds are a difference of two predictors
            spreads = spreads[:, None] * 2**0.5 * (torch.arange(outputs) > 0)[:, None]
    spreads = spreads[..., : 1 + len(fitted.centre)].clone()
    constant, scales = (training["constant"], training["scales"]) if training else ([], [])
    for column in constant:
        spreads[..., 0] = spreads[..., 0].hypot(spreads[..., 1 + column] * scales[column])
        spreads[..., 1 + column] = 0
    return spreads


def _predictors(contents: Contents) -> Iterator[Coefficients]:
    fitted, labels = contents.fitted, contents.target.labels
    centred = fitted.mixture.family.coefficients(fitted.mixture.weights[: fitted.groups])
    parts, errors = (
        (fitted.design.line(centred), centred[..., 0], spreads_of(contents)),
        fitted.errors,
    )
    places: Any = enumerate(labels[1:MOST_CLASSES], 1) if centred.dim() > 2 else [(..., None)]
    for place, label in places:
        lines, levels, spreads = (one[:, place].numpy() for one in parts)
        own = None if errors is None else errors[:, place].numpy()
        yield Coefficients(label, lines, levels, spreads, own)


def variance_of_clients(shares: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Between the groups and within them, from their (L, …) means and spreads."""
    apart = means - np.average(means, 0, shares)
    return np.asarray(np.average(apart**2 + spreads**2, 0, shares))


def level_spread(shares: np.ndarray, one: Coefficients) -> float:
    """The standard deviation of all clients' levels."""
    return float(variance_of_clients(shares, one.levels, one.spreads[:, 0]) ** 0.5)


def _level_share(groups: Mixture, predictors: list[Coefficients], target: Target) -> float | None:
    """A count's noise depends on its size, and more classes have several levels."""
    if target.type.whole or len(predictors) > 1:
        return None
    noise = groups.family.noise(groups.dispersions.sqrt()).square()
    if groups.drift is not None:
        noise = noise + groups.drift.loadings.square().sum() * groups.dispersions
    rest = float(groups.normalised().shares @ noise) + LOGISTIC_VARIANCE * target.type.labelled
    between = level_spread(groups.shares.numpy(), predictors[0]) ** 2
    return between / (between + rest)


def _drift(fitted: Fitted) -> tuple[float, float] | None:
    """As a standard deviation, over the usual gap between a client's times.

    What is forgotten within one gap is noise, so the change counts only as far as it goes on.
    """
    groups = fitted.mixture[: fitted.groups]
    if groups.drift is None:
        return None
    lags = torch.arange(3).double()
    variance = (
        -2 * groups.drift.covariances(lags[:1], lags).diff().max() * groups.typical_dispersion
    )
    return float(variance.sqrt()), 1 / float(fitted.design.slopes(groups.drift.clock).abs().max())


def _effects(fitted: Fitted, attributes: Sequence[int]) -> np.ndarray | None:
    """Of an attribute that the fit dropped, only rounding error is left."""
    if (gates := fitted.mixture.gates) is None:
        return None
    effects = (gates - gates[0])[: fitted.groups, 1:].numpy()[:, list(attributes)]
    return np.where(np.abs(effects) > ROUNDING * np.abs(effects).max(initial=0), effects, 0)


def _curves(fitted: Fitted, reader: Reader) -> Iterator[Curve]:
    """Between each column's outer knots. A column with one ramp, such as a flag, has no bend."""
    curves, features = fitted.curves, reader.encoding.features if reader.encoding else ()
    assert curves is not None
    dates = {feature.names[0] for feature in features if feature.kind == "date"}
    for column in (curves.columns.bincount() > 1).nonzero()[:, 0].tolist():
        own, name = curves.columns == column, reader.columns[column]
        middles, halves = curves.centre[column] + curves.middles[own], curves.widths[own] / 2
        ends = (middles - halves).min(), (middles + halves).max()
        grid = torch.linspace(*ends, CURVE_POINTS, dtype=torch.float64)
        values, predictors = grid.numpy(), fitted.curve_along(column, grid).numpy()
        if name in dates:
            name, values = name.removesuffix(" (days)"), (values * SECONDS_PER_DAY).astype("M8[s]")
        several = predictors.shape[1] > 1
        yield Curve(name, values, predictors[:, 1:] - predictors[:, :1] if several else predictors)
