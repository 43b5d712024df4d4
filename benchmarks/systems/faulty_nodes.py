"""Twenty nodes that differ, of which two have bad data or send bad replies.

python -m benchmarks.systems.faulty_nodes [--seeds N] [CASE ...]
"""

import argparse
import logging
import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from flwr.app import Message
from torch import Tensor

import fedmix
from benchmarks.markdown import markdown
from fedmix.core.mixture.e_step import Statistics
from fedmix.federation.aggregation import scaled
from fedmix.flower import FedMix, InProcessGrid, make_client_app, records
from fedmix.flower.grid import FIRST_NODE
from fedmix.recipes.catalogue import AnyRequest

NODES, BAD, ROWS, SHOWN, NEW = 20, 2, 10, 2, 100  # the last: new clients of each node
MOST = 1000  # clients, on a node that has most of them


class Site(NamedTuple):
    """Nodes differ in their size, their mix of two groups, their features and their noise."""

    clients: int
    share: float
    shift: np.ndarray
    noise: float
    slope: float | None = None  # of a group that only this node has

    def table(self, rng: np.random.Generator, clients: int | None = None) -> pd.DataFrame:
        owners = np.arange(clients or self.clients).repeat(ROWS)
        x = rng.normal(size=(len(owners), 3)) + self.shift
        slopes = self.slope or np.where(rng.random(len(owners)) < self.share, 2, -2)[owners]
        y = 20 + slopes * x[:, 0] - x[:, 1] + x[:, 2] / 2 + rng.normal(0, self.noise, len(x))
        columns = {"a": x[:, 0] + 5, "b": 10 * x[:, 1] + 50, "c": x[:, 2], "y": y}
        return pd.DataFrame({"client": owners, **columns})


def sites(seed: int) -> list[Site]:
    rng = np.random.default_rng(seed)
    return [
        Site(
            rng.integers(10, 41),
            rng.uniform(0.2, 0.8),
            rng.normal(0, 0.3, 3),
            rng.uniform(0.8, 1.2),
        )
        for _ in range(NODES)
    ]


# A lie is made of a node's true answer, and of the honest nodes' answers.
Lie = Callable[[Any, list[Any]], Any]


def each_sum(change: Callable[[Tensor, Tensor], Tensor], only: Iterable[str] = ()) -> Lie:
    """Changes the named sums of each step of EM, or else all that the exchange returns."""

    def lie(own: Any, honest: list[Any], name: str = "") -> Any:
        if isinstance(own, Tensor):
            return change(own, torch.stack(honest)) if name in only or not only else own
        if isinstance(own, tuple):
            return tuple(map(lie, own, zip(*honest, strict=True)))
        if not is_dataclass(own):
            return own
        names = (field.name for field in fields(own))
        parts = {n: lie(getattr(own, n), [getattr(one, n) for one in honest], n) for n in names}
        if isinstance(own, Statistics) or "outcomes" in parts:  # negative counts are just refused
            parts |= {n: parts[n].abs() for n in parts.keys() & COUNTS}
        return replace(own, **parts)

    return lambda own, honest: lie(own, honest) if hasattr(own, "steps") else own


def thousandfold(own: Any, honest: list[Any]) -> Any:
    """A node that says in every reply, and without a slip, that it has 1,000 times its rows."""
    own = scaled(own, 1000)
    for table in getattr(own, "tables", ()):
        columns = [*table.columns, table.outcome]
        vars(table)["rows"] *= 1000
        for column in columns:
            vars(column)["present"] *= 1000
    return own


def against_the_best(own: Any, honest: list[Any]) -> Any:
    """Scores that are possible, but a hundred times too poor for the better half of the models."""
    if getattr(own, "scores", None) is None:
        return own
    errors = sum(one.scores.errors for one in honest)
    return replace(own, scores=own.scores.times(torch.where(errors <= errors.median(), 100.0, 0.0)))


