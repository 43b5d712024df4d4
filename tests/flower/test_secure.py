"""Secure fits, by the real Strategy and ClientApp."""

import random
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch
from flwr.common.serde import (
    context_from_proto,
    context_to_proto,
    message_from_proto,
    message_to_proto,
)

import fedmix
from fedmix import FedmixError
from fedmix.apps.scenarios import population
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.model import contents_of
from tests.flower.test_faults import FIRST, faulty, run
from tests.support import arrays, grid_of, shops, worst_miss

pytestmark = pytest.mark.filterwarnings("ignore:the fit did not converge")

TRUTH = replace(
    population("separated", 0, d=2, groups=2), weights=torch.tensor([[3.0, 1], [-3, 0]])
)
SAMPLE = TRUTH.draw(torch.full((100,), 8), 0)
SHORT = {"secure": True, "max_exchanges": 12}


def shop_nodes(configs, grid=InProcessGrid, table=None, around=None, **options):
    table = shops(clients=40) if table is None else table
    part = table["shop"].astype(int) // 2 % len(configs)
    app = make_client_app(lambda c: (table[part == c.node_id - FIRST], "sales", "shop"), **options)
    return grid(around(app) if around else app, configs)


def overhearing(heard):
    def around(app):
        def overheard(message, context):
            heard.append((message, app(message, context)))
            return heard[-1][1]

        return overheard

    return around


def tables():
    table = shops(clients=40)
    counts = np.random.default_rng(0).poisson(np.exp(table["sales"] / 8))
    return {
        "gaussian": table,
        "classes": table.assign(sales=np.where(table["sales"] > 12, "high", "low")),
        "count": table.assign(sales=counts),
        "wild": table.assign(sales=table["sales"].mask(table.index == 7, 1e7)),
    }


@pytest.mark.parametrize("kind", ["gaussian", "classes", "count", "wild"])
def test_the_model_is_the_open_sums_only_one_in_twice_the_exchanges_and_four(kind, monkeypatch):
    family = "gaussian" if kind == "wild" else kind
    options = {"nodes": 2, "family": family, "max_exchanges": 14}
    secure = fedmix.fit(tables()[kind], "sales", "shop", secure=True, **options)
    monkeypatch.setattr("fedmix.federation.view.NodeView.sums_only", True)
    expected = fedmix.fit(tables()[kind], "sales", "shop", **options)
    torch.testing.assert_close(secure.state_dict(), expected.state_dict(), rtol=1e-5, atol=1e-6)
    assert len(secure.trace) == 2 * len(expected.trace) + 4


def test_curves_attributes_and_standard_errors_are_masked_like_the_rest():
    table = shops(clients=60).assign(
        sales=lambda own: own["sales"] + 2 * own["price"].abs(),
        size=lambda own: own["shop"].astype(int) % 2 + own["shop"].astype(int) / 100,
    )
    options = {"nodes": 2, "min_batches": 2, "curves": True, "attributes": ["size"]}
    secure, expected = (
        fedmix.fit(table, "sales", "shop", secure=secure, **options) for secure in (True, False)
    )
    fitted = contents_of(secure).fitted
    assert fitted.curves is not None and fitted.mixture.gates is not None
    torch.testing.assert_close(secure(table), expected(table))
    torch.testing.assert_close(secure.standard_errors, expected.standard_errors)
    assert len(secure.trace) == 2 * len(expected.trace) + 4


@pytest.mark.parametrize("scale", [1e-60, 1e40])
def test_columns_of_any_size(scale):
    x, y, clients = arrays(SAMPLE)
    model = fedmix.fit(x.double() * scale, y.double() * scale, clients, nodes=2, **SHORT)
    assert torch.cdist(TRUTH.weights.double(), model.candidates).amin(1).max() < 0.2
    assert [exchange["stage"] for exchange in model.trace].count("describe") == 4  # taken again


