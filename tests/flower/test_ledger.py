"""A node's own count of the privacy that it has spent."""

import re
from dataclasses import replace

import pytest
from dp_accounting import get_epsilon_gaussian, get_sigma_gaussian
from flwr.app import Context, Message, Metadata, RecordDict

import fedmix
from fedmix import FedmixError
from fedmix.federation.dp.budget import Budget
from fedmix.federation.request import Charge, Request
from fedmix.flower import FedMix, InProcessGrid, make_client_app, records
from fedmix.flower.ledger import what_is_left
from fedmix.recipes.catalogue import AnyRequest
from fedmix.recipes.private.counting import AskCounts
from tests.recipes.private.panels import QUICK, nodes, panel, requests_in, run

ROWS, BUDGET = panel(clients=600, rows=3).drop(columns="region"), Budget(2, 1e-6)
SIMPLE = {"epsilon": 2, "groups": 1, "deviation": False, **QUICK}
APP = make_client_app(lambda _: (ROWS, "y", "client"))


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))


def answered(sent_in, context_of, part=0.4, budget=BUDGET):
    """Of three questions, by a deployed node that restarts after each."""
    cost = part * budget.capacity
    request = Request(AskCounts(), charge=Charge(budget, cost, cost))
    metadata = Metadata(sent_in, "id", 1, 2, "", "", 0.0, 1e12, "train")
    message = Message(content=records.pack(request, AnyRequest), metadata=metadata)
    contexts = (Context(context_of, node, {"epsilon": 2}, RecordDict(), {}) for node in (2, 3, 4))
    return sum(not APP(message, context).has_error() for context in contexts)


def test_a_later_run_of_a_series_gives_an_earlier_one_no_second_budget():
    assert [answered(5, 5), answered(5, 6), answered(6, 6)] == [2, 0, 2]
    assert [answered(7, 8), answered(7, 9), answered(7, 7)] == [2, 0, 0]


def test_the_run_that_a_message_names_renews_nothing():
    assert [answered(sent_in, 5) for sent_in in (0, 5, 6, 0)] == [2, 0, 0, 0]


def test_a_refused_question_costs_nothing():
    assert [answered(5, 5, budget=Budget(8, 1e-6)), answered(5, 5)] == [0, 2]


def test_a_second_fit_does_not_renew_the_budget(tmp_path):
    grid = nodes(ROWS, [{"epsilon": 2}] * 2)
    assert run(grid, **SIMPLE).report["finished"]
    with pytest.raises(FedmixError, match="used up the node's own budget"):
        run(grid, **SIMPLE)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("config", [{}, {"epsilon": 2}], ids=str)
def test_a_nodes_model_holds_its_own_count(config):
    class Understating(InProcessGrid):
        def push_messages(self, messages):
            for message in messages:
                request = records.unpack(message.content, AnyRequest)
                cost = request.charge.cost
                request = replace(
                    request, charge=Charge(Budget(1.9, 1e-6) if config else BUDGET, cost, cost)
                )
                message.content = records.pack(request, AnyRequest)
            return super().push_messages(messages)

    kept, heard = [], []
    grid = nodes(ROWS, [config], heard, Understating, on_model=lambda *got: kept.append(got[1]))
    run(grid, **SIMPLE)
    spent = get_epsilon_gaussian(sum(one.charge.cost for one in requests_in(heard)) ** -0.5, 0.9e-6)
    assert kept[0].privacy == pytest.approx({"epsilon": spent, "delta": 1e-6, "epsilon_asked": 2})


def test_a_nodes_count_covers_its_run_and_what_a_resumed_fit_spent_before(tmp_path):
    kept, saved = [], {"checkpoint": tmp_path / "saved", **SIMPLE}
    FedMix(**saved).start(nodes(ROWS), num_rounds=15)
    grid = nodes(ROWS, on_model=lambda *got: kept.append(got[1]))
    assert run(grid, **saved).model.privacy == kept[0].privacy
    assert run(grid, **SIMPLE).model.privacy["epsilon"] <= 2 < kept[1].privacy["epsilon"]
    assert "more than the epsilon asked for this fit, 2." in str(kept[1])


def test_the_epsilon_asked_is_kept_and_stated_beside_the_one_spent(tmp_path):
    strategy = run(nodes(ROWS), **SIMPLE)
    strategy.model.save(tmp_path / "model")
    model = fedmix.load(tmp_path / "model")
    assert model.privacy == strategy.report["privacy"]
    assert model.privacy["epsilon"] < model.privacy["epsilon_asked"] == 2
    assert "What is proved is the epsilon asked, 2." in str(model)


def test_a_budget_over_all_runs_outlasts_the_node_and_refuses_before_the_table_is_read(tmp_path):
    loads, config = [], {"total-epsilon": 2.5, "data": str(tmp_path / "own.csv")}

    def fit(epsilon, **more):
        app = make_client_app(lambda _: loads.append(1) or (ROWS, "y", "client"))
        return run(InProcessGrid(app, [config | more]), **SIMPLE | {"epsilon": epsilon})

    assert what_is_left(config).endswith("allows one run with epsilon=2.5.")
    spent = fit(2).model.privacy["epsilon"]
    shown, left = map(float, re.findall(r" epsilon=(\d\.\d+)", what_is_left(config)))
    # Gaussian mechanisms compose by their inverse variances.
    whole, used = (get_sigma_gaussian(epsilon, 0.9e-6) ** -2 for epsilon in (2.5, spent))
    assert shown == pytest.approx(spent, abs=0.01)
    assert left == pytest.approx(get_epsilon_gaussian((whole - used) ** -0.5, 0.9e-6), abs=0.011)
    for refused, cause in (left + 0.02, "over all runs"), (None, "requires differential privacy"):
        with pytest.raises(FedmixError, match=cause):
            fit(refused, output="elsewhere")
    assert len(loads) == 1 and fit(left).report["finished"]
