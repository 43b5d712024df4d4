"""The real Strategy and ClientApp, over grids that lose, delay and damage messages."""

import random
import re

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, Error, Message
from flwr.serverapp.strategy import Strategy

import fedmix
from benchmarks.accuracy.scoring import NewClients
from fedmix import FedmixError, FedmixWarning
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from tests.support import grid_of, scenario, shops, worst_miss

TRUTH, SAMPLE = scenario()
FIRST = 2  # the id of the first node


def faulty(alter=lambda replies, exchange: replies, absent=lambda exchange: ()):
    class Faulty(InProcessGrid):
        exchange = 1

        def get_node_ids(self):
            return [node for node in super().get_node_ids() if node not in absent(self.exchange)]

        def send_and_receive(self, messages, *, timeout=None):
            self.exchange += 1
            return alter(super().send_and_receive(messages), self.exchange - 1)

    return Faulty


def run(grid, **options):
    strategy = FedMix(**options)
    strategy.start(grid, timeout=0.01)
    return strategy


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_order_of_replies_does_not_change_a_bit(method):
    shuffling = faulty(
        lambda replies, exchange: random.Random(exchange).sample(replies, len(replies))
    )
    first, second = (
        run(grid_of(SAMPLE, 5, grid), method=method).model for grid in (InProcessGrid, shuffling)
    )
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def test_flowers_own_loop_drives_the_strategy():
    strategy = FedMix()
    result = Strategy.start(strategy, grid_of(SAMPLE, 2), ArrayRecord(), num_rounds=60)
    assert torch.equal(strategy.model.candidates, run(grid_of(SAMPLE, 2)).model.candidates)
    assert [metrics["clients"] for metrics in result.evaluate_metrics_clientapp.values()] == [3064]


def test_losing_three_replies_in_ten_stays_near_the_oracle():
    """benchmarks/systems/federation.py tries this at full size."""
    rng = random.Random(0)
    lossy = faulty(lambda replies, _: [reply for reply in replies if rng.random() > 0.3])
    model = run(grid_of(SAMPLE, 10, lossy)).model
    assert np.mean([exchange["nodes"] for exchange in model.trace]) < 7.6
    assert NewClients.of(TRUTH, 0).ratio(model) <= 1.05


def test_a_fraction_of_the_nodes_is_asked():
    model = run(grid_of(SAMPLE, 10), fraction=0.3).model
    assert {e["nodes"] for e in model.trace if e["stage"] == "refine"} == {3}
    assert model.trace[-1]["nodes"] == 10 and worst_miss(model, TRUTH.weights) < 0.3


@pytest.mark.trial
def test_sampled_devices_are_as_good_as_asking_all():
    table = shops(clients=200)
    whole = fedmix.fit(table, "sales", "shop")
    model = fedmix.fit(table, "sales", "shop", nodes=200, fraction=0.05)
    assert len(model.trace) <= 100 and {e["nodes"] for e in model.trace[2:-1]} == {10}
    order, other = (one.candidates[:, 0].argsort() for one in (model, whole))
    errors = whole.standard_errors[other]
    assert ((model.candidates[order] - whole.candidates[other]).abs() < errors).all()
    assert model.standard_errors[order] == pytest.approx(errors, rel=0.1)


@pytest.mark.filterwarnings("ignore:the fit did not converge")
def test_a_fit_that_cannot_hear_every_node_says_so_and_widens_its_errors():
    table, options = shops(clients=40), {"groups": 1, "deviation": False}
    with pytest.warns(FedmixWarning, match="no step heard more than 25% .* to 80 or more"):
        model = fedmix.fit(
            table, "sales", "shop", nodes=40, fraction=0.05, max_exchanges=20, **options
        )
    whole = fedmix.fit(table, "sales", "shop", **options)
    assert len(model.trace) <= 20 and (model.standard_errors > 1.7 * whole.standard_errors).all()


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "away",
    [range(5, 200), range(5, 12), range(1, 9)],
    ids=["anchors' nodes leave", "leave and return", "join"],
)
def test_nodes_come_and_go(method, away):
    _, sample = scenario(sizes=((2, 6000), (32, 120)))
    grid = grid_of(
        sample, 5, faulty(absent=lambda exchange: (FIRST, FIRST + 1) if exchange in away else ())
    )
    model = run(grid, method=method, groups=4).model
    assert {e["nodes"] for e in model.trace} == {3, 5}
    assert worst_miss(model, TRUTH.weights) < (0.2 if method == "auto" else 1)


