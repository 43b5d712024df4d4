"""What is shown of a model, as plain arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.validation import Standing
from fedmix.formats.model_file import Exchange
from fedmix.schema import Target
from fedmix.schema.history import Reader

ROUNDING = 1e-12
CURVE_POINTS = 120
MOST_CLASSES = 50  # whose coefficients are shown
SECONDS_PER_DAY = 86_400


class Coefficients(NamedTuple):
    """One linear predictor, in each of the L groups."""

    label: str | None  # the class that it is for
    intercepts: np.ndarray  # (L,)
    slopes: np.ndarray  # (L, d)
    spreads: np.ndarray  # (L, d)
    errors: np.ndarray | None  # (L, 1 + d) standard errors, with the intercepts' first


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
    intercepts: np.ndarray  # (L,), or (L, C) for more than two classes
    slopes: np.ndarray  # (L, d), or (L, C, d)
    spreads: np.ndarray  # as the slopes
    deviates: bool
    trust: float  # the part of the spread that personal models rely on
    trace: Sequence[Exchange]
    privacy: dict[str, float] | None
    standings: Sequence[Standing]
    errors: np.ndarray | None  # (L, 1 + d), or (L, C, 1 + d)
    attributes: Sequence[str]
    effects: np.ndarray | None  # (L, attributes) on the log odds of each group against the first
    drift: tuple[float, float] | None  # a level's typical change, and in how much time
    shocks: bool
    curves: Callable[[], Iterator[Curve]] | None  # worked out only to be drawn

    @property
    def dispersion(self) -> dict[str, np.ndarray]:
        """The noise and the extras, under their names. Classes have no noise."""
        return ({} if self.target.labels else {"noise": self.noise}) | self.extras

    def predictors(self) -> Iterator[Coefficients]:
        """One, or with several classes one for each but the first, which they are set against."""
        arrays = self.intercepts, self.slopes, self.spreads
        errors = self.errors
        if self.intercepts.ndim == 1:
            yield Coefficients(None, *arrays, errors)
        else:
            for place, label in enumerate(self.target.labels[1:MOST_CLASSES], 1):
                intercepts, slopes, spreads = (values[:, place] for values in arrays)
                own = None if errors is None else errors[:, place]
                yield Coefficients(label, intercepts, slopes, spreads, own)


def extras_of(fitted: Fitted) -> dict[str, np.ndarray]:
    named = zip(fitted.mixture.family.extras, fitted.mixture.extras[: fitted.groups].T, strict=True)
    return {name: values.numpy() for name, values in named if values.any()}


def drift_of(fitted: Fitted) -> tuple[float, float] | None:
    """As a standard deviation, over the usual gap between a client's times."""
    groups = fitted.mixture[: fitted.groups]
    if groups.drift is None:
        return None
    variance = 2 * groups.drift.scales[:2].sum() * groups.typical_dispersion
    return float(variance.sqrt()), 1 / float(fitted.design.slopes(groups.drift.clock).abs().max())


def effects_of(fitted: Fitted, attributes: Sequence[int]) -> np.ndarray | None:
    """Of an attribute that the fit dropped, only rounding error is left."""
    if (gates := fitted.mixture.gates) is None:
        return None
    effects = (gates - gates[0])[: fitted.groups, 1:].numpy()[:, list(attributes)]
    return np.where(np.abs(effects) > ROUNDING * np.abs(effects).max(initial=0), effects, 0)


def curves_of(fitted: Fitted, reader: Reader) -> Iterator[Curve]:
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


def head_spreads(fitted: Fitted) -> torch.Tensor:
    """Shaped as the candidates, for a model with a prior over the whole head."""
    mixture, outputs = fitted.mixture, fitted.mixture.family.outputs
    assert mixture.prior is not None
    slopes = fitted.design.slopes(mixture.prior.loadings.norm(dim=1))
    spreads = mixture.dispersions[: fitted.groups].sqrt().outer(slopes)
    # A class's log odds against the first are the difference of two predictors.
    against_first = 2**0.5 * (torch.arange(outputs) > 0).double()
    return spreads if outputs == 1 else spreads[:, None] * against_first[:, None]
