"""Tables with clients enough for a private fit, and ways to watch one."""

import numpy as np
import pandas as pd

from fedmix.flower import FedMix, InProcessGrid, make_client_app, records
from fedmix.recipes.catalogue import AnyRequest

QUICK = {"max_exchanges": 30}


def panel(family="gaussian", clients=1500, rows=6, apart=0.0, spread=1.0):
    """The predictor is (0.5 ± apart) · x, plus 0.5 in the north, plus each client's own level."""
    rng, client = np.random.default_rng(0), np.arange(clients).repeat(rows)
    x, north = rng.normal(size=len(client)), rng.random(len(client)) < 0.5
    eta = (0.5 + apart * (-1) ** client) * x + north / 2 + spread * rng.normal(size=clients)[client]
    y = {
        "gaussian": lambda: eta + rng.normal(size=len(x)) / 2,
        "classes": lambda: np.where(eta + rng.logistic(size=len(x)) > 0, "yes", "no"),
        "count": lambda: rng.poisson(np.exp(eta)),
    }[family]()
    return pd.DataFrame({"client": client, "x": x, "region": np.where(north, "n", "e"), "y": y})


def nodes(table, configs=({},), heard=None, grid=InProcessGrid, **app_options):
    """Clients are dealt in pairs. Each message and its reply are added to `heard`."""
    part = table["client"] // 2 % len(configs)
    app = make_client_app(lambda c: (table[part == c.node_id - 2], "y", "client"), **app_options)

    def overheard(message, context):
        reply = app(message, context)
        if heard is not None:
            heard.append((message, reply))
        return reply

    return grid(overheard, configs)


def run(grid, **options):
    strategy = FedMix(**options)
    strategy.start(grid, timeout=0.01)
    return strategy


def requests_in(heard):
    asking = (message.content for message, _ in heard if records.HEADER in message.content)
    return [records.unpack(content, AnyRequest) for content in asking]
