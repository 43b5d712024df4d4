"""A trained network's head: fedmix beside tuned peers, and what many classes cost."""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import fedmix
from benchmarks.accuracy.classes import fit
from benchmarks.data import networks
from benchmarks.data.class_data import Clients, LogisticGroups
from benchmarks.markdown import markdown
from benchmarks.peers.heads import loss, peers

REVEALED = 2, 5, 10
Row = dict[str, object]


def parts(clients: Clients, revealed: int) -> tuple[Clients, Clients]:
    """Its first rows, and its later half."""
    return clients.cut(revealed)[0], clients.cut(networks.ROWS // 2)[1]


def ours(task: networks.Task, **options: object) -> tuple[fedmix.Model, list[float]]:
    model, losses = fedmix.fit(*task.known.rows(), start=task.head, progress=False, **options), []
    for history, later in (parts(task.new, revealed) for revealed in REVEALED):
        x, _, clients = later.rows()
        predictions = model.posterior(*history.rows()).predict(x, clients)
        losses.append(loss(predictions.view(*later.y.shape, -1).numpy(), later))
    return model, losses


def theirs(task: networks.Task) -> dict[str, list[float]]:
    def tuned(settings: list, revealed: int) -> float:
        known, new = parts(task.known, revealed), parts(task.new, revealed)
        best = min(settings, key=lambda method: loss(method(*known), known[1]))
        return loss(best(*new), new[1])

    methods = peers(task.head, task.known)
    return {name: [tuned(settings, n) for n in REVEALED] for name, settings in methods.items()}


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.3f}" for value in values)


def tasks() -> Iterator[Row]:
    for name, make in networks.TASKS.items():
        task, started = make(), time.process_time()
        rivals, between = theirs(task), time.process_time()
        model, losses = ours(task)
        seconds, best = time.process_time() - between, np.min([*rivals.values()], 0)
        head_bytes = sum(one.nbytes for one in task.head.parameters())
        yield {
            "task": name,
            "global": round(rivals["global"][0], 3),
            "best peer": min(rivals, key=lambda one: sum(rivals[one])),
            "best loss": _listed(best),
            "fedmix over it": _listed(losses / best),
            "groups": len(model.shares),
            "exchanges": len(model.trace),
            "time over the peers'": round(seconds / (between - started), 1),
            "largest exchange, kB": max(one["bytes"] for one in model.trace) // 1000,
            "head, kB": round(head_bytes / 1000, 1),
        }


def private() -> Iterator[Row]:
    task = networks.digits(0.1, clients=3000)
    for options in {}, {"epsilon": 8}, {"epsilon": 2}:
        yield {"epsilon": options.get("epsilon", "none"), "loss": _listed(ours(task, **options)[1])}


def classes() -> Iterator[Row]:
    """Tables of 3,000 rows and 5 columns."""
    seconds = {}
    for count in 3, 10, 30:
        table, started = LogisticGroups.of(1, 5, count, 3, 0).draw(300, 10, 0), time.process_time()
        exchanges, seconds[count] = len(fit(table, 0).trace), time.process_time() - started
        yield {
            "classes": count,
            "time": round(seconds[count] / seconds[3], 2),
            "exchanges": exchanges,
        }


def main() -> None:
    cases = {case.__name__: case for case in (tasks, private, classes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    warnings.simplefilter("ignore")
    logging.disable()
    for name in parser.parse_args().cases:
        print(f"### {name}\n\n{markdown(pd.DataFrame(cases[name]()))}\n", flush=True)


if __name__ == "__main__":
    main()
