"""The programs that were written for each release still run."""

from importlib import import_module

import pytest

from tests.release.frozen import RELEASES

PROGRAMS = {release: f"tests.release.program_{release}" for release in RELEASES}
pytest.register_assert_rewrite(*PROGRAMS.values())
PARTS = {
    f"{release}-{name}": part
    for release, program in PROGRAMS.items()
    for name, part in vars(import_module(program)).items()
    if name.startswith("use_")
}


@pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)
def test_the_program_runs(tmp_path, monkeypatch, part):
    monkeypatch.chdir(tmp_path)
    part()