def test_nodes_of_one_client_each_give_the_model_of_one_node(monkeypatch):
    x, y, clients = arrays(TRUTH.draw(torch.full((8,), 20), 0))
    secure = fedmix.fit(x.double(), y, clients, nodes=8, **SHORT)
    monkeypatch.setattr("fedmix.federation.view.NodeView.sums_only", True)
    expected = fedmix.fit(x.double(), y, clients, max_exchanges=12)
    torch.testing.assert_close(secure.state_dict(), expected.state_dict(), rtol=1e-5, atol=1e-6)


def test_a_withheld_class_is_counted_again_within_the_same_exchanges():
    table = tables()["classes"]
    table.loc[3, "sales"] = "SECRET"
    secure, plain = (FedMix(secure=secure) for secure in (True, False))
    for strategy, rounds in (secure, 2 * 3 + 4), (plain, 3):
        strategy.start(shop_nodes([{"min-batches": 3}] * 2, table=table), num_rounds=rounds)
        assert strategy.report["trace"][-1]["stage"] == "describe"
    assert secure.report["notes"] == plain.report["notes"] != []


def test_every_reply_is_masked_with_fresh_keys_and_the_nodes_get_the_model():
    heard, kept = [], []
    grid = shop_nodes([{}] * 2, around=overhearing(heard), on_model=lambda *got: kept.append(got))
    strategy = run(grid, **SHORT)
    replies = [reply.content for _, reply in heard]
    names = {name for content in replies for name in content}
    assert names == {"fedmix-masked", "Keys", "Sealed", "Masked", "Revealed"}
    keys = [c["Keys"][kind] for c in replies if "Keys" in c for kind in ("channel", "mask")]
    assert len(set(keys)) == len(keys)
    for masked in (content["Masked"]["value"] for content in replies if "Masked" in content):
        ones = np.unpackbits(np.frombuffer(masked, np.uint8))
        assert abs(ones.mean() - 0.5) < 3.5 / len(ones) ** 0.5  # seven standard deviations
    assert [len(posterior.clients) for *_, posterior in kept] == [20, 20]
    assert torch.equal(kept[0][1].candidates, strategy.model.candidates)
    assert strategy.report["metrics"]["rows"] == 400


@pytest.mark.parametrize("first", [2, 3, 4, 7, 8, 11, 12])
def test_a_fifth_of_the_nodes_fall_silent_at_any_round(first):
    def silence(replies, exchange):
        return [r for r in replies if exchange < first or r.metadata.src_node_id != FIRST + 2]

    gone = faulty(silence, absent=lambda exchange: [FIRST + 2] * (exchange > first))
    strategy = run(grid_of(SAMPLE, 5, gone), **SHORT, deviation=False)
    assert strategy.report["metrics"]["clients"] == 80
    assert worst_miss(strategy.model, TRUTH.weights) < 0.2


def test_a_fifth_of_all_replies_come_late_and_no_secret_is_given_both_ways():
    rng, heard, held = random.Random(0), [], []

    def delay(replies, _):
        late, held[:] = held[:], [reply for reply in replies if rng.random() < 0.2]
        return late + [reply for reply in replies if reply not in held]

    grid = shop_nodes([{}] * 6, faulty(delay), around=overhearing(heard))
    strategy = run(grid, **SHORT, quorum=0.3)
    assert worst_miss(strategy.model, torch.tensor([[3.0, 5], [-3, 5]])) < 0.3
    assert_one_list_of_survivors_for_each_sum(heard)


def assert_one_list_of_survivors_for_each_sum(heard):
    lists = defaultdict(set)
    for order in (message.content["Unmask"] for message, _ in heard if "Unmask" in message.content):
        lists[order["sum_id"]].add(tuple(order["survivors"]))
    assert {len(own) for own in lists.values()} == {1}


