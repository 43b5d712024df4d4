"""What nodes, lost replies, sampling and the sums-only setting cost, on 50 nodes in one process."""

import logging
import random
from collections.abc import Iterable
from typing import Any

import pandas as pd
from flwr.app import Context, Message

from benchmarks.accuracy.scoring import NewClients
from benchmarks.markdown import markdown
from fedmix.apps.scenarios import batch_sizes, population
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.schema.arrays import Arrays, deal

NODES, SEEDS = 50, 3
CASES: list[tuple[str, int, str, dict[str, Any]]] = [
    *(
        (name, 25_600, label, options)
        for name in ("separated", "covariances")
        for label, options in (("none", {}), ("sums only", {"min_batches": 100}))
    ),
    ("close", 204_800, "none", {}),
    ("close", 204_800, "sums only", {"min_batches": 100}),
    ("separated", 204_800, "none", {}),
    ("separated", 204_800, "30% of replies lost", {"loss": 0.3}),
    ("separated", 204_800, "30% of nodes asked", {"fraction": 0.3}),
]


def run(
    name: str, small: int, seed: int, loss: float = 0, fraction: float = 1, min_batches: int = 1
) -> dict[str, float]:
    truth, rng = population(name, seed), random.Random(seed)
    sample = truth.draw(batch_sizes(name, small=small, medium_rows=32), seed)
    rows, parts = Arrays.of(sample.x, sample.y, sample.clients), deal(sample.clients, NODES)

    def load(context: Context) -> Arrays:
        return rows.take(parts[int(context.node_config["part"])])

    class Lossy(InProcessGrid):
        def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
            return [reply for reply in super().pull_messages(message_ids) if rng.random() >= loss]

    strategy = FedMix(seed=seed, fraction=fraction)
    strategy.start(
        Lossy(
            make_client_app(load, min_batches=min_batches),
            [{"part": part} for part in range(NODES)],
        )
    )
    model = strategy.model
    megabytes = sum(exchange["bytes"] for exchange in model.trace) / NODES / 1e6
    return {
        "ratio": NewClients.of(truth, seed).ratio(model),
        "exchanges": len(model.trace),
        "MB": megabytes,
    }


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    lines = []
    for name, small, label, options in CASES:
        runs = pd.DataFrame([run(name, small, seed, **options) for seed in range(SEEDS)])
        lines.append(
            [
                name,
                f"{small:,}",
                label,
                f"{runs['ratio'].max():.3f}",
                runs["exchanges"].max(),
                f"{runs['MB'].mean():.1f}",
            ]
        )
    header = [
        "scenario",
        "small batches",
        "condition",
        "worst ratio",
        "most exchanges",
        "MB a node",
    ]
    print(markdown(pd.DataFrame(lines, columns=header)))
