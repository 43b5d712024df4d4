"""Class labels: logistic regression for two, and softmax regression for more.

A label is the class whose predictor is largest once noise is added. Logistic noise is much like
normal noise of variance 8/π (MacKay 1992), which is therefore the dispersion. More noise, or an
uncertain predictor, acts as a temperature.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from fedmix.core.block import Block, gram, weighted_grams
from fedmix.core.families.family import Family, Working

LOGISTIC_NOISE = 8 / math.pi
LEAST_CHANCE = 1e-12  # so that no loss is infinite
NEGLIGIBLE_LOGIT = 18.0  # below the largest; products of smaller chances turn denormal, and slow


class Classes(Family):
    reweightings = 5
    stride = 3.0
    prior_variance = 25.0
    first_dispersion = LOGISTIC_NOISE

    @abstractmethod
    def _chances(self, logits: Tensor) -> Tensor:
        """(B, n, m, K) from the logits."""

    @abstractmethod
    def _log_chance(self, y: Tensor, logits: Tensor) -> Tensor:
        """(B, n, K) of each row's own class."""

    @abstractmethod
    def _working(self, pulls: Tensor, chances: Tensor, factors: Tensor) -> Working:
        """From the (B, n, m, K) pulls, and the factors on the softmax's own curvature."""

    def terms(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> tuple[Tensor, Working]:
        logits, temperatures = self._logits(predictors, dispersions, variances)
        rows = (
            self._log_chance(block.y, logits) * temperatures / _temperature(dispersions).to(logits)
        )
        return block.weighed(rows).sum(1), self.working(block, predictors, dispersions, variances)

    def working(
        self, block: Block, predictors: Tensor, dispersions: Tensor, variances: Tensor | None = None
    ) -> Working:
        logits, temperatures = self._logits(predictors, dispersions, variances)
        chances = self._chances(logits)
        gains = (dispersions / _temperature(dispersions)).to(logits)
        gains = block.weighed(gains.expand(*block.y.shape, logits.shape[3]))
        pulls = (self.responses(block.y)[..., None] - chances).mul_(gains[:, :, None])
        return self._working(pulls, chances, (gains / temperatures)[:, :, None])

    def dispersion(self, old: Tensor, pearson: Tensor, terms: Tensor) -> Tensor:
        """It cannot be told from the size of the weights."""
        return torch.full_like(old, LOGISTIC_NOISE)

    def mean(self, predictors: Tensor, dispersions: Tensor, variances: Tensor | None) -> Tensor:
        return self._chances(self._logits(predictors, dispersions, variances)[0]).flatten(1, 2)

    def label_shares(self, levels: Tensor) -> Tensor:
        return self.predictions(self._chances(levels.view(1, 1, -1, 1)).flatten())

    def noise(self, scales: Tensor) -> Tensor:
        return torch.zeros_like(scales)

    def _logits(
        self, predictors: Tensor, dispersions: Tensor, variances: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The (B, n, m, K) tempered predictors, and the temperatures."""
        noise = dispersions if variances is None else dispersions + variances
        temperatures = _temperature(noise).to(predictors)
        by_class = predictors.unflatten(1, (-1, self.outputs))
        return by_class / (
            temperatures if variances is None else temperatures[:, :, None]
        ), temperatures


def _temperature(noise: Tensor) -> Tensor:
    return (noise / LOGISTIC_NOISE).clamp(min=1).sqrt()


def _entropy(chances: Tensor) -> float:
    return float(torch.special.entr(chances).sum())


class TwoClasses(Classes):
    """The one predictor is the log odds of the second class."""

    def start(self, means: Tensor, variances: Tensor) -> tuple[Tensor, float]:
        return means.logit(LEAST_CHANCE), _entropy(torch.cat([means, 1 - means]))

    def loss(self, y: Tensor, means: Tensor) -> Tensor:
        return -means.where(y[..., None] > 0, 1 - means).clamp(min=LEAST_CHANCE).log()

    def predictions(self, means: Tensor) -> Tensor:
        return torch.cat([1 - means, means], -1)

    def head(self, coefficients: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(coefficients), coefficients])

    def from_head(self, outputs: Tensor) -> Tensor:
        return outputs.diff(dim=-1) if outputs.shape[-1] == 2 else outputs

    def _chances(self, logits: Tensor) -> Tensor:
        return logits.clamp(min=-NEGLIGIBLE_LOGIT).sigmoid_()

    def _log_chance(self, y: Tensor, logits: Tensor) -> Tensor:
        return logsigmoid((2 * y - 1)[..., None] * logits[:, :, 0])

    def _working(self, pulls: Tensor, chances: Tensor, factors: Tensor) -> Working:
        return Working.of(pulls[:, :, 0], (1 - chances).mul_(chances).mul_(factors)[:, :, 0])


@dataclass(frozen=True)
class SoftmaxWorking(Working):
    """Only differences between a row's predictors count, so each is taken from their mean."""

    shares: Tensor  # (B, n, m, K) the weights, as parts of their row's

    @property
    def row_masses(self) -> Tensor:
        own = self.weights.view(self.shares.shape) * (1 - self.shares)
        return own.sum(2) / (self.shares.shape[2] - 1)

    @property
    def output_masses(self) -> Tensor:
        count = self.shares.shape[2]
        return (
            (self.weights.view(self.shares.shape) * (1 - self.shares)).sum(1) * count / (count - 1)
        )

    def contrasts(self, z: Tensor) -> Tensor:
        by_class = z.unflatten(1, self.shares.shape[1:3])
        means = torch.einsum("bnmk,bnmq->kbnq", self.shares, by_class)
        return (by_class - means[:, :, :, None]).flatten(2, 3)

    def curvature(self, block: Block, z: Tensor, posterior: Tensor) -> Tensor:
        weights, outputs = posterior[:, None] * self.weights, self.shares.shape[2]
        if z.shape[2] < outputs * block.x.shape[2]:
            return gram(weights.sqrt().permute(2, 0, 1)[..., None] * self.contrasts(z))
        # Along all the weights, it is one weighted product of the rows for each pair of classes.
        others = torch.eye(outputs).to(z)[..., None] - self.shares[:, :, None]
        pairs = weights.view(self.shares.shape)[:, :, :, None] * others
        grams = weighted_grams(block.x, pairs.flatten(2)).unflatten(0, pairs.shape[2:])
        return grams.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)

    def centred(self, values: Tensor) -> Tensor:
        by_class = values.view(self.shares.shape)
        return (by_class - (self.shares * by_class).sum(2, keepdim=True)).flatten(1, 2)

    def row_variances(self, variances: Tensor) -> Tensor:
        """That of the difference between two classes, drawn by their chances."""
        within = (self.shares * variances.reshape(self.shares.shape)).sum(2)
        return 2 * within / (self.shares * (1 - self.shares)).sum(2).clamp(min=LEAST_CHANCE)


class ManyClasses(Classes):
    """One predictor for each class, so that no class is treated apart."""

    def __init__(self, count: int) -> None:
        self.outputs = count

    def responses(self, y: Tensor) -> Tensor:
        return (y[..., None] == torch.arange(self.outputs, device=y.device)).to(y)

    def start(self, means: Tensor, variances: Tensor) -> tuple[Tensor, float]:
        logits = means.clamp(min=LEAST_CHANCE).log()
        return logits - logits.mean(), _entropy(means)

    def loss(self, y: Tensor, means: Tensor) -> Tensor:
        own = _own_class(y, means.unflatten(1, (-1, self.outputs)))
        return -own.clamp(min=LEAST_CHANCE).log()

    def without_targets(self, predictors: Tensor, dispersions: Tensor) -> Working:
        chances = self._chances(self._logits(predictors, dispersions, None)[0])
        return SoftmaxWorking(0 * predictors, chances.flatten(1, 2), chances)

    def coefficients(self, weights: Tensor) -> Tensor:
        """Against the first class, as is usual for multinomial logits."""
        by_class = weights.unflatten(-1, (self.outputs, -1))
        return by_class - by_class[..., :1, :]

    def head(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def _chances(self, logits: Tensor) -> Tensor:
        odds = (logits - logits.amax(2, keepdim=True)).clamp(min=-NEGLIGIBLE_LOGIT).exp_()
        return odds / odds.sum(2, keepdim=True)

    def _log_chance(self, y: Tensor, logits: Tensor) -> Tensor:
        return _own_class(y, logits) - logits.logsumexp(2)

    def _working(self, pulls: Tensor, chances: Tensor, factors: Tensor) -> Working:
        plain = Working.of(pulls.flatten(1, 2), (chances * factors).flatten(1, 2))
        weights = plain.weights.view(chances.shape)
        totals = weights.sum(2, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
        return SoftmaxWorking(plain.residuals, plain.weights, weights / totals)


def _own_class(y: Tensor, values: Tensor) -> Tensor:
    """(B, n, K) from (B, n, m, K) values."""
    return values.take_along_dim(y.long()[..., None, None], 2)[:, :, 0]
