"""The parameters of a mixture of regressions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.block import Block, unweighted
from fedmix.core.families.family import Family
from fedmix.core.families.registry import FAMILIES
from fedmix.core.mixture.drift import Drift
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.kalman import CHUNK
from fedmix.core.stacked import Stacked
from fedmix.errors import require

NO_EXTRAS = torch.zeros(0)  # stands for zeros of the shape that the family needs


@dataclass(frozen=True)
class Mixture(Stacked):
    """K regressions. A client of component k has the weights w_k + directions · F_k · N(0, I).

    The second term is the client's random effects. With q = 0 there are none. Where the family has
    several predictors, the p weights are those of the first, then of the second, and so on.
    """

    weights: Tensor  # (K, p)
    dispersions: Tensor  # (K,) the noise's squared scale
    shares: Tensor  # (K,)
    factors: Tensor  # (K, q, q)
    directions: Tensor  # (p, q)
    family_name: str
    gates: Tensor | None = None  # (K, columns) a client's log odds, on a row; else the shares hold
    extras: Tensor = NO_EXTRAS  # (K, E) the family's own further parameters
    prior: HeadPrior | None = None  # over all of a client's weights, in place of the q directions
    drift: Drift | None = None  # of a client's level in time, beside them
    shared = ("directions", "family_name", "prior", "drift")

    def __post_init__(self) -> None:
        require(self.family_name in FAMILIES, "a mixture's family is unknown")
        shape = *self.weights.shape[:1], len(FAMILIES[self.family_name].extras)
        if self.extras is NO_EXTRAS:
            object.__setattr__(self, "extras", self.weights.new_zeros(shape))
        require(
            self.weights.dim() == self.directions.dim() == 2
            and self.dispersions.shape == self.shares.shape == self.weights.shape[:1]
            and len(self.directions) == self.width
            and self.extras.shape == shape
            and self.factors.shape == (len(self), self.rank, self.rank)
            and (self.gates is None or self.gates.shape == (len(self), self.columns)),
            "the arrays of a mixture disagree in shape",
        )
        if self.prior is not None:
            labels = len(self.family.label_shares(self.weights.new_zeros(self.family.outputs)))
            sizes = self.rank, 1 + len(self.prior.rotation.factor), len(self.prior.usual)
            require(sizes == (0, self.columns, labels), "a mixture's prior does not suit it")
        suits = self.drift is None or (self.rank and len(self.drift.clock) == self.columns)
        require(suits, "a mixture's drift does not suit it")
        positive = (self.dispersions > 0).all() and (self.shares > 0).all()
        require(positive, "a mixture's dispersions and shares must be positive")
        require(self.width % self.family.outputs == 0, "a mixture's weights do not suit its family")

    @staticmethod
    def plain(
        weights: Tensor, dispersions: Tensor, family_name: str, shares: Tensor | None = None
    ) -> "Mixture":
        """Without random effects, and in the form that the family gives to a list of groups."""
        shares = torch.ones_like(dispersions) if shares is None else shares
        factors, directions = weights.new_zeros(len(weights), 0, 0), weights.T[:, :0]
        name = FAMILIES[family_name].listed_as or family_name
        return Mixture(weights, dispersions, shares / shares.sum(), factors, directions, name)

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name].given(self.extras)

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def columns(self) -> int:
        """The weights of one predictor."""
        return self.width // self.family.outputs

    @property
    def intercepts(self) -> Tensor:
        """(p,) which weights are intercepts."""
        return torch.arange(self.width) % self.columns == 0

    @property
    def rank(self) -> int:
        return self.directions.shape[1]

    @property
    def mean(self) -> Tensor:
        """(p,) the mean of the clients' weights."""
        return self.shares @ self.weights / self.shares.sum()

    @property
    def offsets(self) -> Tensor:
        return self.weights - self.mean

    @property
    def typical_dispersion(self) -> Tensor:
        return (self.shares @ self.dispersions.log() / self.shares.sum()).exp()

    @property
    def covariances(self) -> Tensor:
        """(K, q, q) of the random effects."""
        return self.factors @ self.factors.mT

    @property
    def relative_factors(self) -> Tensor:
        return self.factors / self.dispersions.sqrt()[:, None, None]

    @property
    def total_variance(self) -> Tensor:
        """In whitened coordinates, the squared error of `mean` on all clients."""
        own = self.dispersions + self.offsets.square().sum(1) + self.factors.square().sum((1, 2))
        return self.shares @ own / self.shares.sum()

    def log_priors(self, block: Block) -> Tensor:
        """(B, K), or (K,) if all clients have the same. Any row shows its client's attributes."""
        if self.gates is None:
            return self.shares.log().to(block.x)
        return (unweighted(block.x[:, 0]) @ self.gates.to(block.x).T).log_softmax(1)

    def effect_variances(self, x: Tensor) -> Tensor:
        """(n, K) of the one predictor of (n, p) rows, between the clients of a component."""
        if self.prior is not None:
            return self.prior.rows(x).square().sum(1).outer(self.dispersions)
        variances = (x.to(self.directions) @ self.directions @ self.factors).square().sum(2).T
        drifts = 0 if self.drift is None else self.drift.loadings.square().sum()
        return variances + drifts * x[:, :1].square() * self.dispersions

    def span(self, exact: bool) -> Tensor:
        """(p, m) where curvatures are exact: everywhere, or where random effects change them."""
        return torch.eye(self.width).to(self.weights) if exact else self.directions

    def cells(self, block: Block, span: int = 0) -> int:
        """About how many numbers it takes to explain one batch, with curvatures along a span."""
        outputs = self.family.outputs
        per_row = max(self.rank, 1, span * (outputs > 1))
        if self.drift is not None:
            per_row = max(per_row, span, 0 if self.family.linear else min(block.y.shape[1], CHUNK))
        return len(self) * outputs * block.y.shape[1] * per_row + span**2

    def narrowed(self, part: float) -> "Mixture":
        """With so much of the random effects' spread."""
        return replace(self, factors=part * self.factors)

    def drifting(self, drift: Drift) -> "Mixture":
        """With the noise that leaves a forecast of the next row as uncertain as it was."""
        before = 1 if self.drift is None else self.drift.innovation
        ratio = before / drift.innovation if self.family.linear else 1
        return replace(self, drift=drift, dispersions=ratio * self.dispersions)

    def dense(self) -> "Mixture":
        """With the normal part of its `prior` as directions, which a narrow model can afford."""
        if self.prior is None:
            return self
        directions = torch.block_diag(*[self.prior.loadings] * self.family.outputs)
        factors = self.dispersions.sqrt()[:, None, None] * torch.eye(directions.shape[1])
        return replace(self, factors=factors, directions=directions, prior=None)

    def normalised(self) -> "Mixture":
        return replace(self, shares=self.shares / self.shares.sum())
