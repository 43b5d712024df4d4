"""One node in 20 stores a column in other units."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.accuracy.scoring import NewClients
from fedmix import FedmixWarning
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from tests.support import scenario

TRUTH, SAMPLE = scenario(d=4, groups=3, sizes=((2, 1500), (16, 60)))
NODES, ODD = 20, 7
ODD_ID = ODD + 2


def grid(change, *, table=False, homes=SAMPLE.clients % NODES, **options):
    """`change(values, node)` alters a node's columns in place. The last one is the target."""

    def load(context):
        own = homes == context.node_config["part"]
        values = torch.column_stack([SAMPLE.x, SAMPLE.y])[own].double().numpy()
        change(values, context.node_config["part"])
        if table:
            return pd.DataFrame(values, columns=[*"abcdy"]), "y", SAMPLE.clients[own].numpy()
        return values[:, :-1], values[:, -1], SAMPLE.clients[own]

    nodes = [{"part": part} for part in homes.unique().tolist()]
    return InProcessGrid(make_client_app(load, **options), nodes)


def times(factor, column=2):
    def change(values, node):
        values[:, column] *= factor if node == ODD else 1

    return change


def surveyed(nodes):
    strategy = FedMix()
    strategy.start(nodes, num_rounds=2)
    return strategy.report["incidents"]


@pytest.mark.parametrize(
    ("table", "name", "least"),
    [pytest.param(False, "x[:, 2]", 1, marks=pytest.mark.trial), (True, "c", 10)],
)
def test_the_node_is_named_and_the_fit_stays_near_the_oracle(tmp_path, table, name, least):
    nodes, options = grid(times(1000), table=table, min_batches=least), {"quorum": 1}
    with pytest.warns(FedmixWarning, match=f"node {ODD_ID}: .*1,000 times larger"):
        FedMix(checkpoint=tmp_path / "saved", **options).start(nodes, num_rounds=4)
        strategy = FedMix(checkpoint=tmp_path / "saved", **options)
        strategy.start(nodes)
    incidents = strategy.report["incidents"]
    assert incidents and all(i["node"] == ODD_ID and repr(name) in i["cause"] for i in incidents)
    assert strategy.model.trace[-1]["nodes"] == NODES - 1
    assert NewClients.of(TRUTH, 0).ratio(strategy.model) <= 1.05


@pytest.mark.parametrize(
    ("factor", "column", "cause"),
    [
        (1e-3, 0, "'a' is about 1,000 times smaller"),
        (100, 1, "'b' is about 100 times larger"),
        (1000, 4, "'y' is about 1,000 times larger"),
    ],
)
def test_other_factors_and_the_target(factor, column, cause):
    def change(values, node):
        times(factor, column)(values, node)
        values[::3, :4] = np.nan

    with pytest.warns(FedmixWarning, match=cause):
        (incident,) = surveyed(grid(change, table=True))
    assert incident["node"] == ODD_ID


def far_cell(values, node):
    values[0] *= 1e6 if node == ODD else 1


def far_mean(values, node):
    values[:, 2] += 1000 * (node == ODD)


def all_sizes(values, node):
    values[:, 2] *= 2.0**node


def a_fact_of_the_node(values, node):
    values[:, 2] = 3000.0 if node == ODD else 1 + node / 10


@pytest.mark.parametrize(
    "change", [times(20), times(100, 4), far_cell, far_mean, all_sizes, a_fact_of_the_node]
)
def test_nodes_that_merely_differ_are_not_named(change):
    assert not surveyed(grid(change))


def test_nor_are_nodes_that_hold_one_group_or_one_client_each():
    def apart(values, node):
        values[:, -1] += 100.0**node

    assert not surveyed(grid(apart, homes=SAMPLE.groups[SAMPLE.clients]))
    assert not surveyed(grid(times(1), homes=(SAMPLE.clients - 1400).clamp(min=0)))
