"""`fedmix.fit` from end to end, against the true groups."""

import socket
from dataclasses import replace

import numpy as np
import pytest
import torch

import fedmix
from benchmarks.accuracy.scoring import NewClients
from fedmix import FedmixError, FedmixWarning
from fedmix.apps.scenarios import batch_sizes, population
from fedmix.core.policy import PRIORS
from fedmix.recipes.auto import models
from fedmix.recipes.common.compared import ComparedModel
from tests.support import arrays, randn, scenario, shops, worst_miss

ROOMY = ((2, 20_000), (16, 100))


@pytest.mark.trial
def test_the_papers_method_finds_all_sixteen_groups():
    truth = population("separated", 0)
    sample = truth.draw(batch_sizes("separated", medium_rows=32), 0)
    model = fedmix.fit(*arrays(sample), method="paper", groups=16)
    misses, nearest = torch.cdist(truth.weights, model.candidates).min(1)
    assert sorted(nearest.tolist()) == list(range(16)) and len(model.shares) == 16
    assert misses.median() <= 1.5 and misses.max() < 4


@pytest.mark.parametrize(
    "options",
    [{}, {"disjoint": True, "steps": 6}, {"symmetrise": True}, {"max_norm": 1.5}, {"medium": 40}],
    ids=str,
)
def test_the_papers_options(options):
    truth, sample = scenario(d=10, groups=3, sizes=((4, 6000), (40, 30), (192, 120)))
    model = fedmix.fit(sample.x, sample.y + 7, sample.clients, method="paper", groups=3, **options)
    assert worst_miss(model, truth.weights) < 0.6
    assert (model.intercepts - 7).abs().max() < 0.5


def test_named_anchors_give_their_groups_alone():
    truth, sample = scenario(sizes=((2, 8000), (32, 100)))
    anchor = int((sample.groups == 2).nonzero().max())
    model = fedmix.fit(*arrays(sample), method="paper", groups=4, anchors=[anchor])
    assert len(model.shares) == 1 and worst_miss(model, truth.weights[2:3]) < 1


@pytest.mark.parametrize(
    ("name", "d", "groups", "sizes"),
    [
        ("separated", 20, 8, ROOMY),
        ("covariances", 20, 5, ROOMY),
        ("close", 30, 6, ROOMY),
        ("close", 60, 8, [(2, 30_000)]),  # the list first finds two groups, and must split them
        ("heavy", 20, 4, ROOMY),
        ("outsiders", 20, 6, ROOMY),
        ("separated", 20, 6, [(2, 20_000)]),
        ("separated", 10, 3, [(1, 20_000)]),
        ("separated", 20, 4, [(1, 10_000), (3, 4000), (200, 5)]),
        ("separated", 150, 3, [(2, 30_000), (16, 100)]),
    ],
    ids=str,
)
def test_auto_reaches_the_oracle(name, d, groups, sizes):
    truth, sample = scenario(name, d=d, groups=groups, sizes=sizes)
    model = fedmix.fit(*arrays(sample))
    assert NewClients.of(truth, 0).ratio(model) <= 1.02
    assert len(model.shares) <= groups + 2 and len(model.trace) <= 100


@pytest.mark.trial
@pytest.mark.parametrize("name", ["separated", "covariances"])
def test_fifty_nodes_need_at_most_forty_exchanges(name):
    truth = population(name, 0)
    sample = truth.draw(batch_sizes(name, small=25_600, medium_rows=32), 0)
    model = fedmix.fit(*arrays(sample), nodes=50)
    assert len(model.trace) <= 40 and len(model.shares) == 16
    # 100 weights from 3,712 rows each: least squares on the true groups would reach 1.028.
    assert NewClients.of(truth, 0).ratio(model) <= 1.045


@pytest.mark.trial
def test_more_groups_than_the_list_starts_with():
    truth, sample = scenario(d=30, groups=36, sizes=((3, 30_000), (16, 400)))
    model = fedmix.fit(*arrays(sample))
    assert len(model.shares) == 36 and worst_miss(model, truth.weights) < 0.3


