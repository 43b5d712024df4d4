"""What the engine needs to know of a likelihood.

A row has m linear predictors: one, or one for each class. They lie side by side along the rows'
axis, whose length is then N = n · m.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.block import Block, weighted_grams

LONGEST_RESIDUAL = 1e3  # a working residual is held to this, by raising its row's weight


@dataclass(frozen=True)
class Working:
    """The weighted least squares that matches a likelihood at some predictors.

    The log-likelihood has the slope weight · residual / dispersion, and the curvature
    weight / dispersion.
    """

    residuals: Tensor  # (B, N, K)
    weights: Tensor  # (B, N, K), or (B, N, 1) if all components share them; 0 on the padding

    @classmethod
    def of(cls, pulls: Tensor, weights: Tensor) -> "Working":
        weights = weights.maximum(pulls.abs() / LONGEST_RESIDUAL)
        return cls(pulls / weights.clamp(min=torch.finfo(pulls.dtype).tiny), weights)

    @property
    def pulls(self) -> Tensor:
        """(B, N, K) the slopes, times the dispersion."""
        return self.weights * self.residuals

    @property
    def row_masses(self) -> Tensor:
        """(B, n, K or 1) each row's curvature along one predictor, times the dispersion."""
        return self.weights

    @property
    def output_masses(self) -> Tensor:
        """(B, m, K or 1) each batch's along each predictor."""
        return self.masses[:, None]

    @property
    def masses(self) -> Tensor:
        return self.row_masses.sum(1)

    def picked(self, batches: Tensor, components: Tensor) -> "Working":
        """For pairs of a batch and a component, as so many batches with a single component."""
        count = self.residuals.shape[2]
        values = (one.expand(*one.shape[:-1], count) for one in vars(self).values())
        return type(self)(*(one[batches, ..., components][..., None] for one in values))

    def contrasts(self, z: Tensor) -> Tensor:
        """(K or 1, B, N, q) the part of the (B, N, q) predictors that the likelihood depends on."""
        return z[None]

    def curvature(self, block: Block, z: Tensor, posterior: Tensor) -> Tensor:
        """(K, q, q) along the block's (B, N, q) z, each batch by its (B, K) responsibilities."""
        if self.weights.shape[2] == 1:  # shared by the components, so each batch's matrix is too
            return torch.einsum("bk,bij->kij", posterior, (self.weights * z).mT @ z)
        return weighted_grams(z, posterior[:, None] * self.weights)

    def centred(self, values: Tensor) -> Tensor:
        """The same for (B, N, K) values, each of its own component."""
        return values

    def row_variances(self, variances: Tensor) -> Tensor:
        """(B, n, K) one for each row, from the (B, N, K) variances of its contrasts."""
        return variances


