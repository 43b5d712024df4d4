"""What nodes send in a private fit, what they refuse, and what is paid for."""

from dataclasses import replace

import pytest
import torch
from flwr.app import Context, RecordDict

from fedmix import FedmixError, FedmixWarning
from fedmix.apps.client import client_app
from fedmix.federation.dp.budget import Budget
from fedmix.federation.dp.noise import Released
from fedmix.federation.request import Charge, Request
from fedmix.flower import FedMix, InProcessGrid, make_client_app, records
from fedmix.recipes.catalogue import AnyRequest
from fedmix.recipes.private.counting import AskCounts
from tests.flower.test_faults import FIRST, faulty
from tests.recipes.private.panels import QUICK, nodes, panel, requests_in, run

SMALL, SIMPLE = panel(clients=600, rows=3), {"groups": 1, "deviation": False, **QUICK}


def sent_back(heard):
    replies = (reply.content.config_records["fedmix"]["value"] for _, reply in heard)
    return " ".join(replies)


@pytest.mark.parametrize("epsilon", [4, 1e6])
def test_a_label_that_one_client_holds_stays_on_its_node(epsilon):
    table, heard = panel("classes", clients=600), []
    table.loc[table["client"] == 0, ["region", "y"]] = "Alice's street", "rare disease"
    with pytest.warns(FedmixWarning, match="rows left out.*: 'rare disease'$"):
        model = run(nodes(table, heard=heard), epsilon=epsilon, **SIMPLE).model
    assert model.classes == ["no", "yes"] and model.columns == ["x", "region=n"]
    assert "yes" in sent_back(heard)
    assert "Alice" not in sent_back(heard) and "disease" not in sent_back(heard)


def test_the_survey_is_the_same_for_any_rows_of_the_same_columns():
    surveys = [[], []]
    for heard, table in zip(surveys, (SMALL, panel(clients=3)[::-1]), strict=True):
        FedMix(epsilon=1).start(nodes(table, heard=heard), num_rounds=1)
    assert sent_back(surveys[0]) == sent_back(surveys[1])


def test_classes_of_0_and_1_need_no_labels_from_small_nodes():
    table = panel("classes", clients=60).drop(columns="region")
    with pytest.raises(FedmixError, match=r"too small.*0 and 1"):
        run(nodes(table, [{}] * 30), epsilon=8, **SIMPLE)
    table["y"] = table["y"] == "yes"
    strategy = run(nodes(table, [{}] * 3), epsilon=8, family="classes", **SIMPLE)
    assert strategy.model.classes == [False, True]


def test_an_error_tells_the_server_nothing_of_its_cause(caplog):
    table = panel("count", clients=20).astype({"y": float})
    table.loc[17, "y"] = 2.5
    with pytest.raises(
        FedmixError,
        match=r"while answering: the cause is in the node's own log, as a private fit sends none$",
    ):
        run(nodes(table), epsilon=1, family="count")
    assert "2.5" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "requires differential privacy"),
        ({"secure": True}, "requires differential privacy"),
        ({"epsilon": 3}, "above the node's own, epsilon=2"),
        ({"epsilon": 2, "delta": 0.01}, "above the node's own"),
    ],
)
def test_a_node_with_its_own_budget_refuses_before_it_reads_its_table(options, cause):
    app = make_client_app(lambda _: pytest.fail("the table was read"))
    with pytest.raises(FedmixError, match=cause):
        run(InProcessGrid(app, [{"epsilon": 2}] * 2), **options)


def test_a_node_with_its_own_budget_names_its_own_clients():
    with pytest.raises(FedmixError, match="set `client` in the node's config"):
        run(InProcessGrid(client_app(), [{"epsilon": 2, "data": "table.csv"}]), epsilon=1)


@pytest.mark.parametrize("restarting", [False, True])
def test_a_node_stops_when_its_budget_is_spent_whatever_it_is_told(
    restarting, tmp_path, monkeypatch
):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    heard, config = [], {"epsilon": 2}
    assert run(nodes(SMALL, [config], heard), epsilon=2, **SIMPLE).report["finished"]
    cost = 0.3 * Budget(2, 1e-6).capacity
    greedy = replace(requests_in(heard)[1], charge=Charge(Budget(2, 1e-6), cost, cost))
    message = records.message(records.pack(greedy, AnyRequest), FIRST, "train", "", 60)
    app, context = (
        make_client_app(lambda _: (SMALL, "y", "client")),
        Context(7, FIRST, config, RecordDict(), {}),
    )
    refused = []
    for life in range(5):
        if restarting:  # a deployed node, which comes back with a new id and no state
            context = Context(message.metadata.run_id, FIRST + life, config, RecordDict(), {})
        refused.append(app(message, context).has_error())
    assert refused == [False, False, False, True, True]


