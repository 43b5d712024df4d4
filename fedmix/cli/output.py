"""Where a command's results go. A result that is cut short is an error."""

import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path

from fedmix.errors import FedmixError, require, warn

# In UTF-8: the controls that a terminal obeys, and the marks that turn the direction of text.
_CONTROLS = re.compile(
    rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]|\r(?!\n)|\xc2[\x80-\x9f]|\xe2\x80[\xaa-\xae]|\xe2\x81[\xa6-\xa9]"
)
_OTHER_BYTES = bytes(set(range(32, 256)) - set(b"\x7f\xc2\xe2")) + b"\t\n"


def check_output(out: Path | None, *inputs: Path | None) -> None:
    """Refuse now what would fail, or destroy an input, after the work is done."""
    if out is None:
        return
    from fedmix.formats.storage import check_writable

    check_writable(out)
    if out.exists():
        clashes = any(path and path.exists() and out.samefile(path) for path in inputs)
        require(not clashes, f"cannot write {out}: it is also an input; choose another name")


def check_plot(out: Path | None, source: Path) -> None:
    if out is not None:
        from fedmix.display.plots import format_of

        format_of(out)
        check_output(out, source)


def check_replaces_a_model(out: Path) -> None:
    """A slip of the hand must not put a model in the place of somebody's data."""
    if out.exists() and out.stat().st_size:
        from fedmix import load

        try:
            load(out)
        except FedmixError:
            raise FedmixError(
                f"cannot write {out}: it exists, and is not a model that fedmix can read; "
                "remove it, or choose another name"
            ) from None


def say(text: str) -> None:
    """Print a line, in the terminal's encoding."""
    _write(f"{text}\n".encode(getattr(sys.stdout, "encoding", "utf-8"), "backslashreplace"))


def print_table(content: bytes) -> None:
    """Only a file gets control characters as they are, since a pipe may end in a terminal."""
    if not _goes_to_a_file() and content.translate(None, _OTHER_BYTES):
        content, count = _CONTROLS.subn(lambda c: c[0].decode().encode("unicode_escape"), content)
        if count:
            warn(f"control characters written as escapes (--out keeps them): {count:,}")
    _write(content)


def discard_output() -> None:
    """After a failed write, or Python would try it again on exit, with a second message."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _goes_to_a_file() -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    return False


def _write(content: bytes) -> None:
    require(sys.stdout is not None, "cannot write the output: standard output is closed")
    rest = memoryview(content)
    try:
        while rest:  # an unbuffered stream may take a part, and raise only at the next write
            rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # the reader has seen enough, as `head` has; Typer exits quietly
    except OSError as error:
        discard_output()
        raise FedmixError(f"cannot write the output: {error.strerror}") from None
