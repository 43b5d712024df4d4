"""The coordinates of a private fit: from the columns' scales, and from their noisy moments."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family
from fedmix.core.families.registry import FAMILIES
from fedmix.core.features.response import Response, ResponseSums
from fedmix.core.features.whitening import Whitening, dead_features
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.dp.clipping import clipped_grams
from fedmix.federation.dp.ledger import TOO_SMALL
from fedmix.federation.dp.noise import Released
from fedmix.federation.dp.question import NoisyQuestion
from fedmix.federation.question import Stage
from fedmix.federation.view import NodeView
from fedmix.recipes.private.policy import SPENDING
from fedmix.recipes.private.rates import Events
from fedmix.recipes.private.scaling import Scaling
from fedmix.schema import Encoding, Target
from fedmix.schema.categories import Categories
from fedmix.schema.quantity import Quantity
from fedmix.schema.text import listed, quoted

TARGET_PART = 0.25  # of a client's squared norm, at least, since no fit can do without the target
LEAST_CHANCE = 1e-3  # of a class or a category, whatever the noise makes of it
ROOM = 1.5  # the bound on a client's moments, over their norm for whitened normal rows
PASSES = 2
NO_SCALE = f"{TOO_SMALL}: not even the size of the target shows, so the model has learned nothing"


def family_of(target: Target) -> Family:
    return FAMILIES[target.likelihood]


def first_scaling(context: FitContext, rounds: int) -> Scaling:
    features = [False] * len(context.columns)
    if context.encoding is not None:
        features = [isinstance(f, Categories) for f in context.encoding.features for _ in f.means]
    outputs = family_of(context.target).outputs
    indicators = (
        features + [bool(context.classes)] * outputs + [False] * len(context.target.sources)
    )
    vital = torch.zeros(len(indicators), dtype=torch.float64)
    vital[len(features) :][:outputs] = 1
    weights = (vital * TARGET_PART * len(vital) / outputs).clamp(min=1).sqrt()
    return Scaling.start(torch.tensor(indicators), weights, vital, rounds)


def _typical(context: FitContext, scales: Scaling) -> dict[str, float]:
    """The mean exposure and the mean weight, of those that the table has and that have shown."""
    names = sorted(context.target.sources)
    means = scales.centre[len(scales.centre) - len(names) :].tolist()
    return {name: mean for name, mean in zip(names, means, strict=True) if mean > 0}


def events_of(context: FitContext, scales: Scaling) -> Events:
    """Once the fit is `scaled`. A trained head knows the rates better than noise would."""
    if context.settings.head is not None:
        return Events()
    response, typical = context.frame.response, _typical(context, scales)
    weight, at = typical.get("sample_weight", 1) / response.row_weight, len(context.frame.centre)
    if context.classes:
        means = scales.centre[at:][: response.family.outputs]
        chances = response.family.predictions(means).clamp(min=LEAST_CHANCE)
        return Events(tuple(chances.tolist()), 1.0, weight)
    if response.family.linear or scales.tops is None or scales.nonzero is None:
        return Events()
    chance = max(float(scales.nonzero[at]) / context.population.clients, LEAST_CHANCE)
    largest = float(scales.tops[at]) * typical.get("exposure", 1) - 1  # counts lie under a radius
    return Events((chance,), max(largest, 1.0), weight)


def shows_target(context: FitContext, scales: Scaling) -> bool:
    """Once the fit is `scaled`."""
    at, outputs = len(context.frame.centre), context.frame.response.family.outputs
    return bool(scales.spread[at:][:outputs].any() or scales.centre[at])


def scaled(context: FitContext, scales: Scaling) -> FitContext:
    """With the encoding's means, and a whitening that only standardises."""
    family, sources = family_of(context.target), context.target.sources
    sizes = [len(scales.centre) - family.outputs - len(sources), family.outputs, len(sources)]
    (centre, means, _), (spread, spreads, _) = (
        values.split(sizes) for values in (scales.centre, scales.spread)
    )
    typical, level, scale = _typical(context, scales), 0.0, 1.0
    if family.linear:
        level, scale = float(means), float(spreads) or 1.0
    elif context.classes:
        means = means.clamp(LEAST_CHANCE, 1 - LEAST_CHANCE)
    else:
        means = means.maximum(LEAST_CHANCE * spreads).where((spreads > 0) | (means > 0), 1)
    exposure, weight = (means.new_tensor(typical.get(m, 1)) for m in ("exposure", "sample_weight"))
    exposure = exposure * weight
    sums = ResponseSums(exposure, exposure * means, exposure * (means**2 + spreads**2), weight)
    response = Response.of(context.target.likelihood, sums, rows=1)
    if context.settings.head is not None:  # a network's features share one scale
        spread = torch.full_like(spread, float(spread.square().mean().sqrt()) or 1.0)
    elif context.encoding is None:
        spread = spread * ~dead_features(spread)
    rotation = (1 / spread).nan_to_num(posinf=0).diag()[:, spread > 0]
    pooled = torch.nn.functional.pad(0 * centre, (1, 0), value=level)
    slopes = centre.new_zeros(rotation.shape[1])
    whitening = Whitening(centre, spread, rotation, pooled, scale, slopes, response)
    context = replace(context, whitening=whitening)

    names = [f"x[:, {column}]" for column in range(len(centre))]
    if context.encoding is not None:
        names = context.encoding.names
        context = replace(
            context, encoding=_measured(context.encoding, scales, typical, "exposure" in sources)
        )
    if not shows_target(context, scales):
        return context.remarked(NO_SCALE)
    unused = [quoted(name) for name, own in zip(names, spread, strict=True) if not own]
    why = "columns given no slope, as they are constant or the privacy budget hides how they vary"
    return context.remarked(f"{why}: {listed(unused)}") if unused else context


