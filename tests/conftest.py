import os
import random

# Flower reads these when it is imported, and would otherwise call home.
os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
# The tests' tensors are small, and threads that wait for a busy core slow them tenfold.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def repeatable_noise(monkeypatch):
    """In place of the operating system's entropy, so that a test passes or fails for good."""
    monkeypatch.setattr("fedmix.federation.dp.noise.urandom", random.Random(0).randbytes)
