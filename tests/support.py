"""Data, and ways to run a fit, that several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from fedmix.apps.scenarios import population
from fedmix.core.block import Block, scramble
from fedmix.flower import InProcessGrid, make_client_app
from fedmix.schema.arrays import deal

PROJECT = Path(__file__).parents[1]
RODENTS = PROJECT / "examples" / "rodents.csv"
SAMPLES = Path(__file__).with_name("samples")


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def block_of(x, y, sizes=None):
    """A block from (B, n, p) rows, with those beyond `sizes` turned into padding."""
    sizes = torch.tensor(sizes) if sizes else torch.full((len(x),), x.shape[1])
    present = torch.arange(x.shape[1]) < sizes[:, None]
    return Block(x * present[..., None], y * present, sizes, scramble(torch.arange(len(x)), 0))


def ragged_block(sizes, width, seed=0):
    shape = len(sizes), max(sizes)
    return block_of(randn(*shape, width, seed=seed), 3 * randn(*shape, seed=seed + 1), sizes)


def batches_of(block):
    """The (x, y) of each batch, without padding."""
    return [(x[:size], y[:size]) for x, y, size in zip(block.x, block.y, block.sizes, strict=True)]


def mixed_block(weights, groups, rows, seed=0):
    """Batch b follows `weights[groups[b]]`, with unit noise."""
    x = randn(len(groups), rows, weights.shape[1], seed=seed)
    return block_of(
        x, (x * weights[groups][:, None]).sum(2) + randn(len(groups), rows, seed=seed + 1)
    )


def scenario(name="separated", *, d=12, groups=4, sizes=((2, 3000), (16, 64)), seed=0):
    """A small population, and a sample with so many batches of each size."""
    truth = population(name, seed, d=d, groups=groups)
    lengths, counts = torch.tensor(sizes).T
    return truth, truth.draw(lengths.repeat_interleave(counts), seed)


def arrays(sample):
    return sample.x, sample.y, sample.clients


def worst_miss(model, weights):
    return float(torch.cdist(weights.double(), model.candidates.double()).amin(1).max())


def grid_of(sample, nodes, grid=InProcessGrid, **app_options):
    parts = deal(sample.clients, nodes)

    def load(context):
        return tuple(values[parts[context.node_config["part"]]] for values in arrays(sample))

    return grid(make_client_app(load, **app_options), [{"part": part} for part in range(nodes)])


def shops(seed=0, clients=80, rows=10):
    """A table with two groups: sales are 10 ± 3·price, plus 5 in the north, with noise 0.3."""
    rng = np.random.default_rng(seed)
    shop = np.arange(clients).repeat(rows)
    price, region = rng.normal(size=len(shop)).round(3), rng.choice(["east", "north"], len(shop))
    sales = 10 + np.where(shop % 2, 3, -3) * price + 5 * (region == "north")
    sales = (sales + 0.3 * rng.normal(size=len(shop))).round(3)
    return pd.DataFrame(
        {"shop": [f"{n:03}" for n in shop], "price": price, "region": region, "sales": sales}
    )