@pytest.mark.trial
def test_very_unequal_groups():
    shares = torch.tensor([0.9, 0.07, 0.02, 0.01])
    truth = replace(population("separated", 0, d=20, groups=4), shares=shares)
    model = fedmix.fit(*arrays(truth.draw(torch.full((30_000,), 3), 0)))
    assert worst_miss(model, truth.weights) < 0.3
    assert torch.allclose(model.shares, shares, atol=0.01)


@pytest.mark.parametrize("sizes", [ROOMY, [(1, 5000)], [(6, 100)]], ids=str)
def test_one_group_gives_one_candidate(sizes):
    truth, sample = scenario(d=8, groups=1, sizes=sizes)
    model = fedmix.fit(*arrays(sample))
    assert len(model.shares) == 1 and worst_miss(model, truth.weights) < 0.25


def test_outsiders_are_told_that_no_group_fits():
    truth, sample = scenario("outsiders", d=50, groups=4, sizes=ROOMY)
    new = truth.draw(torch.full((400,), 12), 1)
    fits = fedmix.fit(*arrays(sample)).posterior(*arrays(new)).fits
    assert fits[new.groups < 2].all()
    assert fits[new.groups >= 2].float().mean() < 0.1


def test_deviation_is_chosen_and_measured_where_clients_deviate():
    own = 3 * randn(3, 5)[torch.arange(900) % 3] + 0.4 * randn(900, 5, seed=1)
    clients = torch.arange(900).repeat_interleave(10)
    x = randn(9000, 5, seed=2)
    data = x, (x * own[clients]).sum(1) + 0.5 * randn(9000, seed=3), clients
    model = fedmix.fit(*data)
    assert len(model.shares) == 3
    assert (model.spreads - 0.4).abs().max() < 0.08 and (model.noise - 0.5).abs().max() < 0.03
    assert not fedmix.fit(*data, deviation=False).spreads.any()


@pytest.mark.trial
@pytest.mark.parametrize("seed", [0, 20, 30])
def test_a_spread_that_the_data_pins_down_is_not_shrunk(seed):
    direction = torch.ones(12).double()  # clients differ along it alone, which shrinkage blurs
    clients = torch.arange(600).repeat_interleave(10)
    x = randn(6000, 12, seed=seed)
    y = x @ direction * randn(600, seed=seed + 1)[clients] + 0.3 * randn(6000, seed=seed + 2)
    model = fedmix.fit(x, y, clients)
    assert model.noise.tolist() == pytest.approx([0.3], rel=0.1)  # and so one group
    truth, history, fresh = randn(200, seed=3), randn(200, 2, 12, seed=4), randn(200, 12, seed=5)
    shown = history @ direction * truth[:, None] + 0.3 * randn(200, 2, seed=6)
    owners = torch.arange(200)
    posterior = model.posterior(history.flatten(0, 1), shown.flatten(), owners.repeat_interleave(2))
    along = history @ direction
    bayes = (along * shown).sum(1) / (along.square().sum(1) + 0.3**2)
    gap = posterior.predict(fresh, owners) - fresh @ direction * bayes
    assert gap.square().mean() < 0.3**2 / 10


class AlwaysFull:
    @staticmethod
    def enter(name, mixture, structure, known):
        return ComparedModel.enter(name, mixture, structure.replace("diagonal", "full"), known)


def test_few_clients_get_a_shrunk_covariance(monkeypatch):
    own = 0.5 * randn(260, 12)  # independent slopes, whose 78 covariances 60 clients cannot show
    x = randn(260, 16, 12, seed=1)
    y = (x * own[:, None]).sum(2) + randn(260, 16, seed=2)

    def error():
        clients = torch.arange(260)[:, None].expand(-1, 16)
        model = fedmix.fit(x[:60].flatten(0, 1), y[:60].flatten(), clients[:60].flatten())
        history = x[60:, :8].flatten(0, 1), y[60:, :8].flatten(), clients[60:, :8].flatten()
        return (model.posterior(*history).weights - own[60:]).square().mean()

    shrunk = error()
    monkeypatch.setitem(vars(PRIORS), "uncorrelated_clients", 1e-3)
    monkeypatch.setattr(models, "ComparedModel", AlwaysFull)
    assert shrunk < 0.95 * error()


