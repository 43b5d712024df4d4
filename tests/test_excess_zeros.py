"""Counts of which a share is zero, whatever their rate."""

import numpy as np
import pytest
import torch

import fedmix
from fedmix.formats import storage
from fedmix.model import contents_of


def visits(zeros):
    """Six rows of history for each client, six more, and the true means of those."""
    rng, clients = np.random.default_rng(0), np.arange(200).repeat(12)
    x, past = rng.normal(size=(2400, 1)), np.arange(2400) % 12 < 6
    rates = np.exp(3 + 0.3 * x[:, 0] + rng.normal(0, 0.4, 200)[clients])
    y = rng.poisson(rates) * (rng.random(2400) >= zeros)
    history, later = ((x[rows], y[rows], clients[rows]) for rows in (past, ~past))
    return history, later, (1 - zeros) * rates[~past]


def test_their_share_is_learned_kept_and_shown(tmp_path):
    history, (x, y, clients), means = visits(0.35)
    fedmix.fit(*history, family="count", groups=1).save(tmp_path / "model")
    model = fedmix.load(tmp_path / "model")
    assert float(contents_of(model).fitted.mixture.extras[0]) == pytest.approx(0.35, abs=0.04)
    assert "excess zeros" in str(model) and model.noise < 0.15
    posterior = model.posterior(*history)
    assert np.mean((posterior.predict(x, clients).numpy() - means) ** 2) ** 0.5 < 2
    assert float(model(x).mean()) == pytest.approx(y.mean(), rel=0.1)
    own = model.personalise(*(values[:6] for values in history[:2]))(torch.tensor(x[:6])).exp()
    assert torch.allclose(own[:, 0], posterior.predict(x[:6], clients[:6]), rtol=0.05)
    lower, upper = (end.numpy() for end in posterior.interval(x, clients))
    assert not lower.any() and np.mean(y > upper) == pytest.approx(0.05, abs=0.03)


def test_without_any_the_model_and_its_file_have_none(tmp_path):
    model = fedmix.fit(*visits(0)[0], family="count", groups=1)
    model.save(tmp_path / "model")
    header, tensors = storage.read(tmp_path / "model", "model", 2)
    assert "extras" not in tensors and "excess zeros" not in str(model) and header["version"] == 2
