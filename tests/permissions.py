"""A folder that cannot be written, even by root."""

import ctypes
import os
from contextlib import contextmanager

_VERSION, _DAC_OVERRIDE = 0x20080522, 1 << 1  # from linux/capability.h


@contextmanager
def read_only(folder):
    """Root's thread gives up its right to ignore modes meanwhile."""
    folder.mkdir(exist_ok=True)
    folder.chmod(0o555)
    _let_root_write(False)
    try:
        yield folder
    finally:
        _let_root_write(True)
        folder.chmod(0o755)


def _let_root_write(allowed):
    if os.geteuid() == 0:
        libc, header, sets = (
            ctypes.CDLL(None),
            (ctypes.c_uint32 * 2)(_VERSION),
            (ctypes.c_uint32 * 6)(),
        )
        assert libc.capget(header, sets) == 0
        sets[0] = sets[1] if allowed else sets[0] & ~_DAC_OVERRIDE  # effective, from permitted
        assert libc.capset(header, sets) == 0
