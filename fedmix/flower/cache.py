"""A deployed node's parsed table, kept on its disk: Flower starts a new process for each message.

`Context.state` will not do. It loses a large table, and the SuperNode never frees it.
"""

import hashlib
import os
import time
from contextlib import suppress
from logging import WARNING
from pathlib import Path

from flwr.app import Context
from flwr.common import log

from fedmix.errors import FedmixError
from fedmix.schema import Table

ABANDONED_SECONDS = 24 * 3600  # since a file's last use


class ResidentContext(Context):
    """Of a node whose process outlives its messages, and so keeps its table in memory."""


def flower_home() -> Path:
    return Path(os.environ.get("FLWR_HOME") or "~/.flwr").expanduser()


def digest(text: str) -> str:
    """To name a file."""
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class TableCache:
    """One file for each node, with its latest fit's table, which only its owner can read."""

    def __init__(self, context: Context, fit: str = "") -> None:
        # A node that is restarted with another config must not answer from the old one's table.
        run = repr((context.run_id, sorted(context.node_config.items())))
        self._node = f"{context.node_id}-"
        self._run = self._node + digest(run)
        self._path = flower_home() / "fedmix-cache" / f"{self._run}-{digest(fit)}.arrow"

    def read(self) -> Table | None:
        with suppress(OSError, FedmixError):
            os.utime(self._path)
            return Table.from_bytes(self._path.read_bytes())
        return None

    def write(self, table: Table) -> None:
        """Also removes what earlier fits have left. Without a cache, a node is only slower."""
        folder, draft = self._path.parent, self._path.with_suffix(".tmp")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            for path in folder.iterdir():
                with suppress(FileNotFoundError):  # nodes may share the folder
                    abandoned = time.time() - path.stat().st_mtime > ABANDONED_SECONDS
                    if abandoned or path.name.startswith(self._node):
                        path.unlink()
            draft.touch(mode=0o600, exist_ok=False)
            draft.write_bytes(table.to_bytes())
            draft.replace(self._path)
        except OSError as error:
            log(WARNING, "fedmix cannot cache the table, and will read it again: %s", error)
            self.clear()

    def clear(self) -> None:
        """Of any fit in this run."""
        with suppress(OSError):
            for path in self._path.parent.glob(f"{self._run}-*"):
                path.unlink(missing_ok=True)
