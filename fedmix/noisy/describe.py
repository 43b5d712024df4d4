"""The coordinates of a private fit: from the columns' scales, and from their noisy moments."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.data.block import Block, trials_in
from fedmix.data.rows import Rows
from fedmix.families import FAMILIES, Family, family_name
from fedmix.features.response import Response, ResponseSums
from fedmix.features.whitening import Whitening
from fedmix.noisy.clipping import clipped_grams
from fedmix.noisy.noise import Released
from fedmix.noisy.question import TOO_SMALL, NoisyKnown, NoisyQuestion, NoisyStage
from fedmix.noisy.rates import Events
from fedmix.noisy.scaling import Scaling
from fedmix.protocol.aggregation import total
from fedmix.protocol.holding import Holding
from fedmix.protocol.known import Known
from fedmix.tables import Encoding, Target
from fedmix.tables.categories import Categories
from fedmix.tables.quantity import Quantity
from fedmix.tables.text import listed, quoted

TARGET_PART = 0.25  # of a client's squared norm, at least, since no fit can do without the target
LEAST_CHANCE = 1e-3  # of a class or a category, whatever the noise makes of it
ROOM = 1.5  # the bound on a client's moments, over their norm for whitened normal rows
MOMENT_NOISE, MOMENTS_PART = 0.1, 0.06  # wanted in an eigenvalue, and the most that it may cost
PASSES = 2
NO_SCALE = f"{TOO_SMALL}: not even the size of the target shows, so the model has learned nothing"


def family_of(target: Target) -> Family:
    return FAMILIES[family_name(target.family, len(target.labels))]


def surveyed(rows: Rows, target: Target) -> Rows:
    """With the columns whose scales are needed as x: the features, the responses, the measures.

    Its weights are how many rows each stands for.
    """
    family, weights, trials = family_of(target), rows.sample_weights, None
    if weights is not None and not family.linear:
        trials = trials_in(weights).double()
        weights = weights / trials
    responses = family.responses(rows.y.double())
    if rows.exposures is not None:
        responses = responses / rows.exposures[:, None]
    measures = [one for one in (rows.exposures, weights) if one is not None]
    return replace(
        rows, x=torch.column_stack([rows.x, responses, *measures]), sample_weights=trials
    )


def first_scaling(known: Known, rounds: int) -> Scaling:
    features = [False] * len(known.columns)
    if known.encoding is not None:
        features = [isinstance(f, Categories) for f in known.encoding.features for _ in f.means]
    outputs = family_of(known.target).outputs
    indicators = features + [bool(known.classes)] * outputs + [False] * len(known.target.sources)
    vital = torch.zeros(len(indicators), dtype=torch.float64)
    vital[len(features) :][:outputs] = 1
    weights = (vital * TARGET_PART * len(vital) / outputs).clamp(min=1).sqrt()
    return Scaling.start(torch.tensor(indicators), weights, vital, rounds)


def _typical(known: Known, scales: Scaling) -> dict[str, float]:
    """The mean exposure and the mean weight, of those that the table has and that have shown."""
    names = sorted(known.target.sources)
    means = scales.centre[len(scales.centre) - len(names) :].tolist()
    return {name: mean for name, mean in zip(names, means, strict=True) if mean > 0}


def events_of(known: NoisyKnown, scales: Scaling) -> Events:
    """Once the fit is `scaled`."""
    response, typical = known.frame.response, _typical(known, scales)
    weight, at = typical.get("sample_weight", 1) / response.row_weight, len(known.frame.centre)
    if known.classes:
        means = scales.centre[at:][: response.family.outputs]
        chances = response.family.predictions(means).clamp(min=LEAST_CHANCE)
        return Events(tuple(chances.tolist()), 1.0, weight)
    if response.family.linear or scales.tops is None or scales.nonzero is None:
        return Events()
    chance = max(float(scales.nonzero[at]) / known.population.clients, LEAST_CHANCE)
    largest = float(scales.tops[at]) * typical.get("exposure", 1) - 1  # counts lie under a radius
    return Events((chance,), max(largest, 1.0), weight)


def scaled(known: NoisyKnown, scales: Scaling) -> NoisyKnown:
    """With the encoding's means, and a whitening that only standardises."""
    family, sources = family_of(known.target), known.target.sources
    sizes = [len(scales.centre) - family.outputs - len(sources), family.outputs, len(sources)]
    (centre, means, _), (spread, spreads, _) = (
        values.split(sizes) for values in (scales.centre, scales.spread)
    )
    typical, level, scale = _typical(known, scales), 0.0, 1.0
    if family.linear:
        level, scale = float(means), float(spreads) or 1.0
    elif known.classes:
        means = means.clamp(LEAST_CHANCE, 1 - LEAST_CHANCE)
    else:
        means = means.maximum(LEAST_CHANCE * spreads).where((spreads > 0) | (means > 0), 1)
    exposure, weight = (means.new_tensor(typical.get(m, 1)) for m in ("exposure", "sample_weight"))
    exposure = exposure * weight
    sums = ResponseSums(exposure, exposure * means, exposure * (means**2 + spreads**2), weight)
    response = Response.of(family_name(known.family, len(known.classes)), sums, rows=1)
    rotation = (1 / spread).nan_to_num(posinf=0).diag()[:, spread > 0]
    pooled = torch.nn.functional.pad(0 * centre, (1, 0), value=level)
    slopes = centre.new_zeros(rotation.shape[1])
    whitening = Whitening(centre, spread, rotation, pooled, scale, slopes, response)
    known = replace(known, whitening=whitening)

    names = [f"x[:, {column}]" for column in range(len(centre))]
    if known.encoding is not None:
        names = known.encoding.names
        known = replace(
            known, encoding=_measured(known.encoding, scales, typical, "exposure" in sources)
        )
    if not (spreads.any() or scales.centre[len(centre)]):
        return known.remarked(NO_SCALE)
    unused = [quoted(name) for name, own in zip(names, spread, strict=True) if not own]
    why = "columns given no slope, as they are constant or the privacy budget hides how they vary"
    return known.remarked(f"{why}: {listed(unused)}") if unused else known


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

    def sums(self, holding: Holding) -> tuple[Tensor, ...]:
        return (total(map(self._summed, holding.blocks())),)

    def _summed(self, block: Block) -> Tensor:
        return clipped_grams(block.x / block.sizes.double().sqrt()[:, None, None], self.bound).sum


