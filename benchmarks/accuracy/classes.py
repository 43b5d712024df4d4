"""Classes where the true groups are known: against the oracle, on rotated digits, and at width."""

import argparse
import json
import math
import multiprocessing
import time
import warnings
from collections.abc import Iterable

import pandas as pd
import torch
from flwr.app import Message
from sklearn.linear_model import LogisticRegressionCV
from torch import Tensor

import fedmix
from benchmarks import memory
from benchmarks.data.class_data import DIGIT_ROWS, Clients, rotated_digits, six_groups, wide_head
from benchmarks.markdown import markdown
from fedmix.flower import FedMix, InProcessGrid, make_client_app, records

NEW_CLIENTS, REVEALED, SCORED = 2000, 16, 32
INVERSE_RIDGES = (1, 10, 100)  # scikit-learn's C, for the digits


class Watched(InProcessGrid):
    """Notes the largest message either way, and the shape of the largest tensor in any."""

    most_bytes = 0
    largest: tuple[int, ...] = ()

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        return super().push_messages(self._noted(list(messages)))

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return self._noted(super().pull_messages(message_ids))

    def _noted(self, messages: list[Message]) -> list[Message]:
        for content in (message.content for message in messages if message.has_content()):
            shapes = [tuple(shape) for _, shape in json.loads(content["fedmix"]["layout"])]
            self.largest = max([self.largest, *shapes], key=math.prod)
            self.most_bytes = max(self.most_bytes, records.size(content))
        return messages


def fit(clients: Clients, seed: int) -> fedmix.Model:
    return fedmix.fit(*clients.rows(), family="classes", seed=seed, progress=False)


def predict(model: fedmix.Model, history: Clients, scored: Clients) -> Tensor:
    x, _, clients = scored.rows()
    return model.posterior(*history.rows()).predict(x, clients)


def log_loss(chances: Tensor, scored: Clients) -> float:
    return float(torch.nn.functional.nll_loss(chances.log(), scored.y.flatten()))


def percent_right(chances: Tensor, scored: Clients) -> float:
    return 100 * float((chances.argmax(1) == scored.y.flatten()).double().mean())


def told(training: Clients, scored: Clients) -> Tensor:
    """Probabilities from a logistic regression for each group, told every client's group."""
    chances = torch.zeros(*scored.y.shape, int(training.y.max()) + 1)
    for group in training.groups.unique():
        own, asked = training.groups == group, scored.groups == group
        regression = LogisticRegressionCV(Cs=INVERSE_RIDGES, cv=3, max_iter=1000)
        regression.fit(training.x[own].flatten(0, 1), training.y[own].flatten())
        predicted = regression.predict_proba(scored.x[asked].flatten(0, 1))
        chances[asked] = torch.tensor(predicted).float().unflatten(0, (-1, scored.y.shape[1]))
    return chances.flatten(0, 1)


def groups(seed: int) -> dict[str, float]:
    truth, training = six_groups(seed)
    history, scored = truth.draw(NEW_CLIENTS, REVEALED + SCORED, 10_000 + seed).cut(REVEALED)
    model = fit(training, seed)
    ours = log_loss(predict(model, history, scored), scored)
    oracle = log_loss(truth.oracle(history, scored.x), scored)
    return {"log loss": ours, "oracle": oracle, "ratio": ours / oracle, **_sizes(model)}


def digits(seed: int) -> dict[str, float]:
    training, new = rotated_digits(seed)
    (history, scored), model = new.cut(DIGIT_ROWS), fit(training, seed)
    as_one = (Clients(c.x, c.y, torch.zeros_like(c.groups)) for c in (training, scored))
    return {
        "pooled, % right": percent_right(told(*as_one), scored),
        "true groups, % right": percent_right(told(training, scored), scored),
        "fedmix, % right": percent_right(predict(model, history, scored), scored),
        **_sizes(model),
    }


def head(seed: int, **sizes: int) -> dict[str, object]:
    """In a new process, so that the peak memory is this fit's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(footprint, (seed,), sizes)


def hundred(seed: int) -> dict[str, object]:
    return head(seed, classes=100)


def footprint(seed: int, **sizes: int) -> dict[str, object]:
    truth, training = wide_head(seed, **sizes)
    rows, strategy = training.rows(), FedMix(family="classes", seed=seed)
    grid, started = Watched(make_client_app(lambda _: rows), [{}]), time.perf_counter()
    strategy.start(grid, timeout=24 * 3600)
    elapsed, model = time.perf_counter() - started, strategy.model
    peak = memory.peak()
    history, scored = truth.draw(NEW_CLIENTS // 4, REVEALED + SCORED, 10_000 + seed).cut(REVEALED)
    _, d, classes = truth.weights.shape
    return {
        "GB beyond the data": (peak - sum(tensor.nbytes for tensor in rows)) / 1e9,
        "largest message, MB": grid.most_bytes / 1e6,
        "largest tensor": " × ".join(map(str, grid.largest)),
        "over a square of all weights": math.prod(grid.largest) / (classes * (1 + d)) ** 2,
        "seconds": elapsed,
        "log loss": log_loss(predict(model, history, scored), scored),
        "oracle": log_loss(truth.oracle(history, scored.x), scored),
        **_sizes(model),
    }


def _sizes(model: fedmix.Model) -> dict[str, int]:
    return {"candidates": len(model.shares), "exchanges": len(model.trace)}


def main() -> None:
    cases = {case.__name__: case for case in (groups, digits, head, hundred)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    parser.add_argument("--seeds", type=int, default=3, help="the heads run once")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.cases:
        seeds = range(1 if name in ("head", "hundred") else arguments.seeds)
        rows = pd.DataFrame({"seed": seed, **cases[name](seed)} for seed in seeds)
        print(f"### {name}\n\n{markdown(rows.round(3))}\n", flush=True)


if __name__ == "__main__":
    main()
