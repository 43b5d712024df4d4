"""A program written for release a80621a still runs."""

import pytest

pytest.register_assert_rewrite("tests.release.program")

from tests.release import program  # noqa: E402


@pytest.mark.parametrize("part", [name for name in vars(program) if name.startswith("use_")])
def test_the_program_runs(tmp_path, monkeypatch, part):
    monkeypatch.chdir(tmp_path)
    getattr(program, part)()
