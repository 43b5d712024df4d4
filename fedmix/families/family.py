"""What the engine needs to know of a likelihood."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from fedmix.data.block import Block


@dataclass(frozen=True)
class Terms:
    """The likelihood at a linear predictor, and the weighted least squares that matches it there.

    A row's log-likelihood has the slope weight · residual / dispersion, and the curvature
    weight / dispersion.
    """

    log_likelihood: Tensor  # (B, K) of each batch
    residuals: Tensor  # (B, n, K) working residuals
    weights: Tensor  # (B, n, K), or (B, n, 1) if all components share them; 0 on the padding


class Family(ABC):
    reweightings: int  # steps that find a client's random effects; 1 if the weights are constant
    wild: float = math.inf  # a row so many standard deviations out is ignored
    deviation_per_scale: float = 1.0  # the noise's standard deviation, at a dispersion of 1

    @abstractmethod
    def terms(self, block: Block, predictors: Tensor, dispersions: Tensor) -> Terms:
        """At (B, n, K) linear predictors, for components with the (K,) dispersions."""

    def selection_terms(self, block: Block, predictors: Tensor, dispersions: Tensor) -> Terms:
        """As `terms`, for a client who selects on a few rows."""
        return self.terms(block, predictors, dispersions)

    def dispersion(self, squares: Tensor, freedom: Tensor) -> Tensor:
        """(K,) from weighted squared residuals and their degrees of freedom: Pearson's estimate."""
        return squares / freedom

    def own_dispersion(self, distances: Tensor, rows: Tensor) -> Tensor | float:
        """A client's dispersion over its group's, given its squared Mahalanobis distances."""
        return 1.0

    @abstractmethod
    def cdf(self, y: Tensor, predictors: Tensor, dispersions: Tensor) -> Tensor:
        """The predictive distribution function of a new row's target."""