@dataclass(frozen=True)
class Decorrelating(NoisyStage):
    """A pass is repeated in its own coordinates if noise hid some direction (as in CoinPress)."""

    passes: int = PASSES  # that are left, this one included
    squares: Released | None = None
    name = "describe"

    @property
    def done(self) -> bool:
        return self.squares is not None

    def cost(self, known: NoisyKnown) -> float:
        spectral = _bound(known) * math.sqrt(2 * known.frame.width)
        return known.price(MOMENT_NOISE * known.population.clients / spectral, MOMENTS_PART)

    def ask(self, known: Known) -> AskSquares:
        assert isinstance(known, NoisyKnown)
        return AskSquares(_bound(known))

    def advance(self, answer: Released, known: Known) -> "Decorrelating":
        return replace(self, squares=answer)


def _bound(known: NoisyKnown) -> float:
    width = known.frame.width
    return ROOM * math.sqrt(width + width**2 / known.population.typical_rows)


def decorrelated(frame: Whitening, squares: Released) -> tuple[Whitening, bool]:
    """The next whitening, and whether another pass would show more.

    An eigenvalue that noise could have made is raised to the noise's level, which acts as a ridge.
    """
    ((sums, error),) = squares.estimates
    clients = max(float(sums[0, 0]), error)
    moments, floor = (sums + sums.T) / 2 / clients, error * math.sqrt(2 * len(sums)) / clients
    if floor >= 1:  # the columns are standardised already, and noise would only spoil that
        return frame, False
    shift = moments[0, 1:]
    values, vectors = torch.linalg.eigh(moments[1:, 1:] - shift.outer(shift))
    root = vectors * values.clamp(min=floor).rsqrt() @ vectors.T
    centre = frame.centre + shift @ frame.inverse[1:, 1:]
    return replace(frame, centre=centre, rotation=frame.rotation @ root), bool(values[0] < floor)
