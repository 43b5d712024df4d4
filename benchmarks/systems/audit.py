"""A membership test on private fits: can a server that knows all other rows tell if a client is in?

python -m benchmarks.systems.audit [runs]

The client is wild, so it moves each reply as far as any can. The server overhears whole fits, and
decides by the ratio of the replies' likelihoods with and without that client. Counting its errors
assumes nothing, but takes many fits. Taking the noise to be normal, one fit bounds ε as well.
"""

import math
import sys
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from flwr.app import Context, Message
from scipy.stats import beta, chi2

from fedmix.federation.dp import noise
from fedmix.federation.dp.budget import gaussian_epsilon
from fedmix.federation.node import Node
from fedmix.flower import FedMix, InProcessGrid, make_client_app, records
from fedmix.recipes.catalogue import AnyRequest
from fedmix.schema.arrays import Arrays

EPSILON, DELTA, CLIENTS, ROWS = 0.5, 1e-6, 2000, 2
DOUBT = 0.05  # the chance that either rate of errors is above its bound
SURE = 1e-7  # the chance that the noise in one kind of question is above its bound
TURNED_DOWN = 0.1


class Exact(noise.Noise):
    def added(self, sums: Any, shares: Any) -> Any:
        return sums


class Heard(NamedTuple):
    evidence: float  # the log of the likelihood ratio
    # By the kind of question, for each sum: the client's true move, and the noise along it.
    # Both are in units of the noise that the node claims.
    moves: dict[str, list[tuple[float, float]]]

    @property
    def cost(self) -> float:
        return sum(move**2 for moves in self.moves.values() for move, _ in moves)

    @property
    def epsilon(self) -> float:
        """That the moves have spent at least, against the noise that was really seen."""
        cost = 0.0
        for moves, noises in (np.transpose(pairs) for pairs in self.moves.values()):
            cost += (moves @ moves) * chi2.ppf(SURE, len(noises)) / (noises @ noises)
        return gaussian_epsilon(cost**-0.5, DELTA)


def neighbours() -> tuple[Arrays, Arrays]:
    """Without the wild client, and with it."""
    rng, clients = np.random.default_rng(0), np.arange(CLIENTS + 1).repeat(ROWS)
    x = rng.normal(size=(len(clients), 1))
    y = x[:, 0] + rng.normal(size=len(clients))
    x[-ROWS:], y[-ROWS:] = 40, -1000
    whole = Arrays.of(x, y, clients)
    return whole.take(np.arange(CLIENTS * ROWS)), whole


def overheard_fit(member: bool) -> Heard:
    tables = neighbours()
    app, nodes = make_client_app(lambda _: tables[member]), [*map(Node, tables)]
    evidence, moves = 0.0, defaultdict(list)

    def overheard(message: Message, context: Context) -> Message:
        nonlocal evidence
        reply, request = app(message, context), records.unpack(message.content, AnyRequest)
        if request.charge.cost:
            released = records.unpack(reply.content, noise.Released)
            exact = (node.answer(request, Exact(request.charge.cost, ())) for node in nodes)
            for (seen, error), without, within in zip(released.estimates, *exact, strict=True):
                move, offset = (within - without) / error, (seen - without) / error
                evidence += float((move * (offset - move / 2)).sum())
                if length := float(move.norm()):
                    along = float((move * (offset - member * move)).sum()) / length
                    moves[request.question.kind].append((length, along))
        return reply

    strategy = FedMix(epsilon=EPSILON, delta=DELTA, max_exchanges=30)
    strategy.start(InProcessGrid(overheard, [{}]))
    return Heard(evidence, moves)


def least_epsilon(runs: int) -> float:
    """That the test's errors prove, from so many fits with the client and as many without."""
    missed, accused = (
        sum((overheard_fit(member).evidence > 0) != member for _ in range(runs))
        for member in (True, False)
    )
    # Clopper and Pearson's bounds, in the inequality of Kairouz, Oh and Viswanath.
    low, high = sorted(
        beta.ppf(1 - DOUBT, errors + 1, runs - errors) if errors < runs else 1
        for errors in (missed, accused)
    )
    return math.log(max(1, (1 - DELTA - high) / low))


def noise_turned_down() -> AbstractContextManager[Any]:
    draw = noise.standard_normal
    return patch.object(noise, "standard_normal", lambda shape: TURNED_DOWN * draw(shape))


if __name__ == "__main__":
    torch.set_num_threads(1)
    runs = int(sys.argv[1]) if sys.argv[1:] else 100
    print(f"Stated ε: {EPSILON}")
    for part, setting in (1, nullcontext()), (TURNED_DOWN, noise_turned_down()):
        with setting:
            guesses, seen = least_epsilon(runs), overheard_fit(True).epsilon
        print(f"{part:.0%} of the noise: {runs} fits each way prove {guesses:.2f}; one, {seen:.2f}")
