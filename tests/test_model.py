import copy
import json

import pandas as pd
import pytest
import safetensors
import torch

import fedmix
from benchmarks.data.real_tables import split
from fedmix import FedmixError, FedmixWarning
from fedmix.formats import storage
from tests.support import RODENTS, SAMPLES, arrays, randn, scenario, shops


@pytest.fixture(scope="module")
def fitted():
    truth, sample = scenario()
    return truth, fedmix.fit(sample.x + 5, sample.y, sample.clients)


@pytest.mark.parametrize("rule", ["posterior", "best", "tournament"])
def test_each_rule_gives_a_linear_layer_in_the_inputs_units(fitted, rule):
    truth, model = fitted
    own = truth.draw(torch.tensor([60]), 5)
    head, w = model.personalise(own.x + 5, own.y, rule=rule), truth.weights[own.groups[0]]
    assert isinstance(head, torch.nn.Linear) and head.weight.requires_grad
    assert (head(own.x + 5)[:, 0] - own.x @ w).abs().max() < 0.5
    nearest = (model.candidates - w).norm(dim=1).argmin()
    assert torch.allclose(head.bias, model.intercepts[nearest], atol=1e-3)


@pytest.mark.parametrize("rule", ["posterior", "best", "tournament"])
def test_many_clients_at_once_match_a_loop(fitted, rule):
    truth, model = fitted
    new = truth.draw(torch.arange(1, 12), 5)
    posterior = model.posterior(new.x + 5, new.y, new.clients, rule=rule)
    for client in posterior.clients:
        own = new.clients == client
        head = model.personalise(new.x[own] + 5, new.y[own], rule=rule)
        assert torch.allclose(posterior.weights[client], head.weight[0])
        assert torch.allclose(posterior.intercepts[client], head.bias)


def test_without_history_a_client_gets_the_mean_over_clients(fitted):
    _, model = fitted
    x, _, _ = arrays(scenario()[1])
    mean = ((x + 5) @ model.candidates.T + model.intercepts) @ model.shares
    head = model.personalise(x[:0], x[:0, 0])
    with pytest.warns(FedmixWarning, match="their client has no history"):
        stranger = model.posterior(x[:4], x[:4, 0], ["a"] * 4).predict(x + 5, ["b"] * len(x))
    for prediction in (model(x + 5)[:, 0], head(x + 5)[:, 0], stranger):
        assert torch.allclose(prediction, mean, atol=1e-3)


def test_a_client_that_fits_no_group_is_warned(fitted):
    truth, model = fitted
    own = truth.draw(torch.tensor([12]), 5)
    assert model.posterior(own.x + 5, own.y).probabilities.max() > 0.99
    with pytest.warns(FedmixWarning, match="no group fits"):
        model.personalise(own.x + 5, own.y.abs() + 10)


def test_training_a_head_leaves_the_model_alone(fitted):
    truth, model = fitted
    own, before = truth.draw(torch.tensor([8]), 5), copy.deepcopy(model)
    with torch.no_grad():
        model.personalise(own.x + 5, own.y, rule="best").weight.zero_()
    assert torch.equal(model.candidates, before.candidates)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.trial
def test_rodents(method):
    training, history, scored = split(pd.read_csv(RODENTS), 0)
    model, y = (
        fedmix.fit(training, "y", "client", method=method),
        torch.tensor(scored["y"].to_numpy()),
    )
    posterior = model.posterior(history, "y", "client")
    error, pooled = (
        (p - y).square().mean()
        for p in (posterior.predict(scored, scored["client"]), model(scored)[:, 0])
    )
    assert error < pooled * (0.25 if method == "auto" else 0.5)
    lower, upper = posterior.interval(scored, scored["client"])
    assert 0.85 < ((lower <= y) & (y <= upper)).double().mean() < 0.95


def test_bad_rows_and_rules_are_refused(fitted):
    _, model = fitted
    with pytest.raises(FedmixError, match="3 columns, but the model has 12"):
        model.personalise(torch.zeros(2, 3), torch.zeros(2))
    with pytest.raises(FedmixError, match="1 columns, but the model has 12"):
        model(torch.zeros(2, 1))
    with pytest.raises(FedmixError, match="rule must be"):
        model.personalise(torch.zeros(2, 12), torch.zeros(2), rule="worst")
    with pytest.raises(FedmixError, match="one client has no name"):
        model.posterior(torch.zeros(2, 12), torch.zeros(2)).predict(torch.zeros(1, 12), ["a"])


def test_a_saved_model_comes_back_whole(fitted, tmp_path):
    _, model = fitted
    model.save(tmp_path / "model")
    loaded = fedmix.load(tmp_path / "model")
    assert loaded.trace == model.trace and set(model.trace[0]) == {
        "stage",
        "nodes",
        "bytes",
        "seconds",
        "objective",
    }
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    with safetensors.safe_open(tmp_path / "model", "pt") as file:
        assert json.loads(file.metadata()["fedmix"])["version"] == 2


def test_the_sample_of_format_1_opens():
    model, own = fedmix.load(SAMPLES / "model-1.fedmix"), shops(seed=1)[10:20]
    assert model.columns == ["price", "region=north"] and model.spreads.all()
    head = model.personalise(own, "sales")
    assert [*head.weight[0].tolist(), head.bias.item()] == pytest.approx([3, 5, 10], abs=0.2)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a fedmix model"),
        (lambda data: data[:-9], "damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data.replace(b"north", b"south"), "checksum"),
        (lambda data: (SAMPLES / "checkpoint-1.fedmix").read_bytes(), "its format is 'checkpoint'"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    (tmp_path / "model").write_bytes(damage((SAMPLES / "model-1.fedmix").read_bytes()))
    with pytest.raises(FedmixError, match=message):
        fedmix.load(tmp_path / "model")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    storage.write(tmp_path / "model", "model", 4, {}, {"weights": torch.ones(1)})
    with pytest.raises(FedmixError, match="upgrade fedmix"):
        fedmix.load(tmp_path / "model")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(FedmixError, match="No space left"):
        storage.write_atomically(tmp_path / "model", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_gradients_pass_through_a_model_fresh_from_its_fit():
    x = randn(40, 2).requires_grad_()
    model = fedmix.fit(x, x.sum(1), torch.arange(40) // 4, groups=1, deviation=False)
    model(x).sum().backward()
    assert x.grad.flatten().tolist() == pytest.approx([1] * 80, abs=0.01)
