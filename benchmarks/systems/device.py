"""The exported selector: its speed beside `personalise`, its sizes, and its loss on heads."""

import argparse
import importlib.metadata
import json
import tempfile
import timeit
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from onnxruntime import InferenceSession, SessionOptions
from packaging.requirements import Requirement

import fedmix
from benchmarks.accuracy.heads import REVEALED, ours, parts
from benchmarks.data import networks
from benchmarks.data.class_data import LogisticGroups
from benchmarks.markdown import markdown
from benchmarks.peers.heads import loss
from fedmix.apps.scenarios import population

LATER = 10_000  # rows
CALLS, TURNS = 300, 9
Row = dict[str, object]


def seconds(*works: Callable[[], object]) -> list[float]:
    """Taken in turn, so that all meet the same load."""
    turns = [[timeit.timeit(work, number=CALLS) / CALLS for work in works] for _ in range(TURNS)]
    return np.median(turns, 0).tolist()


def timed(name: str, model: fedmix.Model, x: torch.Tensor, y: torch.Tensor) -> Row:
    options = SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as scratch:
        model.export(folder := Path(scratch))
        update, predict = (
            InferenceSession(folder / f"{n}.onnx", options) for n in ("update", "predict")
        )
        initial = np.float32(json.loads((folder / "selector.json").read_text())["initial"])
        files = sum(path.stat().st_size for path in folder.iterdir())
    rows, targets = x.numpy(), y.numpy()

    def after(count: int) -> Callable[[], object]:
        state = update.run(None, {"state": initial, "x": rows[:count], "y": targets[:count]})[0]
        asked = {"state": state, "x": rows[:1]}
        row = asked | {"y": targets[:1]}
        return lambda: (update.run(None, row), predict.run(None, asked))

    early, late, batch = seconds(after(10), after(LATER), lambda: model.personalise(x[:10], y[:10]))
    return {
        "model": name,
        "groups": len(model.shares),
        "µs": round(1e6 * early),
        "times quicker": round(batch / early),
        "row 10,000 over row 10": round(late / early, 2),
        "state, kB": round(initial.nbytes / 1000, 2),
        "files, kB": files // 1000,
    }


def speed() -> Iterator[Row]:
    truth = population("separated", 0)
    sample, own = truth.draw(torch.tensor([16] * 2000), 0), truth.draw(torch.tensor([LATER]), 1)
    yield timed("100 features", fedmix.fit(sample.x, sample.y, sample.clients), own.x, own.y)
    heads = LogisticGroups.of(1, 64, 10, 3, 0)
    model = fedmix.fit(*heads.draw(300, 10, 0).rows(), family="classes", groups=1)
    yield timed("a head of 10 × 64", model, *heads.draw(1, LATER, 1).rows()[:2])


def heads() -> Iterator[Row]:
    """The selector's loss over that of `posterior`."""
    for name, make in networks.TASKS.items():
        model, batched = ours(task := make())
        selector, row = model.selector(), {"task": name}
        initial = selector.initial().expand(len(task.new.y), -1)
        for revealed, theirs in zip(REVEALED, batched, strict=True):
            history, later = parts(task.new, revealed)
            states = torch.vmap(selector.update)(initial, history.x, history.y)
            predictions = torch.vmap(selector)(states, later.x).view(*later.y.shape, -1)
            row[f"{revealed} rows"] = f"{loss(predictions.numpy(), later) / theirs:.3f}"
        yield row


def _needed(name: str, found: set[str]) -> set[str]:
    own = importlib.metadata.distribution(name)
    if own.name not in found:
        found.add(own.name)
        for other in map(Requirement, own.requires or ()):
            if other.marker is None or other.marker.evaluate({"extra": ""}):
                _needed(other.name, found)
    return found


def installed() -> Iterator[Row]:
    for name in "onnxruntime", "fedmix":
        files = (
            file for one in _needed(name, set()) for file in importlib.metadata.files(one) or ()
        )
        paths = (Path(file.locate()) for file in files if file.suffix != ".pyc")
        size = sum(path.stat().st_size for path in paths if path.exists())
        yield {"with all that it needs": name, "MB": size // 10**6}


def main() -> None:
    cases = {case.__name__: case for case in (speed, heads, installed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in parser.parse_args().cases:
        print(f"### {name}\n\n{markdown(pd.DataFrame(cases[name]()))}\n", flush=True)


if __name__ == "__main__":
    main()
