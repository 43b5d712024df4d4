"""Ways to personalise a trained head, each with a grid of settings."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from scipy.special import softmax
from sklearn.linear_model import RidgeCV
from torch import nn

from benchmarks.data.class_data import Clients
from fedmix.baselines.generalised import Sample
from fedmix.baselines.heads import Head
from fedmix.baselines.scoring import STRENGTHS
from fedmix.head import weights_of

Method = Callable[[Clients, Clients], np.ndarray]  # (clients, rows, outputs) from a history
LEVELS, SLOPES = (0.03, 0.1, 0.3, 1, 3), (0, 0.1, 0.3, 1, 3, 10, 30)
PARTS, WIDTHS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5), (0.03, 0.1, 0.3, 1, 10)


def loss(predictions: np.ndarray, clients: Clients) -> float:
    y = clients.y.numpy()[..., None]
    if predictions.shape[2] == 1:
        return float(np.mean((predictions - y) ** 2))
    return float(-np.log(np.take_along_axis(predictions, y, 2).clip(1e-9)).mean())


def peers(trained: nn.Linear, known: Clients) -> dict[str, list[Method]]:
    """Each with all its settings. All start from the head, recalibrated on the known clients."""
    methods = (_for_classes if trained.out_features > 1 else _for_numbers)(trained, known)
    length, outputs = float(known.x.flatten(0, 1).var(0).sum().sqrt()), trained.out_features

    def neighbours(part: float, width: float, own: Clients, asked: Clients) -> np.ndarray:
        """kNN-Per (Marfoq et al. 2022)."""
        targets = np.eye(outputs)[own.y] if outputs > 1 else own.y.numpy()[..., None]
        votes = softmax(-torch.cdist(asked.x, own.x).numpy() / width / length, 2) @ targets
        return part * votes + (1 - part) * methods["global"][0](own, asked)

    return methods | {"kNN-Per": [partial(neighbours, *one) for one in product(PARTS, WIDTHS)]}


def _sample(clients: Clients) -> Sample:
    x, y, ids = (values.numpy() for values in clients.rows())
    return Sample(x.astype(float), y, ids, np.ones(len(y)), np.ones(len(y)))


def _for_classes(trained: nn.Linear, known: Clients) -> dict[str, list[Method]]:
    head = Head.recalibrated(_sample(known), weights_of(trained))

    def method(predict: Callable[..., np.ndarray], *settings: float) -> Method:
        return lambda own, asked: predict(*settings, _sample(own), _sample(asked)).reshape(
            *asked.y.shape, -1
        )

    return {
        "global": [method(head.predict)],
        "label counts": [method(head.counts, strength) for strength in STRENGTHS],
        "fine-tuned": [method(head.fine_tuned, *one) for one in product(LEVELS, SLOPES)],
    }


def _for_numbers(trained: nn.Linear, known: Clients) -> dict[str, list[Method]]:
    x, y, _ = known.rows()
    line = np.polyfit(trained(x)[:, 0], y, 1)
    rest = RidgeCV(np.logspace(1, 6, 11)).fit(x, y - np.polyval(line, trained(x)[:, 0].numpy()))
    centre, length = x.mean(0), x.var(0).sum().sqrt()

    def shared(_: Clients, asked: Clients) -> np.ndarray:
        moved = asked.x.numpy() @ rest.coef_ + rest.intercept_
        return np.polyval(line, trained(asked.x).numpy()) + moved[..., None]

    def fine_tuned(levels: float, slopes: float, own: Clients, asked: Clients) -> np.ndarray:
        seen, new = (((one.x - centre) / length).numpy() for one in (own, asked))
        gram, across = (levels + slopes * rows @ seen.transpose(0, 2, 1) for rows in (seen, new))
        residuals = own.y.numpy()[..., None] - shared(own, own)
        return shared(own, asked) + across @ np.linalg.solve(
            gram + np.eye(gram.shape[1]), residuals
        )

    return {
        "global": [shared],
        "fine-tuned": [partial(fine_tuned, *one) for one in product(LEVELS, SLOPES)],
    }
