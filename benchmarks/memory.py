"""A process's memory in bytes, as Linux reports it."""

import re
from pathlib import Path


def held(process: int) -> int:
    return _status(process, "VmRSS")


def peak() -> int:
    """This process's own. `getrusage` would give a spawned child at least its parent's peak."""
    return _status("self", "VmHWM")


def _status(process: int | str, field: str) -> int:
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+) kB", status)[0]) * 1024
