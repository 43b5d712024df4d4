"""The export in ONNX Runtime, and the two clients that run it."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from onnxruntime import InferenceSession

import fedmix
from tests.support import PROJECT, SAMPLES, randn, shops
from tests.test_heads import skewed, true_head
from tests.test_selector import PLAIN, built, stored

DEVICE = PROJECT / "examples" / "device"
CLIENTS = {
    "python": [sys.executable, DEVICE / "client.py"],
    "node": ["node", DEVICE / "client.mjs"],
}
HAS_NODE = "CI" in os.environ or (shutil.which("node") and (DEVICE / "node_modules").exists())


class Exported:
    def __init__(self, model, folder, rule="posterior"):
        model.export(folder, rule)
        self.folder, self.selector = folder, model.selector(rule)
        self.about = json.loads((folder / "selector.json").read_text())
        self.initial = np.float32(self.about["initial"])
        self._update, self._predict = (
            InferenceSession(folder / f"{n}.onnx") for n in ("update", "predict")
        )

    def update(self, state, x, y, **measures):
        y = np.asarray(y, np.int64 if self.about["classes"] else np.float32)
        return self._update.run(None, {"state": state, "x": np.float32(x), "y": y, **measures})[0]

    def predict(self, state, x, **measures):
        return self._predict.run(None, {"state": state, "x": np.float32(x), **measures})[0]


def dated(table):
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(table.index % 10, "D")
    return table.assign(day=days.strftime("%Y-%m-%d"), sale=table.index % 3 == 0)


@pytest.fixture(scope="module")
def model():
    table = dated(shops()).eval("sales = sales + 2 * sale")
    with pytest.warns(fedmix.FedmixWarning, match="seems to order"):
        return fedmix.fit(table, "sales", "shop", groups=2)


@pytest.fixture(scope="module")
def exported(model, tmp_path_factory):
    return Exported(model, tmp_path_factory.mktemp("export") / "new folder")


def test_it_has_standard_operators_on_float32_and_no_paths(exported):
    for name in "update.onnx", "predict.onnx":
        graph = onnx.load(exported.folder / name)
        onnx.checker.check_model(graph, full_check=True)
        assert [one.domain for one in graph.opset_import] == [""] and not graph.functions
        assert "double" not in onnx.printer.to_text(graph)
        assert b".py" not in (exported.folder / name).read_bytes()


def test_a_bad_row_or_a_foreign_state_changes_nothing(exported):
    x = np.float32([[1, 0, 19785, 1], [np.nan, 0, 19785, 1]])
    state = exported.update(exported.initial, x[:1], [7])
    assert (exported.update(exported.initial, x, [7, 3]) == state).all()
    assert (exported.update(state, x[:1], [np.inf]) == state).all()
    state[0] += 1
    assert (exported.update(state, x[:1], [7]) == state).all()
    assert np.isnan(exported.predict(state, x[:1])).all()


@pytest.mark.parametrize(
    "client",
    ["python", pytest.param("node", marks=pytest.mark.skipif(not HAS_NODE, reason="npm install"))],
)
def test_a_client_keeps_its_state_between_runs(model, exported, tmp_path, client):
    rows = dated(shops(seed=1))[10:13].drop(columns="shop")
    rows.loc[11, "region"], rows.loc[12, "price"] = None, None
    for at, row in enumerate(rows.to_json(orient="records", lines=True).splitlines()):
        command = [*CLIENTS[client], exported.folder, tmp_path / "state", row]
        printed = subprocess.check_output(command, env=os.environ | {"TZ": "Asia/Tokyo"})
        with pytest.warns() if at else torch.no_grad():
            expected = model.posterior(rows[:at], "sales").predict(rows[at : at + 1])
        assert json.loads(printed) == pytest.approx(expected.item(), abs=1e-3)
    state = (tmp_path / "state").read_bytes()
    for old, new in ("2024-03-03", "03/03/2024"), ("true", '"Yes"'), ("price", "Price"):
        command[-1] = row.replace(old, new)
        assert subprocess.run(command, capture_output=True).returncode
    assert (tmp_path / "state").read_bytes() == state


def test_it_replaces_no_unrelated_file(model, tmp_path):
    (tmp_path / "predict.onnx").write_bytes(b"mine")
    with pytest.raises(fedmix.FedmixError, match="onnx is not from an export"):
        model.export(tmp_path)
    with pytest.raises(fedmix.FedmixError, match="cannot write"):
        model.export(tmp_path / "predict.onnx")
    assert [(one.name, one.read_bytes()) for one in tmp_path.iterdir()] == [
        ("predict.onnx", b"mine")
    ]


def test_without_the_extra_it_names_what_to_install(model, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "fedmix.formats.onnx_graphs", raising=False)
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(fedmix.FedmixError, match=r"fedmix\[export\]"):
        model.export(tmp_path)


KINDS = {
    "head": (lambda: stored("head"), "posterior"),
    "excess zeros": (lambda: stored("model"), "posterior"),
    "drift and shocks": (lambda: stored("timed"), "posterior"),
    "curves and gates": (lambda: fedmix.load(SAMPLES / "format-2" / "bent.fedmix"), "tournament"),
    "version 1": (lambda: fedmix.load(SAMPLES / "model-1.fedmix"), "best"),
}


@pytest.mark.trial
@pytest.mark.parametrize(("load", "rule"), KINDS.values(), ids=KINDS)
def test_every_kind_of_model_agrees_with_its_selector(tmp_path, load, rule):
    model = load()
    own, y = Exported(model, tmp_path, rule), torch.arange(6) % 2
    x = randn(9, len(model.columns)).abs().sort(0).values * 3
    measures = {name: np.float32([2] * 6) for name in own.about["measures"]}
    exposure = {name: np.float32([3] * 3) for name in measures.keys() & {"exposure"}}
    for rows in 0, 6:
        given = {name: values[:rows] for name, values in measures.items()}
        state = own.selector.update(own.selector.initial(), x[:rows], y[:rows], **given)
        found = own.update(own.initial, x[:6], y, **measures) if rows else own.initial
        expected = own.selector(state, x[6:], **exposure).numpy()
        assert own.predict(found, x[6:], **exposure) == pytest.approx(expected, rel=1e-3, abs=1e-5)


@pytest.mark.trial
@pytest.mark.parametrize("name", ["random effects", "drift"])
def test_it_stays_sound_over_100000_rows(tmp_path, name):
    model, x = built(name), randn(100_003, 3)
    x[:, 0] = torch.arange(len(x)) / (len(x) if name != "drift" else 4)
    y = x @ PLAIN.weights[0, 1:] + 0.3 * x[:, 1] + randn(len(x), seed=1)
    own = Exported(model, tmp_path)
    found = own.predict(own.update(own.initial, x[:-3], y[:-3]), x[-3:])
    assert found == pytest.approx(model.posterior(x[:-3], y[:-3]).predict(x[-3:]).numpy(), abs=0.03)


@pytest.mark.trial
def test_so_does_a_head(tmp_path):
    own, (x, y, _) = Exported(stored("head"), tmp_path), skewed(8400, seed=9)
    state = own.update(own.initial, x[:100_000], y[:100_000])
    x, y = x[100_000:], y[100_000:]
    loss = -np.log(own.predict(state, x)[range(len(y)), y]).mean()
    assert loss < 1.02 * torch.nn.functional.cross_entropy(true_head()(x), y)
