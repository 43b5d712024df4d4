"""Checkpoints that a release wrote resume, to a model as good as that release's."""

import shutil
import warnings

import pytest

import fedmix
from fedmix.flower import FedMix
from tests.release import frozen

CHECKPOINTS = {
    f"{folder.parent.name}-{name}": (folder, name, run)
    for folder, _, run in frozen.index("checkpoints")
    for name in run["checkpoints"]
}
AS_GOOD = 1.03  # times the error of the release's uninterrupted fit
AS_GOOD_UNDER_NOISE = 1.15  # privacy noise takes no seed


@pytest.mark.parametrize(("folder", "name", "run"), CHECKPOINTS.values(), ids=CHECKPOINTS)
def test_a_released_checkpoint_resumes(tmp_path, folder, name, run):
    path = shutil.copy(folder / f"{name}.fedmix", tmp_path)
    released, options = run["report"], frozen.settings(folder.parent, run["options"])
    trace, private = released["trace"][: run["checkpoints"][name]], "epsilon" in options
    strategy = FedMix(checkpoint=path, **options)
    assert strategy.report["trace"] == trace
    assert strategy.report["incidents"] == released["incidents"] != []
    assert strategy.report["finished"] == name.endswith("finished")
    asked = {"epsilon_asked": options.get("epsilon")}
    spent = pytest.approx(run["spent"][name] | asked, rel=1e-3) if private else None
    assert strategy.report["privacy"] == spent

    parts = frozen.read_parts(folder / f"{run['data']}.csv.gz")
    with warnings.catch_warnings(action="error", category=fedmix.FedmixWarning):
        strategy.start(frozen.federation(parts, run["form"]))
    noted = any("held a finished fit" in note for note in strategy.report["notes"])
    assert noted == name.endswith("finished")
    allowed = (AS_GOOD_UNDER_NOISE if private else AS_GOOD) * run["error"]
    assert frozen.error(strategy.model, parts, run["form"]) <= allowed
    for report in strategy.report, FedMix(checkpoint=path, **options).report:
        assert report["finished"] and report["converged"]
        assert report["trace"][: len(trace)] == trace
        assert report["incidents"] == released["incidents"]
        rows = len(parts["training"])
        assert report["metrics"]["rows"] == (pytest.approx(rows, rel=0.2) if private else rows)
        assert report["privacy"] == strategy.model.privacy
    if private:
        before, after = run["spent"][name]["epsilon"], strategy.model.privacy["epsilon"]
        assert 0.999 * before <= after <= options["epsilon"]