def test_below_the_threshold_nothing_is_unmasked_and_a_restart_uses_new_keys(tmp_path):
    heard, options = [], SHORT | {"checkpoint": tmp_path / "saved", "quorum": 0.1}
    dying = faulty(
        lambda replies, at: [
            r for r in replies if not 11 <= at < 14 or r.metadata.src_node_id < FIRST + 2
        ]
    )
    grid = shop_nodes([{}] * 5, dying, around=overhearing(heard))
    with pytest.raises(FedmixError, match="only 2 nodes gave a usable answer, of 3 needed"):
        run(grid, **options)
    abandoned = heard[-1][0].content["Mask"]["sum_id"]
    with pytest.raises(FedmixError, match=r"other settings \(secure\)"):
        FedMix(**options | {"secure": False})
    assert run(grid, **options).report["metrics"]["clients"] == 40
    assert abandoned not in {m.content.get("Unmask", {}).get("sum_id") for m, _ in heard}
    assert_one_list_of_survivors_for_each_sum(heard)


def test_a_node_that_loses_its_keys_joins_a_later_sum_and_a_latecomer_gets_the_model():
    kept = []

    def restarting(app):
        def restarted(message, context):
            if context.node_id == FIRST and message.metadata.group_id == "12":
                context.state.clear()
            return app(message, context)

        return restarted

    late = faulty(absent=lambda exchange: [FIRST + 3] * (exchange < 27))
    grid = shop_nodes([{}] * 4, late, around=restarting, on_model=lambda *got: kept.append(got))
    report = run(grid, **SHORT).report
    assert ["lost its keys" in incident["cause"] for incident in report["incidents"]] == [True]
    assert report["metrics"]["clients"] == 30 and len(kept) == 4


@pytest.mark.parametrize("config", [{"secure": True}, {"secure-min-nodes": 2}, {"secure": "yes"}])
def test_a_node_that_requires_it_answers_nothing_in_the_open(config):
    grid = InProcessGrid(make_client_app(lambda _: pytest.fail("the data was read")), [config])
    with pytest.raises(FedmixError, match=r"requires secure aggregation|must be true or false"):
        run(grid)


def test_a_node_is_in_no_sum_of_fewer_nodes_than_it_asks():
    heard, strategy = [], FedMix(secure=True)
    configs = [{"secure-min-nodes": 5}, {"secure-min-nodes": 3}, {"secure": True}, {}]
    strategy.start(shop_nodes(configs, around=overhearing(heard)), num_rounds=8)
    assert {reply.metadata.src_node_id for _, reply in heard if "Masked" in reply.content} == {
        3,
        4,
        5,
    }
    assert {m.content["Share"]["threshold"] for m, _ in heard if "Share" in m.content} == {3}
    causes = {(incident["node"], incident["cause"]) for incident in strategy.report["incidents"]}
    assert causes == {(FIRST, "it joins only sums of 5 nodes or more")}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "paper"}, "which secure forbids"),
        ({"anchors": [1]}, "which secure forbids"),
        ({"fraction": 0.5}, "needs fraction=1"),
        ({"secure": "no"}, "True or False"),
        ({"nodes": 1}, "secure needs 2 nodes or more"),
    ],
)
def test_what_cannot_be_secure_is_refused(options, cause):
    with pytest.raises(FedmixError, match=cause):
        fedmix.fit(*arrays(SAMPLE), **{"secure": True, "nodes": 2} | options)


def test_messages_and_secrets_survive_the_wire_and_a_new_process_for_each():
    def wired(message):
        return message_from_proto(message_to_proto(message))

    def deployed(app):
        def across(message, context):
            own = context_from_proto(context_to_proto(context))
            reply = app(wired(message), own)
            context.state = context_from_proto(context_to_proto(own)).state
            assert len(context.state) <= 2  # this sum's secrets, and the next one's
            return wired(reply)

        return across

    strategy = FedMix(secure=True)
    strategy.start(shop_nodes([{}] * 2, around=deployed), num_rounds=12)
    assert strategy.report["trace"][-1]["objective"] and not strategy.report["incidents"]
