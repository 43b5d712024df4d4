"""What users of a classifier would try first: counting a client's labels, and fine-tuning."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot, pad

from fedmix.baselines.generalised import Logistic, Sample, minimise
from fedmix.baselines.linear import number_together

PENALTIES = 1e5, 3000.0, 300.0, 30.0  # on the move from a trained head, in rows
VALIDATION = 3  # one client in so many chooses among those
STEPS = 40  # of accelerated gradient descent, which nearly converges on a few rows
CELLS = 2**22  # numbers in one piece of work


@dataclass(frozen=True)
class Head:
    """One softmax regression for all clients, on features whose mean squared length is 1."""

    centre: np.ndarray
    scales: np.ndarray
    weights: Tensor  # (1 + d, C)
    usual: Tensor  # (C,) shares of the labels

    @staticmethod
    def of(rows: Sample, pooled: Logistic) -> "Head":
        """A table's columns have units of their own, so each is standardised."""
        spreads = rows.x.std(0)
        scales = np.where(spreads > 0, spreads, 1) * max(len(spreads), 1) ** 0.5
        slopes = torch.tensor(scales[:, None] * pooled.design.rotation) @ pooled.weights[1:]
        weights = torch.cat([pooled.weights[:1], slopes])
        return Head(pooled.design.centre, scales, weights, torch.ones(()))._counted(rows)

    @staticmethod
    def recalibrated(rows: Sample, trained: Tensor) -> "Head":
        """A (C, 1 + d) head, rescaled, and refitted as far as validation clients support."""
        centre, scale = rows.x.mean(0), float(rows.x.var(0).sum()) ** 0.5 or 1.0
        levels = trained[:, 0] + trained[:, 1:] @ torch.tensor(centre)
        weights = torch.column_stack([levels, scale * trained[:, 1:]]).T
        head = Head(centre, np.full(len(centre), scale), weights, torch.ones(()))
        held = pd.factorize(rows.clients)[0] % VALIDATION == 0
        training, validation = (Sample(*(v[part] for v in rows)) for part in (~held, held))
        penalty = min(
            PENALTIES, key=lambda one: float(head._refitted(training, one)._loss(validation))
        )
        return head._refitted(rows, penalty)._counted(rows)

    def predict(self, _history: Sample, rows: Sample) -> np.ndarray:
        return (self._features(rows) @ self.weights).softmax(1).numpy()

    def counts(self, strength: float, history: Sample, rows: Sample) -> np.ndarray:
        """The logits gain the logarithm of the client's smoothed label shares, over the usual."""
        known, asked, count = number_together(history.clients, rows.clients)
        counts = np.zeros((count, len(self.usual)))
        np.add.at(counts, (known, history.y.astype(int)), history.weights)
        shifts = (torch.tensor(counts) / self.usual + strength).log()
        return (self._features(rows) @ self.weights + shifts[asked]).softmax(1).numpy()

    def fine_tuned(self, levels: float, slopes: float, history: Sample, rows: Sample) -> np.ndarray:
        """Each client trains the head on its rows, held to it by a prior of these variances."""
        known, asked, count = number_together(history.clients, rows.clients)
        places = pd.Series(known).groupby(known).cumcount().to_numpy()

        def padded(values: Tensor) -> Tensor:
            batches = values.new_zeros(count, places.max(initial=0) + 1, values.shape[1])
            return batches.index_put((torch.tensor(known), torch.tensor(places)), values)

        x, masses = padded(self._features(history)), padded(torch.tensor(history.weights)[:, None])
        labels = padded(one_hot(torch.tensor(history.y).long(), len(self.usual)).double())
        prior = x * pad(x.new_full((len(self.centre),), slopes), (1, 0), value=levels)
        kernel, logits = prior @ x.mT, x @ self.weights
        steepest = 1 + (kernel.abs() * masses).sum(2).amax(1)[:, None, None] / 2
        momentum = (steepest.sqrt() - 1) / (steepest.sqrt() + 1)
        dual = ahead = torch.zeros_like(logits)
        for _ in range(STEPS):
            pulls = masses * (labels - (logits + kernel @ ahead).softmax(2))
            last, dual = dual, ahead + (pulls - ahead) / steepest
            ahead = dual + momentum * (dual - last)
        new, size = self._features(rows), max(1, CELLS // (x[0].numel() + dual[0].numel()))
        pieces = zip(new.split(size), torch.tensor(asked).split(size), strict=True)
        shifts = torch.cat([(own[:, None] @ prior[at].mT @ dual[at])[:, 0] for own, at in pieces])
        return (new @ self.weights + shifts).softmax(1).numpy()

    def _features(self, rows: Sample) -> Tensor:
        return pad(torch.tensor((rows.x - self.centre) / self.scales), (1, 0), value=1.0)

    def _loss(self, rows: Sample) -> Tensor:
        logits, y = self._features(rows) @ self.weights, torch.tensor(rows.y).long()
        return cross_entropy(logits, y, reduction="none") @ torch.tensor(rows.weights)

    def _counted(self, rows: Sample) -> "Head":
        usual = np.average(self.predict(rows, rows), 0, rows.weights)
        return replace(self, usual=torch.tensor(usual).clamp(min=torch.finfo().tiny))

    def _refitted(self, rows: Sample, penalty: float) -> "Head":
        """The penalty is on slopes of features that vary by 1 each. A level's is 1."""
        units = torch.full((len(self.weights), 1), (len(self.centre) / penalty) ** 0.5)
        units[0] = 1

        def moved(gain: Tensor, moves: Tensor) -> "Head":
            return replace(self, weights=gain * self.weights + units * moves)

        def losses(gain: Tensor, moves: Tensor) -> Iterable[Tensor]:
            yield moved(gain, moves)._loss(rows) + moves.square().sum() / 2

        return moved(
            *minimise(losses, (torch.ones(1), torch.zeros(self.weights.shape)), rows.weights.sum())
        )
