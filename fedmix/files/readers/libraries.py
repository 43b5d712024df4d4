"""Other people's readers: those that may be missing, and the errors that they raise."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from fedmix.errors import FedmixError


def optional(module: str, extra: str, files: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise FedmixError(
            f"reading {files} files needs {module}; install it with: pip install 'fedmix[{extra}]'"
        ) from None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """A damaged file makes a library raise anything at all. Its warnings are about styles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FedmixError, MemoryError):
        raise
    except Exception:
        raise FedmixError(f"the file is damaged or not {kind}; save it again") from None
