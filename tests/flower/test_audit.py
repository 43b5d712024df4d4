"""Nodes whose data do not fit in, as the survey and the moments show."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.accuracy.scoring import NewClients
from fedmix import FedmixWarning
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from tests.support import scenario, shops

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


def shifted(by, column=2):
    def change(values, node):
        values[:, column] += by * (node == ODD)

    return change


def all_sizes(values, node):
    values[:, 2] *= 2.0**node


def a_fact_of_the_node(values, node):
    values[:, 2] = 3000.0 if node == ODD else 1 + node / 10


@pytest.mark.filterwarnings("ignore:rows left out")
@pytest.mark.parametrize("change", [times(3), far_cell, shifted(3), all_sizes, a_fact_of_the_node])
def test_nodes_that_merely_differ_are_not_named(change):
    assert not surveyed(grid(change))


def test_nor_are_nodes_that_hold_one_group_or_one_client_each():
    def apart(values, node):
        values[:, -1] += 100.0 * node

    assert not surveyed(grid(apart, homes=SAMPLE.groups[SAMPLE.clients]))
    assert not surveyed(grid(times(1), homes=(SAMPLE.clients - 1400).clamp(min=0)))


@pytest.mark.parametrize(
    ("change", "nodes", "stays"),
    [
        (times(20), 20, False),
        (shifted(45), 20, False),
        (shifted(50, 4), 20, True),
        (times(1000), 8, False),
        (shifted(100, 4), 8, True),
    ],
)
def test_far_features_bar_a_node_but_far_targets_only_name_it(change, nodes, stays):
    strategy = FedMix()
    with pytest.warns(FedmixWarning, match=f"node {ODD_ID}: .*its column"):
        strategy.start(grid(change, homes=SAMPLE.clients % nodes), num_rounds=3)
    assert [incident["node"] for incident in strategy.report["incidents"]] == [ODD_ID]
    assert strategy.report["trace"][-1]["nodes"] == nodes - (not stays)


def shop_nodes(tables, **options):
    strategy = FedMix(**options)
    app = make_client_app(lambda context: (tables[context.node_id - 2], "sales", "shop"))
    strategy.start(InProcessGrid(app, [{}] * len(tables)), num_rounds=2)
    return strategy.report


def test_a_node_that_codes_its_classes_otherwise_is_named():
    tables = [shops(seed).assign(sales=lambda t: 1 * (t["sales"] > 12)) for seed in range(3)]
    more = tables[2]["sales"].mask(tables[2].index < 50, 2)
    assert not shop_nodes([*tables[:2], tables[2].assign(sales=more)], family="classes")[
        "incidents"
    ]
    tables[2]["sales"] += 1
    with pytest.warns(FedmixWarning, match="node 4: its target has '2' where other nodes have '0'"):
        shop_nodes(tables, family="classes")


def test_copies_of_a_node_are_named():
    with pytest.warns(FedmixWarning, match="same rows as another node"):
        report = shop_nodes(
            [shops(0), shops(1), shops(0)[::-1].assign(shop=lambda t: "x" + t["shop"])]
        )
    assert {incident["node"] for incident in report["incidents"]} == {2, 4}


def test_the_server_hears_how_many_rows_a_node_left_out_but_not_which():
    tables = [shops(0), shops(1).assign(price=lambda t: t["price"].mask(t.index == 5, 1e6))]
    with pytest.warns(FedmixWarning, match=r"'price' lies far .* row 5 \(client '000'\)"):
        (note,) = shop_nodes(tables)["notes"]
    assert note.endswith("name in their own logs: 1 in 'price'")


def test_two_far_nodes_of_five_do_not_hide_each_other_and_a_constant_is_no_slip():
    tables = [shops(seed).assign(price=lambda t: 100 + 10 * t["price"]) for seed in range(10)]
    assert not shop_nodes([tables[0].assign(price=0.0), *tables[1:]])["incidents"]
    cents = [table.assign(price=100 * table["price"]) for table in tables[:2]]
    with pytest.warns(FedmixWarning, match="set aside.*So too node"):
        assert shop_nodes([*cents, *tables[2:5]])["trace"][-1]["nodes"] == 3


def test_a_resumed_run_knows_a_node_by_its_data_and_takes_a_mended_one_back(tmp_path):
    tables, options = [shops(seed) for seed in range(4)], {"checkpoint": tmp_path / "saved"}
    odd = tables[0].assign(price=1000 * tables[0]["price"])
    with pytest.warns(FedmixWarning, match="node 2: it was set aside"):
        shop_nodes([odd, *tables[1:]], **options)
    assert shop_nodes([*tables[1:], odd], **options)["trace"][-1]["nodes"] == 3
    assert shop_nodes([*tables[1:], tables[0]], **options)["trace"][-1]["nodes"] == 4
