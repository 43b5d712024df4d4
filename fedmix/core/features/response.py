"""What the fit knows of the target before any model is fitted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.families.family import Family
from fedmix.core.families.registry import family_named
from fedmix.core.rows import Rows
from fedmix.errors import require


@dataclass(frozen=True)
class ResponseSums:
    """Over rows, each times its sample weight. Without exposures, each row has one unit."""

    exposure: Tensor  # ()
    responses: Tensor  # (m,)
    squares: Tensor  # (m,) of the responses, over the exposures
    weight: Tensor  # ()

    @staticmethod
    def of(rows: Rows, family: Family) -> "ResponseSums":
        responses, ones = family.responses(rows.y.double()), torch.ones_like(rows.y).double()
        weights, exposures = (
            ones if own is None else own.double() for own in (rows.sample_weights, rows.exposures)
        )
        squares = (weights / exposures) @ responses.square()
        return ResponseSums(weights @ exposures, weights @ responses, squares, weights.sum())


@dataclass(frozen=True)
class Response:
    family_name: str
    levels: Tensor  # (m,) the predictors from which the fit starts
    loss: float = 1.0  # about that start's mean loss, in the fit's coordinates
    row_weight: float = 1.0  # the sample weight that the fit counts as one row
    magnitude: float = 1.0  # about the most that a row adds to a sum, if the model is sound
    ceiling: float | None = None  # on a new row's predictor, before its offset

    def __post_init__(self) -> None:
        require(self.levels.shape == (self.family.outputs,), "the levels do not suit the family")

    @staticmethod
    def of(family_name: str, sums: ResponseSums, rows: int) -> "Response":
        family, mean_weight = family_named(family_name), float(sums.weight) / rows
        if family.linear:  # only the weights' ratios count, as the noise is learned
            return Response(family_name, torch.zeros_like(sums.responses), row_weight=mean_weight)
        means = sums.responses / sums.exposure
        variances = (sums.squares / sums.exposure - means.square()).clamp(min=0)
        levels, loss = family.start(means, variances)
        loss *= float(sums.exposure) / rows
        magnitude = max(1.0, mean_weight, float(sums.responses.sum()) / rows)
        return Response(family_name, levels, loss, 1.0, magnitude, family.ceiling(means, variances))

    @property
    def family(self) -> Family:
        return family_named(self.family_name)
