"""A personal head from a trained one, and tables of many classes."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, nll_loss, one_hot

import fedmix
from benchmarks.accuracy.heads import ours, theirs
from benchmarks.data import networks

ROWS, WIDTH, CLASSES = 12, 16, 10
MEANS = torch.randn(CLASSES, WIDTH, generator=torch.Generator().manual_seed(0)) / 2
QUICK = {"groups": 1}
pytestmark = pytest.mark.filterwarnings("error::fedmix.FedmixWarning", "ignore:the privacy budget")


def skewed(clients, seed, classes=CLASSES):
    """Normal features around each class's mean, and label shares from Dirichlet(0.2)."""
    rng = np.random.default_rng(seed)
    y = np.concatenate(
        [rng.choice(classes, ROWS, p=p) for p in rng.dirichlet([0.2] * classes, clients)]
    )
    x = MEANS[y] + torch.tensor(rng.normal(size=(len(y), WIDTH))).float()
    return x, torch.tensor(y), torch.arange(len(y)) // ROWS


def true_head(gain=1.0):
    head = nn.Linear(WIDTH, CLASSES)
    head.load_state_dict({"weight": gain * MEANS, "bias": -gain * MEANS.square().sum(1) / 2})
    return head


def over_the_truth(model):
    """New clients' log loss after half of their rows, over that of Bayes's rule."""
    x, y, clients = skewed(400, seed=9)
    shown = torch.arange(len(y)) % ROWS < ROWS // 2
    counts = one_hot(y[shown], CLASSES).view(400, -1, CLASSES).sum(1)[clients[~shown]]
    best = cross_entropy(true_head()(x[~shown]) + (counts + 0.2).log(), y[~shown]).item()
    posterior = model.posterior(x[shown], y[shown], clients[shown])
    return nll_loss(posterior.predict(x[~shown], clients[~shown]).log(), y[~shown]).item() / best


@pytest.fixture(scope="module")
def model():
    return fedmix.fit(*skewed(100, 0), start=true_head(gain=4))


def test_an_overconfident_head_comes_near_bayes_rule(model):
    assert len(model.shares) == 1 and over_the_truth(model) < 1.03
    x, y, _ = skewed(400, seed=9)
    assert nll_loss(model(x).log(), y) < 1.03 * cross_entropy(true_head()(x), y)


def test_the_personal_head_is_a_linear_layer_that_predicts_as_the_posterior(model):
    x, y, _ = skewed(1, seed=3)
    head = model.personalise(x[:6], y[:6])
    assert type(head) is nn.Linear and head.weight.shape == (CLASSES, WIDTH)
    assert torch.allclose(head(x).softmax(1), model.posterior(x[:6], y[:6]).predict(x), atol=0.01)
    with pytest.warns(fedmix.FedmixWarning, match="no history"):
        stranger = model.posterior(x, y, ["a"] * ROWS).predict(x, ["b"] * ROWS)
    assert torch.allclose(stranger, model(x), atol=1e-5)


