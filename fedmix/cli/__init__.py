"""The `fedmix` command."""

import io
import sys
import warnings
from typing import Any

from fedmix.cli.commands import app
from fedmix.cli.output import discard_output
from fedmix.errors import FedmixError, FedmixWarning


def main() -> None:
    """Run a command. A note or an error is one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FedmixWarning)
            warnings.showwarning = _note_once()
            app(prog_name="fedmix")
    except FedmixError as error:
        sys.exit(f"fedmix: error: {error}")
    except MemoryError:
        sys.exit("fedmix: error: out of memory; use fewer rows or columns")
    except OSError as error:  # a path that the system refuses, or help on a full disk
        discard_output()
        sys.exit(f"fedmix: error: {error}")


def _note_once() -> Any:
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"fedmix: note: {message}", file=sys.stderr)

    return show
