import pytest
import torch
from flwr.clientapp.mod import arrays_size_mod, message_size_mod

import fedmix
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.schema import Survey, Table
from tests.support import grid_of, scenario, shops

TABLE = shops()


def test_nodes_agree_on_columns_despite_their_order_and_categories():
    table = TABLE.assign(
        region=TABLE["region"].mask((TABLE.index < 400) & (TABLE["price"] > 1), "west")
    )
    halves = [table[:400], table[400:].iloc[:, ::-1].rename(columns=str.upper)]
    app = make_client_app(lambda context: (halves[context.node_config["part"]], "sales", "shop"))
    strategy = FedMix()
    strategy.start(InProcessGrid(app, [{"part": 0}, {"part": 1}]))
    assert [name.lower() for name in strategy.model.columns] == [
        "price",
        "region=north",
        "region=west",
    ]
    assert torch.allclose(strategy.model(table), fedmix.fit(table, "sales", "shop")(table))


def test_selections_stay_on_the_node_and_no_id_leaves_it():
    kept, sent = [], []
    named = TABLE.assign(shop="SECRET" + TABLE["shop"])
    app = make_client_app(
        lambda _: (named, "sales", "shop"), on_model=lambda *given: kept.append(given)
    )

    def overheard(message, context):
        sent.append(app(message, context))
        return sent[-1]

    strategy = FedMix()
    strategy.start(InProcessGrid(overheard, [{}]))
    ((_, model, posterior),) = kept
    assert torch.allclose(model.candidates, strategy.model.candidates)
    assert torch.equal(posterior.weights[:, 0] > 0, torch.arange(80) % 2 == 1)
    assert sent[-1].content["arrays"]["float64"].shape == (
        4 + 2 * (1 + 2 * 3**2),
    )  # totals, and each group's sums
    assert not any("SECRET" in reply.content["fedmix"]["value"] for reply in sent)
    assert abs(strategy.report["metrics"]["training_mse"] - 0.09) < 0.02


def test_the_node_config_turns_on_sums_only():
    strategy = FedMix()
    app = make_client_app(lambda _: (TABLE, "sales", "shop"))
    strategy.start(InProcessGrid(app, [{"min-batches": 20}]))
    assert "discover" not in [exchange["stage"] for exchange in strategy.model.trace]
    assert len(strategy.model.shares) == 2 and not strategy.report["incidents"]


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("mods", [[message_size_mod], [message_size_mod, arrays_size_mod]])
def test_answers_and_refusals_pass_flowers_own_mods(mods, secure):
    app = make_client_app(lambda _: (TABLE, "sales", "shop"), mods=mods)
    strategy = FedMix(secure=secure)
    strategy.start(InProcessGrid(app, [{}, {}, {"min-batches": 1000}]), num_rounds=8)
    assert strategy.report["trace"][-1]["nodes"] >= 2
    assert "min-batches" in strategy.report["incidents"][0]["cause"]


def test_the_survey_withholds_free_text_and_a_guarded_nodes_rare_values():
    table = TABLE.assign(
        remark="SECRET" + TABLE.index.astype(str), bonus=TABLE["price"].where(TABLE.index == 0)
    )
    parsed = Table.from_frame(table, "shop", "sales")
    assert "SECRET" not in Survey.of(parsed).model_dump_json()
    assert [Survey.of(parsed, least).columns[-1].mean for least in (1, 10)] == [
        TABLE["price"][0],
        0,
    ]


def test_a_hundred_nodes_of_one_client_add_up_to_one_node():
    _, sample = scenario(d=3, groups=2, sizes=((6, 100),))
    objectives = []
    for nodes in 1, 100:
        strategy = FedMix(discovery=False, deviation=False)
        strategy.start(grid_of(sample, nodes), num_rounds=3)
        assert [exchange["nodes"] for exchange in strategy.report["trace"]] == [nodes] * 3
        objectives.append(strategy.report["trace"][-1]["objective"])
    assert objectives[0] < 0 and objectives[1] == pytest.approx(objectives[0], rel=1e-5)