@pytest.mark.parametrize("spread", [0, 0.4])
@pytest.mark.parametrize(("value", "count"), [(999, 7), (999_999_999, 1)])
def test_a_few_wild_targets_do_no_harm(spread, value, count):
    truth = 3 * randn(2, 4)
    own = truth[torch.arange(600) % 2] + spread * randn(600, 4, seed=1)
    x, clients = randn(7200, 4, seed=2), torch.arange(7200) // 12
    y = (x * own[clients]).sum(1) + 0.3 * randn(7200, seed=3)
    y[: 100 * count : 100] = value
    model = fedmix.fit(x, y, clients)
    assert len(model.shares) == 2 and worst_miss(model, truth) < 0.1
    assert (model.posterior(x, y, clients).weights - own).norm(dim=1).max() < 1.2
    assert (model(x)[:, 0] - x @ truth.mean(0)).abs().max() < 1


def test_a_noisy_group_is_still_a_group():
    truth, groups = randn(3, 5), torch.arange(4800) // 8 % 3
    x, noise = randn(4800, 5, seed=1), torch.tensor([0.1, 0.5, 3])
    model = fedmix.fit(
        x, (x * truth[groups]).sum(1) + noise[groups] * randn(4800, seed=2), torch.arange(4800) // 8
    )
    assert model.noise.sort().values.tolist() == pytest.approx(noise.tolist(), rel=0.15)


def test_groups_is_an_upper_bound():
    _, sample = scenario(d=6, sizes=((2, 600), (16, 64)))
    assert len(fedmix.fit(*arrays(sample), groups=2).shares) <= 2
    assert len(fedmix.fit(*arrays(sample), groups=9).shares) == 4


def test_sums_alone_suffice():
    truth, sample = scenario(d=20, sizes=ROOMY)
    assert (
        NewClients.of(truth, 0).ratio(fedmix.fit(*arrays(sample), nodes=5, min_batches=50)) <= 1.02
    )
    with pytest.raises(FedmixError, match="filter test"):
        fedmix.fit(*arrays(sample), method="paper", min_batches=50)


def test_units_offsets_and_row_order_do_not_matter():
    _, sample = scenario()
    x, y = sample.x.double(), sample.y.double()
    scales, order = torch.logspace(-5, 5, 12).double(), np.random.default_rng(0).permutation(len(y))
    moved = (x * scales + 1.7e9 * (scales > 1))[order].numpy()
    plain = fedmix.fit(x, y, sample.clients)
    other = fedmix.fit(moved, (1e4 * y + 1e9)[order].numpy(), sample.clients[order].tolist())
    assert torch.allclose(other.candidates * scales / 1e4, plain.candidates, atol=1e-4)
    assert other.candidates.dtype == torch.float64
    assert fedmix.fit(*arrays(sample)).candidates.dtype == torch.float32


def test_a_start_saves_exchanges_and_finds_a_new_group():
    truth, sample = scenario(d=10, sizes=((2, 8000), (16, 100)))
    cold = fedmix.fit(*arrays(sample))
    assert len(fedmix.fit(*arrays(sample), start=cold).trace) < len(cold.trace) - 5
    old = sample.groups[sample.clients] < 3
    earlier = fedmix.fit(*(values[old] for values in arrays(sample)))
    assert worst_miss(earlier, truth.weights) > 2
    assert worst_miss(fedmix.fit(*arrays(sample), start=earlier), truth.weights) < 0.15


def test_an_unfinished_fit_warns_with_advice():
    _, sample = scenario("faint", d=8, groups=8)
    with pytest.warns(FedmixWarning, match="raise `max_exchanges`"):
        assert len(fedmix.fit(*arrays(sample), max_exchanges=12).trace) <= 12