def test_every_asking_is_paid_for_though_replies_are_lost_and_the_server_dies(tmp_path):
    class Killed(Exception):
        pass

    def alter(replies, exchange):
        if exchange in (5, 12):
            raise Killed
        return [] if exchange in (2, 8, 9) else replies

    heard, options = [], {"epsilon": 4, "checkpoint": tmp_path / "checkpoint", **SIMPLE}
    grid = nodes(SMALL, heard=heard, grid=faulty(alter))
    for _ in range(2):
        with pytest.raises(Killed):
            run(grid, **options)
    spent, asked = run(grid, **options).model.privacy, requests_in(heard)
    assert len(asked) == grid.exchange - 1
    assert spent == pytest.approx(
        Budget(4, 1e-6).spent(sum(request.charge.cost for request in asked))
    )
    assert spent["epsilon"] <= 4


def test_a_question_that_fails_without_clients_fails_with_them_too(monkeypatch):
    monkeypatch.setattr(
        "fedmix.recipes.private.counting.AskCounts.sums",
        lambda _, holding: (torch.tensor(1 / len(holding.data().y)),) * 4,
    )
    request = Request(AskCounts(), charge=Charge(Budget(2, 1e-6), 0.01, 0.01))
    message = records.message(records.pack(request, AnyRequest), FIRST, "train", "", 60)
    app = make_client_app(lambda _: (SMALL, "y", "client"))
    assert not app(message, Context(7, FIRST, {}, RecordDict(), {})).has_error()
    assert app(message, Context(7, FIRST, {"epsilon": 2}, RecordDict(), {})).has_error()


def test_a_lost_masked_input_is_replayed_with_its_own_noise():
    heard, losing = [], faulty(lambda replies, at: replies[:1] if at in (5, 8) else replies)
    strategy = FedMix(epsilon=8, secure=True)
    strategy.start(nodes(SMALL, [{}] * 2, heard, losing), num_rounds=10, timeout=0.01)
    assert [one["stage"] for one in strategy.report["trace"][4:]] == ["count"] * 3 + ["labels"] * 3
    inputs = [reply.content["Masked"]["value"] for _, reply in heard if "Masked" in reply.content]
    assert (len(inputs), len(set(inputs))) == (8, 6)


def test_a_resumed_run_refuses_other_columns(tmp_path):
    options = {"epsilon": 4, "checkpoint": tmp_path / "checkpoint"}
    FedMix(**options).start(nodes(SMALL), num_rounds=5)
    with pytest.raises(FedmixError, match="other columns"):
        run(nodes(SMALL.rename(columns={"x": "z"})), **options)


@pytest.mark.parametrize(
    ("config", "secure", "times"),
    [
        ({}, False, 10),
        ({}, True, 10 / 8),
        ({"epsilon": 4}, True, 10),
        ({"epsilon": 4, "secure-min-nodes": 9}, True, 10 / 9),
        ({"epsilon": 4, "secure-min-nodes": 3}, True, 10 / 3),
    ],
)
def test_masked_nodes_share_the_noise_unless_their_own_budget_forbids(
    config, secure, times, monkeypatch
):
    seen = []
    monkeypatch.setattr(
        "fedmix.recipes.private.counting.Counting.advance", lambda s, one, _: seen.append(one) or s
    )
    strategy = FedMix(epsilon=4, secure=secure)
    strategy.start(nodes(SMALL, [config] * 10), num_rounds=6 if secure else 2)
    (counts,) = seen
    alone = 4 / (0.01 * Budget(4, 1e-6).capacity)
    assert isinstance(counts, Released) and counts.variances.tolist() == pytest.approx(
        [times * alone] * 4
    )
    assert float(counts.sums[0]) == pytest.approx(600, abs=4 * (times * alone) ** 0.5)


def test_a_masked_private_fit_outlives_a_fifth_of_its_nodes():
    leaving = faulty(
        lambda replies, at: [r for r in replies if at < 17 or r.metadata.src_node_id != FIRST],
        lambda at: [FIRST] * (at > 17),
    )
    grid = nodes(panel(clients=2500, rows=3, spread=0), [{}] * 5, grid=leaving)
    model = run(grid, epsilon=8, secure=True, **SIMPLE).model
    assert model.candidates[0].tolist() == pytest.approx([0.5, 0.5], abs=0.07)
    assert model.trace[-1]["nodes"] == 4 and model.privacy["epsilon"] <= 8
