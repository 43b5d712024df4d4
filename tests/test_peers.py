"""The benchmarks' peers and data, against outside fits and naive loops."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks.accuracy import comparison
from benchmarks.accuracy.comparison_tables import sections
from benchmarks.data.cases import FAMILIES, parts_of
from benchmarks.data.class_data import LogisticGroups, rotated_digits
from benchmarks.data.real_tables import split
from benchmarks.data.tasks import Task, tuned
from benchmarks.peers import linear as linear_peers


def task_of(name):
    return Task.of(FAMILIES[name], parts_of(name, 0))


def test_pooled_classes_agree_with_scikit_learn():
    task = task_of("yogurt")
    outside = LogisticRegression(C=1 / 10, tol=1e-8, max_iter=1000)
    outside.fit(task.training.x[:, 1:].astype(float), task.training.y)
    expected = outside.predict_proba(task.scored.x[:, 1:]).T
    assert linear_peers.pooled(task, ridge=10) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("dispersion", [0, 0.3])
def test_pooled_counts_with_an_exposure_agree_with_statsmodels(dispersion):
    task = task_of("melanoma")
    task = replace(task, likelihood=replace(task.likelihood, dispersion=dispersion))
    family = sm.families.NegativeBinomial(alpha=dispersion) if dispersion else sm.families.Poisson()
    rows, asked = task.training, task.scored
    outside = sm.GLM(rows.y, rows.x, family, offset=rows.offset).fit()
    mean = linear_peers.pooled(task, ridge=0.01)
    assert mean[0] == pytest.approx(outside.predict(asked.x, offset=asked.offset), rel=2e-3)
    assert task.loss(mean) == pytest.approx(
        sm.families.Poisson().deviance(asked.y, mean[0]) / len(asked.y)
    )


@pytest.mark.parametrize(
    ("peer", "settings", "ratio"),
    [
        (linear_peers.latent_classes, {"groups": 2, "ridge": 0.3}, 1.03),
        (linear_peers.ifca, {"groups": 2, "ridge": 0.3}, 1.1),
        (linear_peers.simulated, {"slopes": True}, 1.25),
        (linear_peers.fine_tuned, {"intercept_ridge": 10, "slope_ridge": 0.3}, 1.3),
    ],
)
def test_personal_peers_come_near_the_oracle(peer, settings, ratio):
    truth = LogisticGroups(torch.tensor([[[2.0, -2, 0]], [[-2.0, 2, 0]]]))
    x, y, clients = truth.draw(300, 16, 0).rows()
    parts = split(pd.DataFrame({"client": clients, "x": x[:, 0], "y": y}), 0)
    task, groups = Task.of("classes", parts), truth.draw(300, 16, 0).groups
    told = (x[:, None] @ truth.weights[groups[clients]])[:, 0].softmax(1)
    oracle = -told[torch.arange(len(y)), y][parts[2].index.to_numpy(copy=True)].log().mean()
    assert (
        task.loss(peer(task, **settings)) < ratio * oracle < task.loss(linear_peers.pooled(task, 1))
    )


def test_settings_are_chosen_without_the_new_clients():
    task, calls = task_of("bacteria"), []

    def constant(on, chance):
        calls.append({*on.training.names, *on.history.names, *on.scored.names})
        return np.repeat([[1 - chance], [chance]], len(on.scored.y), 1)

    chosen = tuned(constant, task, chance=(0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.8, 0.999))
    assert chosen["settings"] == {"chance": 0.8}  # four rows in five are infected
    assert [bool(names & {*task.scored.names}) for names in calls].index(True) == len(calls) - 1


def test_the_oracle_is_bayes_rule():
    truth = LogisticGroups.of(groups=3, d=2, classes=4, norm=2, seed=0)
    history, scored = truth.draw(1, 4, 0).cut(3)
    total = torch.zeros(4)
    for weights in truth.weights:
        pairs = zip(history.x[0], history.y[0], strict=True)
        likelihood = np.prod([float((x @ weights).softmax(0)[y]) for x, y in pairs])
        total += likelihood * (scored.x[0, 0] @ weights).softmax(0)
    torch.testing.assert_close(truth.oracle(history, scored.x)[0], total / total.sum())


def test_no_digit_is_on_both_sides_at_any_turn():
    training, new = ({row.numpy().tobytes() for row in c.rows()[0]} for c in rotated_digits(0))
    assert len(training) > 5000 and len(new) > 1700 and not training & new


def test_the_comparison_resumes(tmp_path, capsys):
    path = tmp_path / "results.jsonl"
    flags = ["--results", str(path), "--tables", "bacteria", "--methods", "pooled"]
    comparison.main(flags)
    first = path.read_text()
    comparison.main([*flags, "fedavg"])
    assert path.read_text().startswith(first) and len(path.read_text().splitlines()) == 6
    loss = np.mean([json.loads(line)["loss"] for line in first.splitlines()])
    assert f"| bacteria | 50 | {loss:.4f} |" in capsys.readouterr().out


def test_running_again_leaves_no_stale_seed_and_keeps_other_methods(tmp_path):
    path = tmp_path / "results.jsonl"
    flags = ["--results", str(path), "--tables", "bacteria", "--methods", "pooled"]
    comparison.main([*flags, "fedavg", "--seeds", "2"])
    comparison.main([*flags, "--again", "--seeds", "1"])
    rows = [(row["method"], row["seed"]) for row in map(json.loads, path.read_text().splitlines())]
    assert rows == [("fedavg", 0), ("fedavg", 1), ("pooled", 0)]


def test_ratios_compare_the_same_seeds():
    columns = ["method", "seed", "loss", "exchanges", "fit_seconds"]
    rows = [
        ("lightgbm", 0, 2.0, None, None),
        ("lightgbm", 1, 50.0, None, None),
        ("fedmix", 0, 4.0, 20, 1.0),
        ("fedmix", 1, 90.0, 20, 1.0),
        ("curves", 0, 3.0, 26, 2.5),
    ]
    results = pd.DataFrame(rows, columns=columns).assign(table="storms", clients=9)
    one, two = ("\n".join(sections(results, seeds)) for seeds in (1, 2))
    assert "| storms | 9 |  | 2.000 | 4.000 | 3.000 | 1.500 |" in one
    assert "| storms | 9 | 4.000 | 3.000 | 0.750 | 6.0 | 2.5 |" in one
    assert "| storms | 9 |  | 26.00 | 47.00 |  |  |" in two
