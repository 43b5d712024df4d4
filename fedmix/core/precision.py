"""Autocast and GPUs suit a network's layers, but sums over many rows need all their digits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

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


def without_autocast(like: torch.Tensor) -> AbstractContextManager[object]:
    """On that tensor's device alone, in a form that torch can trace."""
    device = like.device.type
    return (
        torch.autocast(device, enabled=False)
        if torch.is_autocast_enabled(device)
        else nullcontext()
    )
