"""The tutorial's code runs, and prints what the page shows, but for the figures."""

import re
from pathlib import Path

from tests.support import PROJECT, RODENTS

PAGE = (PROJECT / "docs" / "tutorial.md").read_text()


def words(text):
    return set(re.findall(r"[A-Za-z_]{2,}", text))


def test_the_tutorial(command):
    Path("examples").symlink_to(RODENTS.parent)
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
        if language == "python":
            exec(block, names)
        for line, shown in re.findall(r"^\$ fedmix (.*)\n((?:(?!\$).*\n)*)", block, re.MULTILINE):
            code, out, _ = command(*line.split())
            assert code == 0 and shown and words(shown) <= words(out), line
    assert names["chances"].shape == (3, 2)
    assert 38 < names["grams"].mean() < 52 and Path("private.fedmix").exists()