def test_a_data_frame_is_encoded_and_its_gaps_are_reported():
    table = shops()
    table.loc[0, "price"], table.loc[1, "sales"] = np.nan, np.nan
    with pytest.warns(FedmixWarning) as notes:
        model = fedmix.fit(table, "sales", "shop", nodes=3)
        same = fedmix.fit(table[["price", "region"]], table["sales"], table["shop"], nodes=3)
    assert {"1 row left out for having no target"} < {str(note.message) for note in notes}
    assert model.columns == ["price", "region=north"]
    assert worst_miss(model, torch.tensor([[3.0, 5], [-3, 5]])) < 0.1
    assert torch.equal(model.candidates, same.candidates)
    with pytest.warns(FedmixWarning) as notes:
        model.posterior(table[:10].assign(region="west"), "sales")
    assert [str(note.message) for note in notes] == [
        "rows of history left out for having no client or target: 1",
        "missing values filled with the pooled mean or frequencies: 1 in 'price'",
        "values in unseen categories given the pooled frequencies: 9 in 'region'",
    ]


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("slope", [0, 2])
def test_degenerate_data_gives_a_sound_model(noise, slope):
    x = randn(200, 1)
    y = 3 + slope * x[:, 0] + noise * randn(200, seed=1)
    x = torch.column_stack([x, x, torch.ones(200)])
    head = fedmix.fit(x, y, torch.arange(200) // 5).personalise(x[:5], y[:5])
    assert (head(x)[:, 0] - 3 - slope * x[:, 0]).abs().max() < 1e-3 + noise


def test_a_fit_opens_no_socket(monkeypatch):
    monkeypatch.setattr(socket.socket, "__init__", lambda *_, **__: pytest.fail("opened a socket"))
    assert fedmix.fit(shops(), "sales", "shop", nodes=2).trace[-1]["nodes"] == 2


def test_the_progress_bar_goes_to_standard_error(capsys):
    fedmix.fit(shops(), "sales", "shop", progress=True)
    out, err = capsys.readouterr()
    assert not out and "exchange" in err


X, Y, CLIENTS = np.arange(24.0).reshape(12, 2) ** 2, np.arange(12.0) % 5, np.arange(12) // 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X[:, 0], Y, CLIENTS), {}, r"x must have the shape \(n, d\)"),
        ((X, X, CLIENTS), {}, r"y must have the shape \(n,\)"),
        ((X, Y[1:], CLIENTS), {}, "12, 11 and 12"),
        ((np.where(X == 9, np.nan, X), Y, CLIENTS), {}, r"x\[1, 1\] is NaN"),
        ((X, np.where(Y == 4, np.inf, Y), CLIENTS), {}, r"y\[4\] is NaN or infinite"),
        (([["a"]] * 12, Y, CLIENTS), {}, "numbers"),
        ((X, Y, [None, *CLIENTS[1:]]), {}, "no label at position 0"),
        ((X, np.ma.masked_greater(Y, 3), CLIENTS), {}, "masked"),
        ((X, Y, CLIENTS), {"deviation": "no"}, "True or False"),
        ((X, Y, 0 * CLIENTS), {}, "too few clients"),
        ((np.eye(12), Y, CLIENTS), {}, "too few rows"),
        (tuple(np.repeat(a, 2, 0) for a in (np.eye(12), Y, CLIENTS)), {}, "12 distinct rows"),
        ((X, Y, CLIENTS), {"method": "paper"}, "too few clients"),
        ((X, Y, CLIENTS), {"method": "best"}, "method must be"),
        ((X, Y, CLIENTS), {"groups": 0}, "groups must be"),
        ((X, Y, CLIENTS), {"nodes": 7}, "6 clients out to 7 nodes"),
        ((X, Y, CLIENTS), {"anchors": [9]}, "anchor '9'"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(FedmixError, match=message):
        fedmix.fit(*data, **options)


def test_the_error_of_a_node_in_this_process_comes_alone(monkeypatch, caplog):
    def refuse(*_, **__):
        raise FedmixError("the cause")

    monkeypatch.setattr("fedmix.federation.node.Node.answer", refuse)
    with pytest.raises(FedmixError, match=r"^the cause$"):
        fedmix.fit(X, Y, CLIENTS)
    assert not caplog.records


def test_on_exchange_hears_each_entry_of_the_trace():
    sample, heard = scenario(d=2, groups=2, sizes=((8, 60),))[1], []
    model = fedmix.fit(*arrays(sample), groups=2, deviation=False, on_exchange=heard.append)
    assert heard == model.trace != []
