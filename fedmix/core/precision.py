"""Autocast and GPUs suit a network's layers, but sums over many rows need all their digits."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

DEVICES = "cpu", "cuda", "mps", "xpu"


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspends the caller's autocast and default device. It is also a decorator."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