def _measured(
    encoding: Encoding, scales: Scaling, typical: dict[str, float], rates: bool
) -> Encoding:
    """A mean of 0 without a spread claims no scale. `rates` tell nothing of the counts' own."""
    columns = zip(scales.centre.tolist(), scales.spread.tolist(), strict=True)

    def measured(feature: Quantity | Categories) -> Quantity | Categories:
        own = [next(columns) for _ in feature.means]
        if isinstance(feature, Quantity):
            return feature.model_copy(update={"mean": own[0][0], "spread": own[0][1] or None})
        others = torch.tensor([mean for mean, _ in own], dtype=torch.float64)
        chances = torch.cat([1 - others.sum()[None], others]).clamp(min=LEAST_CHANCE)
        return feature.model_copy(update={"frequencies": tuple((chances / chances.sum()).tolist())})

    features = tuple(map(measured, encoding.features))
    outcome = encoding.outcome and measured(encoding.outcome)
    update = {
        "features": features,
        "outcome": outcome
        and outcome.model_copy(update={"mean": 0.0, "spread": None} if rates else {}),
        "measures": tuple(
            (name, quantity.model_copy(update={"mean": typical.get(name, 0.0), "spread": None}))
            for name, quantity in encoding.measures
        ),
    }
    return encoding.model_copy(update=update)


@dataclass(frozen=True)
class AskSquares(NoisyQuestion):
    bound: float
    kind: Literal["squares"] = "squares"

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        return (total(map(self._summed, view.blocks())),)

    def _summed(self, block: Block) -> Tensor:
        return clipped_grams(block.x / block.sizes.double().sqrt()[:, None, None], self.bound).sum


@dataclass(frozen=True)
class Decorrelating(Stage[Any]):
    """A pass is repeated in its own coordinates if noise hid some direction (as in CoinPress)."""

    passes: int = PASSES  # that are left, this one included
    squares: Released | None = None
    name = "describe"

    @property
    def done(self) -> bool:
        return self.squares is not None

    def cost(self, context: FitContext) -> float:
        spectral = _bound(context) * math.sqrt(2 * context.frame.width)
        return context.ledger.price(
            SPENDING.whitening_noise * context.population.clients / spectral,
            SPENDING.whitening_part,
        )

    def ask(self, context: FitContext) -> AskSquares:
        return AskSquares(_bound(context))

    def advance(self, answer: Released, context: FitContext) -> "Decorrelating":
        return replace(self, squares=answer)


def _bound(context: FitContext) -> float:
    width = context.frame.width
    return ROOM * math.sqrt(width + width**2 / context.population.typical_rows)


def decorrelated(frame: Whitening, squares: Released, faint: float = 0.0) -> tuple[Whitening, bool]:
    """The next whitening, and whether another pass would show more.

    An eigenvalue that noise could have made is raised to the noise's level, which acts as a ridge.
    So does `faint`, which is added to each.
    """
    ((sums, error),) = squares.estimates
    clients = max(float(sums[0, 0]), error)
    moments, floor = (sums + sums.T) / 2 / clients, error * math.sqrt(2 * len(sums)) / clients
    if floor >= 1:  # the columns are standardised already, and noise would only spoil that
        return frame, False
    shift = moments[0, 1:]
    values, vectors = torch.linalg.eigh(moments[1:, 1:] - shift.outer(shift))
    root = vectors * (values.clamp(min=floor) + faint).rsqrt() @ vectors.T
    centre = frame.centre + shift @ frame.inverse[1:, 1:]
    return replace(frame, centre=centre, rotation=frame.rotation @ root), bool(values[0] < floor)