class Family(ABC):
    """A dispersion is the variance of the noise, on the scale of the predictor."""

    outputs: int = 1  # m
    linear: bool = False  # whether the predictor is the target's mean, in the target's own units
    precise: bool = False  # whether it needs float64, even without random effects
    listed_as: str | None = None  # a sturdier family, if the search for groups should use one
    reweightings: int  # steps that find a client's random effects; 1 if the weights are constant
    stride: float = math.inf  # the most by which one of Newton's steps may move a predictor
    prior_variance: float = math.inf  # of a standardised weight, which keeps it finite
    first_dispersion: float = 1.0
    sharpness: float = 1.0  # the likelihood's mean curvature, over that of the working values
    extras: tuple[str, ...] = ()  # E more parameters of each component, named for users. 0 is none.
    wild: float = math.inf  # a row so many standard deviations out is ignored

    @abstractmethod
    def terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        """The (B, K) log-likelihoods at (B, N, K) predictors, and the working values there.

        Both are averaged over normal errors in the predictors, of the (B, n, K) `variances`.
        """

    def working(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> Working:
        return self.terms(block, predictors, dispersions, variances)[1]

    def without_targets(self, predictors: Tensor, dispersions: Tensor) -> Working:
        """For new rows, of which only the contrasts and their variances are wanted."""
        return Working(0 * predictors, torch.ones_like(predictors))

    def selection_terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        """As `terms`, for a client who selects on a few rows."""
        return self.terms(block, predictors, dispersions, variances)

    def pulls(self, block: Block, predictors: Tensor) -> Tensor:
        """(B, N, K) minus the slope of a loss whose curvature is about 1 at most."""
        return self.working(block, predictors, predictors.new_tensor(self.first_dispersion)).pulls

    def dispersion_terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """(B, K, 2) the dispersion's score and information, if `dispersion` needs them."""
        return predictors.new_zeros(len(block), len(dispersions), 2)

    @abstractmethod
    def dispersion(self, old: Tensor, pearson: Tensor, terms: Tensor) -> Tensor:
        """(K,) the next ones, from Pearson's estimates or from the (K, 2) `dispersion_terms`."""

    def given(self, extras: Tensor) -> "Family":
        """The likelihood of components with these (K, E) extra parameters."""
        return self

    def extra_terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """(B, K, ·) whose sums over batches set the extra parameters."""
        return predictors.new_zeros(len(block), len(dispersions), 0)

    def fitted_extras(self, terms: Tensor) -> Tensor:
        """(K, E) from those sums."""
        return terms

    def own_dispersion(self, distances: Tensor, rows: Tensor) -> Tensor | float:
        """A client's dispersion over its group's, given its squared Mahalanobis distances."""
        return 1.0

    def weighted(self, block: Block) -> Block:
        """The block as this family takes it, if its rows have weights."""
        return block

    def row_dispersions(self, block: Block, dispersions: Tensor) -> Tensor:
        """(K,), or (B, n, K) if a row's weight changes its noise."""
        return dispersions

    def responses(self, y: Tensor) -> Tensor:
        """(..., m) the numbers whose means the predictors set."""
        return y[..., None]

    def start(self, means: Tensor, variances: Tensor) -> tuple[Tensor, float]:
        """The (m,) predictors of a model without slopes, and roughly its mean loss.

        Both follow from the (m,) moments of the responses.
        """
        return means, float(variances)

    def label_shares(self, levels: Tensor) -> Tensor:
        """(C,) at the (m,) predictors of a model without slopes, or (0,) if there are no labels."""
        return levels[:0]

    def ceiling(self, means: Tensor, variances: Tensor) -> float | None:
        """From the same moments, a bound on new rows' predictors, if the link can explode."""
        return None

    def own_ceilings(self, history: Block, ceiling: float) -> Tensor:
        """(B,) the bound, raised for a client who has shown larger targets."""
        return history.y.new_full((len(history),), ceiling)

    @abstractmethod
    def mean(self, predictors: Tensor, dispersions: Tensor, variances: Tensor | None) -> Tensor:
        """(B, N, K) of the responses, averaged over errors in the predictors as `terms` is."""

    @abstractmethod
    def loss(self, y: Tensor, means: Tensor) -> Tensor:
        """(B, n, K) by which models are compared, for (B, n) targets and (B, N, K) means."""

    def cdf(
        self, y: Tensor, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> Tensor:
        """The predictive distribution function of a new row's target, where targets are ordered."""
        raise NotImplementedError

    def target_at(self, predictors: Tensor) -> Tensor:
        """The targets that lie at these points on the predictors' scale."""
        return predictors

    # What users are shown.

    def predictions(self, means: Tensor) -> Tensor:
        """(..., 1), or (..., C) for classes, from the (..., m) means of the responses."""
        return means

    def coefficients(self, weights: Tensor) -> Tensor:
        """(..., p) from (..., m · p) weights, or (..., C, p) for more than two classes."""
        return weights

    def head(self, coefficients: Tensor) -> Tensor:
        """(1 or C, p) one client's coefficients, with a row for each output of its own model."""
        return coefficients[None]

    def from_head(self, outputs: Tensor) -> Tensor:
        """(..., m) predictors, from the (..., 1 or C) outputs of a head."""
        return outputs

    def noise(self, scales: Tensor) -> Tensor:
        """The standard deviation of a row's own noise, from the dispersions' square roots."""
        return scales
