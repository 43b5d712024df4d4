"""fedmix on a user's own ClientApp, beside Flower's strategies."""

import pytest
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import fixedclipping_mod
from flwr.serverapp.strategy import FedAvg, FedMedian

import fedmix
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from tests.support import randn


def load(context):
    """The one feature is scaled by the "network" that this node saw last."""
    x, gain = randn(80, 1, seed=context.node_id), context.state["net"].to_torch_state_dict()["gain"]
    return gain * x, 12 * x[:, 0] + randn(80, seed=9) / 10, torch.arange(80) // 4


def own_app(mods=()):
    app = ClientApp(mods=list(mods))

    def reply(message, **records):
        metrics = MetricRecord({"num-examples": 1})
        return Message(RecordDict({"metrics": metrics, **records}), reply_to=message)

    @app.train()
    def train(message, context):
        gain = message.content.pop("arrays").to_torch_state_dict()["gain"]
        return reply(message, arrays=ArrayRecord({"gain": gain + 1}))

    @app.evaluate()
    def evaluate(message, context):
        context.state["net"] = message.content["arrays"]
        return reply(message)

    return app


def test_each_fit_sees_the_features_that_the_last_training_left():
    seen = []

    def mod(message, context, call_next):
        seen.append("fedmix" in message.content)
        return call_next(message, context)

    app = own_app([mod])
    assert make_client_app(load, app=app) is app
    grid, arrays = InProcessGrid(app, [{}, {}]), ArrayRecord({"gain": torch.zeros(1)})
    for training, slope in (FedAvg(), 6), (FedMedian(), 3):
        arrays = training.start(grid, arrays, num_rounds=2).arrays
        strategy = FedMix(groups=1, deviation=False)
        strategy.start(grid)
        assert float(strategy.model.candidates) == pytest.approx(slope, rel=0.01)
    assert set(seen) == {False, True}


@pytest.mark.parametrize(
    ("app", "message"),
    [
        (lambda: own_app([fixedclipping_mod]), "give no privacy"),
        (lambda: ClientApp(client_fn=lambda context: None), "not a client_fn"),
        (object, "must be a Flower ClientApp"),
    ],
)
def test_an_app_that_cannot_take_fedmix_is_refused(app, message):
    with pytest.raises(fedmix.FedmixError, match=message):
        make_client_app(load, app=app())
