import random

import pytest


@pytest.fixture(autouse=True)
def repeatable_noise(monkeypatch):
    """In place of the operating system's entropy, so that a test passes or fails for good."""
    monkeypatch.setattr("fedmix.federation.dp.noise.urandom", random.Random(0).randbytes)
