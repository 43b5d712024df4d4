"""The files' schemas are whole, and hold still when the code is renamed."""

import json
import shutil
from collections import defaultdict
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import pytest
import torch

import fedmix
from fedmix.flower import FedMix
from fedmix.formats import checkpoint_schema, storage
from fedmix.formats.checkpoint_schema import RECORDS, fields_by_key, from_tree
from fedmix.model import contents_of
from tests.formats.test_checkpoint import grid
from tests.support import SAMPLES, shops
from tests.test_heads import over_the_truth

CHECKPOINTS = sorted(SAMPLES.glob("format-*/*-*.fedmix"))
OPTIONS = {"auto": {"deviation": True}, "usual": {}, "paper": {"method": "paper", "steps": 3}}
OPTIONS["bent"] = {"curves": True, "attributes": "size", "groups": 2, "deviation": False}
OPTIONS["private"] = {"epsilon": 1000, "groups": 2, "max_exchanges": 40}
OPTIONS["varied"] = {}
HEAD = torch.nn.Linear(2, 1)
HEAD.load_state_dict({"weight": torch.tensor([[0.0, 4]]), "bias": torch.zeros(1)})
OPTIONS["head"] = {"start": HEAD, "groups": 2}
OPTIONS["noisyhead"] = OPTIONS["private"] | OPTIONS["head"]
OPTIONS["timed"] = {"time": "week", "groups": 2}
OPTIONS["rare"] = {"epsilon": 1000, "groups": 1, "max_exchanges": 40, "family": "classes"}


def table_for(name):
    """The bent shops have a curve, and a size that tells their group."""
    table = shops()
    if name == "rare":
        return table.assign(sales=1 * (table.index % 40 == 0))
    if name == "timed":
        week = table.index % 10
        return table.assign(week=week, sales=table["sales"] + np.cos(5 * week))
    if name == "varied":  # so that several models stay in the running
        own = np.random.default_rng(1).normal(0, 0.5, 80)[table["shop"].astype(int)]
        return table.assign(sales=table["sales"] + own * table["price"])
    if name != "bent":
        return table
    size = table["shop"].astype(int) % 2 + table["shop"].astype(int) % 3
    return table.assign(size=size, sales=table["sales"] + 2 * np.cos(2 * table["price"]))


@pytest.mark.parametrize("tag", RECORDS)
def test_a_record_stores_every_field_of_its_class(tag):
    assert sorted(fields_by_key(tag).values()) == sorted(f.name for f in fields(RECORDS[tag][0]))


def test_the_samples_hold_every_record_with_the_keys_of_the_schema():
    stored = defaultdict(set)

    def note(entry):
        stored[entry.get("$record")] |= entry.keys() - {"$record"}

    for path in (SAMPLES / "format-3").glob("*-*.fedmix"):
        json.loads(json.dumps(storage.read(path, "checkpoint", 3)[0]), object_hook=note)
    # Surveys stand only in a run whose first exchange fails, and the last only in memory.
    tags = RECORDS.keys() - {"survey", "noisy_survey", "restart"}
    assert {tag: stored[tag] for tag in tags} == {tag: fields_by_key(tag).keys() for tag in tags}


def test_a_renamed_class_and_field_read_the_old_keys(monkeypatch):
    @dataclass
    class Sample:
        start: float
        part: float

    monkeypatch.setitem(checkpoint_schema.RECORDS, "window", (Sample, "start length:part"))
    assert from_tree({"$record": "window", "start": 0.1, "length": 0.5}) == Sample(0.1, 0.5)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_sample_checkpoint_resumes(tmp_path, path):
    name = path.stem.split("-")[0]
    strategy = FedMix(checkpoint=shutil.copy(path, tmp_path), **OPTIONS[name])
    assert strategy.report["trace"]
    strategy.start(grid(table_for(name)))
    if name == "rare":
        assert float(strategy.model(shops())[:, 1].mean()) == pytest.approx(1 / 40, rel=0.25)
    elif name in ("varied", "noisyhead"):  # whose clients may differ without groups
        own = strategy.model.posterior(table_for(name), "sales", "shop").weights[:, 0]
        assert own.sign().tolist() == [-1, 1] * 40
    else:
        slopes = strategy.model.candidates[:, :2]
        assert torch.cdist(torch.tensor([[3.0, 5], [-3, 5]]).double(), slopes).amin(1).max() < 0.3


def test_the_model_of_format_2_opens_whole(tmp_path):
    model = fedmix.load(SAMPLES / "format-2" / "model.fedmix")
    head = model.personalise(shops(seed=1)[10:20], "sales")
    assert [*head.weight[0].tolist(), head.bias.item()] == pytest.approx([3, 5, 10], abs=0.2)
    assert [one["groups"] for one in contents_of(model).standings if one["chosen"]] == [2]
    model.save(tmp_path / "again")
    headers = (
        storage.read(p, "model", 2)[0]
        for p in (tmp_path / "again", SAMPLES / "format-2" / "model.fedmix")
    )
    assert next(headers) == next(headers)


def test_a_model_of_format_2_keeps_what_it_spent():
    model = fedmix.load(SAMPLES / "format-2" / "private.fedmix")
    assert model.privacy == {"epsilon": pytest.approx(1000, rel=0.01), "delta": 1e-6}
    assert "the epsilon asked, which its file does not hold" in str(model)


def test_a_model_of_format_2_keeps_its_curves_gates_and_standard_errors():
    model = fedmix.load(SAMPLES / "format-2" / "bent.fedmix")
    rows = pd.DataFrame({"price": [-1.5, 0, 1.5], "region": "east", "size": 4})
    assert model(rows)[:, 0].tolist() == pytest.approx([3.52, 12, 12.52], abs=0.4)
    assert model.standard_errors.shape == (2, 3)


def test_a_model_of_format_3_keeps_its_prior_over_the_head():
    model = fedmix.load(SAMPLES / "format-3" / "head.fedmix")
    assert over_the_truth(model) < 1.03


def test_a_model_of_format_3_keeps_its_drift_and_its_shocks():
    model, table = fedmix.load(SAMPLES / "format-3" / "timed.fedmix"), table_for("timed")
    posterior, later = model.posterior(table.query("week < 7"), "sales", "shop"), table[7::10]
    assert np.std(posterior.predict(later, "shop").numpy() - later["sales"]) < 0.4
    assert "drifts" in str(model) and "share a shock" in str(model)


def test_a_model_of_format_3_keeps_its_excess_zeros():
    model = fedmix.load(SAMPLES / "format-3" / "model.fedmix")
    lower, upper = model.posterior([[0.0]] * 4, [0, 21, 0, 19]).interval([[0.0]])
    assert (lower.item(), upper.item()) == (0, pytest.approx(27, abs=2))
    assert "excess zeros" in str(model)