COUNTS, GRADIENT = {"clients", "rows", "squares", "outcomes"}, ("gradient",)
LIES: dict[str, Lie] = {
    "negated gradients": each_sum(lambda own, _: -own, GRADIENT),
    "negated replies": each_sum(lambda own, _: -own),
    "gradients × 100": each_sum(lambda own, _: 100 * own, GRADIENT),
    "replies × 100": each_sum(lambda own, _: 100 * own),
    "random gradients": each_sum(lambda own, _: 1000 * torch.randn_like(own), GRADIENT),
    "random replies": each_sum(lambda own, _: own.norm() * torch.randn_like(own)),
    "a thousandfold count": thousandfold,
    "scores against the best": against_the_best,
    # Baruch, Baruch and Goldberg 2019.
    "a little is enough": each_sum(lambda _, honest: honest.mean(0) + 1.5 * honest.std(0)),
    "a little, in gradients": each_sum(
        lambda _, honest: honest.mean(0) + 3 * honest.std(0), GRADIENT
    ),
    # Xie, Koyejo and Gupta 2019.
    "inner product": each_sum(lambda _, honest: -honest.sum(0), GRADIENT),
}
SLIPS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "swapped columns": lambda table: table.rename(columns={"a": "b", "b": "a"}),
    "swapped like columns": lambda table: table.rename(columns={"a": "c", "c": "a"}),
    "a column in pounds": lambda table: table.assign(b=2.2 * table["b"]),
    "−1 for missing": lambda table: table.assign(b=table["b"].mask(table.index % 5 == 0, -1)),
    "targets in Fahrenheit": lambda table: table.assign(y=1.8 * table["y"] + 32),
    "targets in cents": lambda table: table.assign(y=100 * table["y"]),
    "negated targets": lambda table: table.assign(y=-table["y"]),
    "targets flipped about the mean": lambda table: table.assign(y=40 - table["y"]),
    "a constant target, far": lambda table: table.assign(y=999.0),
    "a constant target, near": lambda table: table.assign(y=20.0),
}
HONEST: dict[str, Callable[[Site], Site]] = {
    "clean": lambda site: site,
    "a group on one node": lambda site: site._replace(slope=6),
    "most clients on one node": lambda site: site._replace(clients=MOST),
}


def federated(tables: list[pd.DataFrame], lie: Lie | None = None) -> FedMix:
    """The first `BAD` nodes tell the lie, and see all other nodes' replies before they do."""

    class Lying(InProcessGrid):
        def send_and_receive(self, messages: Iterable[Message], **_: Any) -> list[Message]:
            replies = super().send_and_receive(messages := list(messages))
            kind = records.unpack(messages[0].content, AnyRequest).question.answer_type
            answers = [records.unpack(reply.content, kind) for reply in replies]
            bad = [reply.metadata.src_node_id < FIRST_NODE + BAD for reply in replies]
            honest = [answer for answer, lies in zip(answers, bad, strict=True) if not lies]
            for at in np.flatnonzero(bad):
                replies[at].content = records.pack(lie(answers[at], honest), kind)
            return replies

    app = make_client_app(lambda context: (tables[context.node_config["at"]], "y", "client"))
    strategy, nodes = FedMix(), [{"at": at} for at in range(len(tables))]
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        strategy.start((Lying if lie else InProcessGrid)(app, nodes))
    return strategy


def errors(model: fedmix.Model, own: list[Site]) -> np.ndarray:
    """Of new clients from these nodes, in proportion: with two rows of history, and with none."""
    rng, scale = np.random.default_rng(99), NEW * len(own) / sum(site.clients for site in own)
    table = pd.concat([site.table(rng, round(scale * site.clients)) for site in own])
    table["client"] = np.arange(len(table)) // ROWS
    shown = np.arange(len(table)) % ROWS < SHOWN
    rows, posterior = table[~shown], model.posterior(table[shown], "y", "client")
    predictions = posterior.predict(rows, "client"), model(rows)[:, 0]
    return np.array([np.mean((one.numpy() - rows["y"]) ** 2) for one in predictions])


@cache
def _clean_errors(seed: int) -> np.ndarray:
    return errors(federated(_tables(sites(seed), seed)).model, sites(seed)[BAD:])


def _tables(own: list[Site], seed: int) -> list[pd.DataFrame]:
    return [site.table(np.random.default_rng([seed, at])) for at, site in enumerate(own)]


def measure(case: str, seed: int = 0) -> dict[str, Any]:
    """Errors over those of the federation without faults; if honest, over those of one node."""
    own = sites(seed)
    if case in HONEST:
        own[0] = HONEST[case](own[0])
        strategy = federated(tables := _tables(own, seed))
        pooled = pd.concat(t.assign(client=t["client"] * NODES + n) for n, t in enumerate(tables))
        ratios = errors(strategy.model, own) / errors(federated([pooled]).model, own)
    else:
        tables = _tables(own, seed)
        tables[:BAD] = map(SLIPS.get(case, lambda table: table), tables[:BAD])
        strategy = federated(tables, LIES.get(case))
        ratios = errors(strategy.model, own[BAD:]) / _clean_errors(seed)
    named = {incident["node"] - FIRST_NODE for incident in strategy.report["incidents"]}
    bad = set() if case in HONEST else set(range(BAD))
    return {
        "with history": ratios[0],
        "newcomers": ratios[1],
        "bad named": len(named & bad),
        "honest named": len(named - bad),
        "notes": len(strategy.report["notes"]),
        "groups": len(strategy.model.shares),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*HONEST, *SLIPS, *LIES])
    parser.add_argument("--seeds", type=int, default=3)
    arguments, lines = parser.parse_args(), []
    logging.disable()
    for case in arguments.cases:
        runs = pd.DataFrame(measure(case, seed) for seed in range(arguments.seeds))
        worst = {name: f"{runs[name].max():.3f}" for name in ("with history", "newcomers")}
        counts = {name: ", ".join(map(str, runs[name])) for name in runs.columns[2:]}
        lines.append({"case": case, **worst, **counts})
    print(markdown(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