def test_it_is_saved_shown_and_continued(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, (x, y, _) = fedmix.load(tmp_path / "model"), skewed(1, seed=3)
    assert torch.equal(loaded.personalise(x, y).weight, model.personalise(x, y).weight)
    assert "personal head" in str(loaded) and loaded.spreads.shape == loaded.candidates.shape
    assert over_the_truth(fedmix.fit(*skewed(100, 1), start=loaded, **QUICK)) < 1.05


def test_no_exchange_is_much_larger_than_the_head(model):
    assert max(one["bytes"] for one in model.trace) < 100_000
    x, y = torch.randn(400, 700, generator=torch.Generator().manual_seed(0)), torch.arange(400) % 2
    wide = fedmix.fit(x, y, torch.arange(400) // 8, start=nn.Linear(700, 2))
    assert max(one["bytes"] for one in wide.trace) < 50 * 4 * 2 * 701


@pytest.mark.parametrize(
    ("clients", "options", "within"),
    [
        (90, {"nodes": 3, "min_batches": 10}, 1.03),
        (90, {"nodes": 3, "secure": True}, 1.03),
        (600, {"epsilon": 50, "max_exchanges": 32}, 1.15),
        (300, {"start": None}, 1.08),
    ],
    ids=["sums only", "secure", "private", "a table"],
)
@pytest.mark.trial
def test_every_kind_of_fit_learns_the_prior(clients, options, within):
    options = {"start": true_head(gain=2), "family": "classes"} | QUICK | options
    model = fedmix.fit(*skewed(clients, 0), **options)
    assert over_the_truth(model) < within
    assert ("does not cover what the given head" in str(model)) == ("epsilon" in options)


@pytest.mark.trial
def test_three_classes_get_the_prior_over_label_shares_too():
    model = fedmix.fit(
        *(part[:, :2] if part.dim() > 1 else part for part in skewed(80, 0, 3)),
        family="classes",
        **QUICK,
    )
    assert "personal head" in str(model)


def test_one_giant_client_does_not_set_the_shared_head():
    x, y, clients = skewed(100, 0)
    swapped = torch.arange(4000) % 2
    rows = MEANS[1 - swapped] + torch.randn(4000, WIDTH, generator=torch.Generator().manual_seed(1))
    both = map(torch.cat, ((x, rows), (y, swapped), (clients, torch.full((4000,), 100))))
    model, (x, y, _) = fedmix.fit(*both, start=true_head(gain=2), **QUICK), skewed(400, seed=9)
    assert nll_loss(model(x).log(), y) < 1.03 * cross_entropy(true_head()(x), y)


@pytest.mark.parametrize(
    ("clients", "options", "note"),
    [(6, {}, "only 6 clients"), (60, {"max_exchanges": 12}, "raise max_exchanges")],
)
def test_a_prior_that_may_be_off_gets_a_note(clients, options, note):
    with pytest.warns(fedmix.FedmixWarning) as notes:
        fedmix.fit(*skewed(clients, 0), start=true_head(gain=4), **QUICK | options)
    assert any(note in str(one.message) for one in notes)


def test_a_single_label_is_refused():
    x, y, clients = skewed(20, 0)
    with pytest.raises(fedmix.FedmixError, match="same label"):
        fedmix.fit(x, 0 * y, clients, start=true_head())


def test_a_class_that_no_client_holds_keeps_its_output():
    head, before = true_head(), copy.deepcopy(true_head().state_dict())
    model = fedmix.fit(*skewed(60, 0, classes=9), start=head, **QUICK)
    x = MEANS[9] + torch.randn(40, WIDTH, generator=torch.Generator().manual_seed(1))
    own = model.personalise(x[:4], [9] * 4)
    assert model.classes == [*range(CLASSES)] and (own(x[4:]).argmax(1) == 9).float().mean() > 0.8
    torch.testing.assert_close(head.state_dict(), before)


@pytest.mark.parametrize("outputs", [1, 2])
def test_two_classes_take_a_head_of_one_output_or_of_two(outputs):
    x, y, clients = skewed(80, 0, classes=2)
    head = nn.Linear(WIDTH, outputs, bias=False)
    head.weight.data = MEANS[:2].diff(dim=0) if outputs == 1 else MEANS[:2].clone()
    model = fedmix.fit(x, y, clients, start=head, family="classes", **QUICK)
    assert torch.cosine_similarity(model.candidates, MEANS[:2].diff(dim=0)) > 0.97


def test_a_head_for_numbers_gets_personal_slopes_and_true_intervals():
    rng, clients = np.random.default_rng(0), np.arange(400).repeat(30)
    x, slopes = rng.normal(size=(len(clients), 8)), rng.normal(1, 0.5, (400, 8))
    y = 100 + (x * slopes[clients]).sum(1) + rng.normal(size=len(x))
    head, old, shown = nn.Linear(8, 1), clients < 100, np.arange(len(x)) % 30 < 20
    nn.init.constant_(head.weight, 3)
    model = fedmix.fit(x[old], y[old], clients[old], start=head, **QUICK)
    assert model.spreads[0].tolist() == pytest.approx([0.5] * 8, rel=0.2)
    assert float(model.noise) == pytest.approx(1, rel=0.1)
    history, later = ~old & shown, ~old & ~shown
    posterior = model.posterior(x[history], y[history], clients[history])
    lower, upper = (end.numpy() for end in posterior.interval(x[later], clients[later]))
    assert np.mean((lower <= y[later]) & (y[later] <= upper)) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": nn.Linear(5, CLASSES)}, "takes 5 features, but the rows have 16"),
        ({"start": nn.Linear(WIDTH, 4)}, "outputs 0 to 3, but the target has '4'"),
        ({"start": nn.Sequential()}, "a fedmix model, or a torch.nn.Linear"),
        ({"family": "gaussian"}, "10 outputs, but family='gaussian'"),
        ({"curves": True}, "curves cannot be combined with a head"),
        ({"method": "paper"}, "method='auto'"),
        ({"start": true_head(gain=torch.nan)}, "NaN"),
    ],
)
def test_a_head_that_does_not_suit_is_refused(change, message):
    with pytest.raises(fedmix.FedmixError, match=message):
        fedmix.fit(*skewed(20, 0), **{"start": true_head()} | change)


