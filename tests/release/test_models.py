"""Models that a release wrote predict as they did."""

import pytest
import safetensors.torch
import torch

import fedmix
from tests.release import frozen

MODELS = {f"{case[0].parent.name}-{case[1]}": case for case in frozen.index("models")}
TOLERANCES = {"float32": 1e-4, "float64": 1e-8, "table": 1e-8}


@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize(("folder", "name", "record"), MODELS.values(), ids=MODELS)
def test_a_released_model_gives_what_it_gave(tmp_path, folder, name, record, saved_again):
    model = fedmix.load(folder / f"{name}.fedmix")
    if saved_again:
        model.save(tmp_path / "model.fedmix")
        model = fedmix.load(tmp_path / "model.fedmix")
    for member in record.keys() - {"form"}:
        assert getattr(model, member) == record[member]
    assert repr(model.classes) == repr(record.get("classes"))  # in their own type: True is not 1
    tolerance = TOLERANCES[record["form"]]
    torch.testing.assert_close(
        frozen.outputs(model, frozen.read_parts(folder / f"{name}.csv.gz"), record["form"]),
        safetensors.torch.load_file(folder / f"{name}.safetensors"),
        rtol=tolerance,
        atol=tolerance,
    )