@pytest.mark.parametrize("fault", ["lost", "left"])
def test_a_group_survives_the_absence_of_the_one_node_that_holds_it(fault):
    def load(context):
        own = SAMPLE.groups[SAMPLE.clients] == context.node_config["group"]
        return SAMPLE.x[own], SAMPLE.y[own], SAMPLE.clients[own]

    rng = random.Random(0)
    grids = {
        "lost": faulty(lambda replies, _: [reply for reply in replies if rng.random() > 0.3]),
        "left": faulty(absent=lambda exchange: [FIRST] * (exchange > 14)),
    }
    model = run(
        grids[fault](make_client_app(load), [{"group": k} for k in range(4)]), quorum=0.25
    ).model
    assert worst_miss(model, TRUTH.weights) < 0.2 and (model.shares[:4] - 0.25).abs().max() < 0.05


def test_a_late_reply_is_not_taken_for_the_next_one():
    held = []

    def delay(replies, _):
        late, held[:] = held[:], [reply for reply in replies if reply.metadata.src_node_id == FIRST]
        return late + [reply for reply in replies if reply not in held]

    strategy = run(grid_of(SAMPLE, 4, faulty(delay)))
    assert max(exchange["nodes"] for exchange in strategy.model.trace) == 3
    assert {(i["node"], i["cause"]) for i in strategy.report["incidents"]} == {
        (FIRST, "it did not answer in time")
    }


def test_a_dead_node_is_named_though_the_superlink_replies():
    def die(replies, exchange):
        dead = next(reply for reply in replies if reply.metadata.src_node_id == FIRST)
        if exchange == 8:
            dead.metadata.__dict__["_src_node_id"] = 1
            replies[replies.index(dead)] = Message(error=Error(5, "secret"), metadata=dead.metadata)
        return replies

    incidents = run(grid_of(SAMPLE, 3, faulty(die))).report["incidents"]
    assert incidents == [{"exchange": 8, "node": FIRST, "cause": "Flower reports error 5"}]


def change_numbers(change):
    def damage(content):
        content["arrays"]["float64"] = Array(change(content["arrays"]["float64"].numpy()))

    return damage


def transpose(content):
    header = content["fedmix"]
    header["layout"] = re.sub(r"\[(\d+), 13\]", r"[13, \1]", header["layout"], count=1)


DAMAGE = {
    "NaN": change_numbers(lambda values: values * np.nan),
    "absurd size": change_numbers(lambda values: values * 1e280),
    "wrong shape or size": change_numbers(lambda values: np.zeros(10**6)),
    "version 3": lambda content: content["fedmix"].update(protocol=1),
    "malformed": lambda content: content["fedmix"].update(value="{"),
}


@pytest.mark.parametrize(("cause", "damage"), [*DAMAGE.items(), ("wrong shape", transpose)])
def test_a_damaged_reply_is_set_aside_and_its_node_named(cause, damage):
    def alter(replies, exchange):
        if exchange == 8:
            damage(next(reply for reply in replies if reply.metadata.src_node_id == FIRST).content)
        return replies

    strategy = run(grid_of(SAMPLE, 3, faulty(alter)))
    (incident,) = strategy.report["incidents"]
    assert incident["node"] == FIRST and cause in incident["cause"]
    assert worst_miss(strategy.model, TRUTH.weights) < 0.2


