"""Models that release a80621a wrote predict as they did."""

import json

import pytest
import safetensors.torch
import torch

import fedmix
from tests.release import frozen
from tests.release.frozen import MODELS

INDEX = json.loads((MODELS / "index.json").read_text())
TOLERANCES = {"float32": 1e-4, "float64": 1e-8, "table": 1e-8}


@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", INDEX)
def test_a_released_model_gives_what_it_gave(tmp_path, name, saved_again):
    model, record = fedmix.load(MODELS / f"{name}.fedmix"), INDEX[name]
    if saved_again:
        model.save(tmp_path / "model.fedmix")
        model = fedmix.load(tmp_path / "model.fedmix")
    assert (model.columns, model.trace) == (record["columns"], record["trace"])
    tolerance = TOLERANCES[record["form"]]
    torch.testing.assert_close(
        frozen.outputs(model, frozen.read_parts(MODELS / f"{name}.csv.gz"), record["form"]),
        safetensors.torch.load_file(MODELS / f"{name}.safetensors"),
        rtol=tolerance,
        atol=tolerance,
    )