@pytest.mark.parametrize("given", [False, True])
def test_a_dead_feature_gets_no_weight(given):
    x, _, clients = skewed(60, 0)
    y, x[:, 7], head = x[:, 0] + x[:, 1].flip(0), 1e-32 * x[:, 7], nn.Linear(WIDTH, 1)
    if given:
        model = fedmix.fit(x, y, clients, start=head, **QUICK)
    else:
        with pytest.warns(fedmix.FedmixWarning, match=r"no weight.*x\[:, 7\]"):
            model = fedmix.fit(x, y, clients, **QUICK)
    assert (model(x + 1e-6) - model(x)).abs().max() < 1e-4


def test_a_category_of_many_levels_is_shrunk_as_its_true_variance_would():
    rng = np.random.default_rng(0)
    item, x = rng.integers(80, size=480), rng.normal(size=(480, 3))
    y = 5 * x.sum(1) + rng.normal(0, 0.4, 80)[item] + rng.normal(size=480)
    table = pd.DataFrame(x, columns=[*"abc"]).assign(item=[f"item {one}" for one in item])
    model = fedmix.fit(table, y, np.arange(480) // 6, deviation=False, **QUICK)
    design = np.column_stack([np.ones(480), x, np.eye(80)[item]])
    ridge = np.diag([0] * 4 + [1 / 0.4**2] * 80)
    best = design @ np.linalg.solve(design.T @ design + ridge, design.T @ y)
    unshrunk = design @ np.linalg.lstsq(design, y)[0]
    assert np.std(model(table)[:, 0].numpy() - best) < 0.4 * np.std(unshrunk - best)


@pytest.mark.trial
def test_evaluate_sets_a_head_beside_counting_and_fine_tuning():
    result = fedmix.evaluate(*skewed(40, 0), start=true_head(gain=3), **QUICK)
    first, last = result["results"][0], result["results"][-1]
    losses = {name: last[name]["log_loss"] for name in ("fedmix", "counts", "fine_tuned", "pooled")}
    assert losses["fedmix"] == pytest.approx(losses["counts"], rel=0.05)
    assert losses["counts"] < losses["fine_tuned"] < 0.9 * losses["pooled"]
    assert first["hurt"] is None and 0 < last["hurt"] < 0.3
    assert "label counts" in str(result) and "do worse" in str(result)


@pytest.mark.trial
def test_four_turns_are_found_on_a_network_that_saw_upright_digits():
    task = networks.digits(2.0, turns=4, seed=3)
    model, losses = ours(task)
    assert len(model.shares) == 4 and (losses < 0.8 * np.min([*theirs(task).values()], 0)).all()