@pytest.mark.parametrize(("cause", "damage"), DAMAGE.items())
def test_a_node_refuses_a_damaged_question(cause, damage):
    grid, strategy = grid_of(SAMPLE, 1), FedMix()
    strategy.start(grid, num_rounds=7)
    (message,) = strategy.configure_train(8, ArrayRecord(), None, grid)
    damage(message.content)
    (reply,) = grid.send_and_receive([message])
    assert cause in reply.error.reason


def test_a_node_with_other_columns_is_named():
    def load(context):
        part = SAMPLE.clients % 3 == context.node_config["part"]
        return (
            SAMPLE.x[part, : 12 if context.node_config["part"] else 5],
            SAMPLE.y[part],
            SAMPLE.clients[part],
        )

    strategy = run(InProcessGrid(make_client_app(load), [{"part": part} for part in range(3)]))
    assert {incident["node"] for incident in strategy.report["incidents"]} == {FIRST}
    assert worst_miss(strategy.model, TRUTH.weights) < 0.25


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: (table.drop(columns="price"), "sales", "shop"), "no column 'price'"),
        (lambda table: (table.rename(columns={"sales": "cost"}), "cost", "shop"), "another target"),
    ],
)
def test_a_node_with_another_table_is_named(change, cause):
    def load(context):
        table = shops(context.node_id)
        return change(table) if context.node_id == FIRST else (table, "sales", "shop")

    incidents = run(InProcessGrid(make_client_app(load), [{}] * 3)).report["incidents"]
    assert incidents and all(i["node"] == FIRST and cause in i["cause"] for i in incidents)


def test_below_the_quorum_the_run_stops_and_keeps_its_checkpoint(tmp_path):
    checkpoint = tmp_path / "checkpoint"
    dying = faulty(lambda replies, exchange: replies if exchange < 9 else replies[:0])
    with pytest.raises(FedmixError, match=r"below the quorum.*resume from"):
        run(grid_of(SAMPLE, 4, dying), checkpoint=checkpoint)
    resumed = run(grid_of(SAMPLE, 4), checkpoint=checkpoint)
    assert torch.equal(resumed.model.candidates, run(grid_of(SAMPLE, 4)).model.candidates)


def test_a_number_of_rounds_is_not_taken_for_flowers_arrays():
    with pytest.warns(FedmixWarning, match="write num_rounds=5"):
        FedMix().start(grid_of(SAMPLE, 2), 5, 1)


def test_too_few_nodes_connect():
    with pytest.raises(FedmixError, match="2 nodes are connected, and 3 are needed"):
        run(grid_of(SAMPLE, 2), min_nodes=3)


def stray_word(table):
    table["price"] = table["price"].astype(str).mask(table.index == 5, "SECRET")
    return table, "sales", "shop"


@pytest.mark.parametrize(
    ("load", "cause"),
    [(lambda table: table["SECRET"], "loading its data: KeyError"), (stray_word, "column 'price'")],
)
def test_a_nodes_error_arrives_as_a_cause_without_data(load, cause):
    with pytest.raises(FedmixError, match=cause) as raised:
        run(InProcessGrid(make_client_app(lambda _: load(shops())), [{}]))
    assert "SECRET" not in str(raised.value)


def test_a_latecomer_with_huge_rows_is_named_and_does_no_harm():
    def load(context):
        part = SAMPLE.clients % 3 == context.node_id % 3
        scale = 1e6 if context.node_id == FIRST else 1
        return scale * SAMPLE.x[part], SAMPLE.y[part], SAMPLE.clients[part]

    late = faulty(absent=lambda exchange: [FIRST] * (exchange < 4))
    strategy = run(late(make_client_app(load), [{}] * 3))
    incidents = strategy.report["incidents"]
    assert incidents and all(i["node"] == FIRST and "far larger" in i["cause"] for i in incidents)
    assert worst_miss(strategy.model, TRUTH.weights) < 0.25
