"""The selector beside `posterior`, on the stored models of every release and format."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import fedmix
from fedmix.core.features.rotation import Rotation
from fedmix.core.mixture.drift import Drift
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.formats.model_file import Contents
from fedmix.model import Model, reader_of
from fedmix.schema import Target
from tests.core.examples import LEAST_SQUARES, MIXED, PLAIN, doubles
from tests.release import frozen
from tests.release.test_models import MODELS
from tests.support import SAMPLES, randn
from tests.test_heads import ROWS, skewed

pytestmark = pytest.mark.filterwarnings("error::fedmix.FedmixWarning")
MIXTURES = {
    "groups": PLAIN,
    "gates": replace(PLAIN, gates=randn(3, 4, seed=2) * doubles(1, 0, 0, 1)),
    "random effects": MIXED,
    "head": replace(
        LEAST_SQUARES,
        prior=HeadPrior(doubles(0.7, 0.2, 0), doubles(), Rotation(randn(3, 2) / 4, 1.5)),
    ),
    "drift": replace(MIXED, drift=Drift(doubles(0.3, 0.05, 2.5, 6.0), doubles(0, 1, 0, 0))),
}


def built(name, trust=0.75):
    """Of three columns. The first is the time, and the last an attribute."""
    mixture = MIXTURES[name]
    gaps = torch.cdist(mixture.weights, mixture.weights).square()
    fitted = Fitted(mixture, doubles(0, 0, 0), mixture.mean, gaps, trust=trust)
    return Model(Contents.of(fitted, target=Target(time=0 if name == "drift" else None)))


def history(rows, seed=0):
    x = randn(rows, 3, seed=seed)
    x[:, 0], x[:, 2] = (x[:, 0].abs().cumsum(0)).round() / 2, 0.5
    return x, x @ PLAIN.weights[seed % 3, 1:] + 2 * randn(rows, seed=seed + 1)


def stored(name):
    return fedmix.load(SAMPLES / "format-3" / f"{name}.fedmix")


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("wild", [0, 1, 5], ids="{} wild".format)
def test_row_by_row_it_equals_the_gaussian_posterior(name, wild):
    model, (x, y) = built(name), history(12)
    selector, weights, y = (
        model.selector(),
        randn(12, seed=4).exp(),
        y + 1e4 * (torch.arange(12) < wild),
    )
    state = selector.initial()
    for n in range(9):
        posterior = model.posterior(x[:n], y[:n], sample_weight=weights[:n])
        assert torch.allclose(selector(state, x[9:]), posterior.predict(x[9:]), rtol=1e-8)
        state = selector.update(state, x[n, None], y[n, None], sample_weight=weights[n, None])
    assert state.shape == selector.initial().shape and state.dim() == 1


@pytest.mark.parametrize("rule", ["best", "tournament"])
def test_the_other_rules_choose_as_in_a_batch(rule):
    model, chosen = built("groups"), set()
    selector = model.selector(rule)
    for seed, rows in enumerate([1, 2, 3, 5, 8, 32, 33, 40, 41, 128, 129, 130]):
        x, y = randn(rows, 3, seed=seed), randn(rows, seed=seed + 50) ** 3
        own = selector(selector.update(selector.initial(), x, y), randn(2, 3))
        assert torch.allclose(own, model.posterior(x, y, rule=rule).predict(randn(2, 3)))
        chosen.add(round(float(own[0]), 6))
    assert len(chosen) > 1


@pytest.mark.parametrize(("folder", "name", "record"), MODELS.values(), ids=MODELS)
def test_it_serves_every_released_model(folder, name, record):
    model, parts = (
        fedmix.load(folder / f"{name}.fedmix"),
        frozen.read_parts(folder / f"{name}.csv.gz"),
    )
    past, later = (
        one[one["client"] == parts["history"]["client"].iloc[0]]
        for one in (parts["history"], parts["asked"])
    )
    (x, y, _), asked = (
        frozen.arguments(past, record["form"]),
        frozen.arguments(later, record["form"])[0],
    )
    measures = {key: past[key].to_numpy() for key in frozen.MEASURES if key in past}
    exposure, reader = {"exposure": later.get("exposure")}, reader_of(model)
    with warnings.catch_warnings(action="ignore"):
        selector, rows = model.selector(), reader.history(x, y, None, **measures)
        given = {"exposure": rows.exposures, "sample_weight": rows.sample_weights}
        rows.x.requires_grad_()
        state, new = (
            selector.update(selector.initial(), rows.x, rows.y, **given),
            reader.asked(asked, **exposure),
        )
        own = selector(state, new.x, exposure=new.exposures)
        expected = model.posterior(x, y, **measures).predict(asked, **exposure)
    assert torch.autograd.grad(own.square().sum(), rows.x)[0].isfinite().all()
    assert (
        selector(state, new.x[:0], exposure=new.exposures if new.exposures is None else []).shape
        == own[:0].shape
    )
    exact = reader.target.type.measured
    torch.testing.assert_close(
        own, expected, rtol=1e-4 if exact else 0.1, atol=1e-4 if exact else 0.05
    )


def test_a_head_for_classes_loses_under_two_percent():
    model, (x, y, clients) = stored("head"), skewed(200, seed=9)
    selector, shown = model.selector(), torch.arange(len(y)) % ROWS < 8

    def own(x, y):
        return selector(selector.update(selector.initial(), x[:8], y[:8]), x[8:])

    streamed = torch.vmap(own)(x.view(200, ROWS, -1), y.view(200, ROWS)).flatten(0, 1)
    batched = model.posterior(x[shown], y[shown], clients[shown]).predict(
        x[~shown], clients[~shown]
    )
    losses = [-one[range(len(one)), y[~shown]].log().mean() for one in (streamed, batched)]
    assert float(losses[0] / losses[1]) == pytest.approx(1, abs=0.02)


def test_a_head_gives_each_clients_gradient_and_takes_no_rows():
    selector, (x, y, _) = stored("head").selector(), skewed(2, seed=9)

    def loss(x, y):
        return selector(selector.update(selector.initial(), x[:2], y[:2]), x[2:])[0, 0].log()

    each = torch.vmap(torch.func.grad(loss))(x.view(2, ROWS, -1), y.view(2, ROWS))
    assert torch.allclose(each[0], torch.func.grad(loss)(x[:ROWS], y[:ROWS]), atol=1e-5)
    assert selector(selector.initial(), x[:0]).shape == (0, 10)


def test_a_bad_exposure_or_a_damaged_state_is_refused():
    selector = stored("model").selector()
    with pytest.raises(fedmix.FedmixError, match="exposure"):
        selector(selector.initial(), [[0.0]], exposure=[-2])
    with pytest.raises(fedmix.FedmixError, match="damaged"):
        selector(selector.initial().index_fill(0, torch.tensor(5), torch.nan), [[0.0]])


def test_counts_with_excess_zeros_follow_the_posterior():
    model, y = stored("model"), [0, 21, 0, 19, 17, 0]
    selector, x = model.selector(), np.zeros((6, 1))
    own = selector(selector.update(selector.initial(), x, y), x)
    assert torch.allclose(own, model.posterior(x, y).predict(x), rtol=0.03)


def test_a_bad_row_raises_or_under_vmap_is_passed_over():
    selector, (x, y, _) = stored("head").selector(), skewed(1, seed=3)
    state = selector.update(selector.initial(), x[:3], y[:3])
    holed = x[:1].index_fill(1, torch.tensor(2), torch.nan)
    for rows, labels, message in (
        (holed, y[:1], "row 0 holds NaN"),
        (x[:1], torch.tensor([10]), "0 to 9"),
    ):
        with pytest.raises(fedmix.FedmixError, match=message):
            selector.update(state, rows, labels)
        assert torch.equal(
            torch.vmap(selector.update)(state[None], rows[None], labels[None])[0], state
        )
    assert torch.equal(selector.update(state, x[:1], y[:1], sample_weight=[0]), state)


def test_a_state_from_another_model_or_rule_is_refused():
    model, x = built("groups"), randn(1, 3)
    other = built("groups", trust=0.5)
    for foreign in other.selector(), model.selector("best"), built("drift").selector():
        with pytest.raises(fedmix.FedmixError, match="another model or rule"):
            model.selector()(foreign.initial(), x)
    assert torch.vmap(model.selector())(other.selector().initial()[None], x[None]).isnan().all()
    single = pickle.loads(pickle.dumps(model.selector())).float()
    assert single(model.selector().initial(), x).dtype == torch.float32


def test_a_drift_takes_rows_in_order_of_time():
    selector, (x, y) = built("drift").selector(), history(8)
    state = selector.update(selector.initial(), x, y)
    assert torch.allclose(
        selector(selector.update(selector.initial(), x.flip(0), y.flip(0)), x[-1:]),
        selector(state, x[-1:]),
    )
    with pytest.raises(fedmix.FedmixError, match="in order of time"):
        selector.update(state, x[:1], y[:1])
    with pytest.warns(fedmix.FedmixWarning, match="before the state's last row"):
        selector(state, x[:1])


@pytest.mark.parametrize("name", ["groups", "drift", "head.fedmix", "model.fedmix"])
def test_gradients_reach_the_history_and_the_query(name):
    model = built(name) if name in MIXTURES else stored(name.partition(".")[0]).double()
    selector, x = model.selector(), randn(3, len(model.columns)).sort(0).values.requires_grad_()

    def prediction(x):
        return selector(selector.update(selector.initial(), x[:2], doubles(1, 3)), x[2:]).flatten()[
            0
        ]

    assert torch.autograd.gradcheck(prediction, x, fast_mode=True)
    assert torch.autograd.grad(prediction(x), x)[0].abs().sum(1).all()


def test_the_batch_methods_say_that_they_drop_gradients():
    model, (x, y) = built("groups"), history(4)
    for call in lambda x: model.personalise(x, y), model.posterior(x, y).predict:
        with pytest.warns(fedmix.FedmixWarning, match=r"model\.selector\(\)"):
            call(x.clone().requires_grad_())


class Step(torch.nn.Module):
    def __init__(self, selector):
        super().__init__()
        self.selector = selector

    def forward(self, state, x, y):
        return self.selector(self.selector.update(state, x, y), x)


@pytest.mark.parametrize("name", ["random effects", pytest.param("drift", marks=pytest.mark.trial)])
def test_it_can_be_exported_compiled_and_used_under_autocast(name):
    step, (x, y) = Step(built(name).selector().float()), history(1)
    given = step.selector.initial(), x.float(), y.float()
    with torch.autocast("cpu"):
        mixed = step(*given)
    exported = torch.export.export(step, given).module()
    for found in (
        exported(*given),
        torch.compile(step, backend="eager", fullgraph=True)(*given),
        mixed,
    ):
        assert torch.allclose(found, step(*given))
