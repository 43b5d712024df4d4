"""Files that are whole or absent, and the safetensors container of models and checkpoints."""

import hashlib
import json
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import safetensors.torch
import torch
from torch import Tensor

from fedmix.errors import FedmixError


def write_atomically(path: str | Path, content: bytes) -> None:
    """A file that is replaced keeps its mode and, if it can, its owner. A link to it stays."""
    with _draft_of(path) as (draft, target):
        with draft:
            draft.write(content)
            draft.flush()
            os.fsync(draft.fileno())
        Path(draft.name).replace(target)


def check_writable(*paths: str | Path) -> None:
    """Refuse now what would fail after the work. Only trying shows what a folder allows."""
    for path in paths:
        with _draft_of(path):
            pass


@contextmanager
def _draft_of(path: str | Path) -> Iterator[tuple[BinaryIO, Path]]:
    """An empty file that can take the place of the one behind `path`, and that place."""

    def refusal(why: str | None, detail: str = "") -> FedmixError:
        return FedmixError(
            f"cannot write {path}: {why}{detail}", cause=f"cannot write a file: {why}"
        )

    try:
        old = None
        with suppress(FileNotFoundError, NotADirectoryError):
            old = Path(path).stat()
        if old and not stat.S_ISREG(old.st_mode):
            is_folder = stat.S_ISDIR(old.st_mode)
            raise refusal("it is a folder" if is_folder else "it is not a regular file")
        target = Path(os.path.realpath(path) if Path(path).is_symlink() else path)
        if not target.parent.is_dir():
            raise refusal("there is no folder", f" {target.parent}")
        name = target.with_name(f".fedmix.{secrets.token_hex(8)}.tmp")
        # Whoever opened the draft before it had the old file's mode could read it later.
        opener = partial(os.open, mode=0o600 if old else 0o666)
        with open(name, "xb", opener=opener) as draft:
            try:
                if old:
                    _inherit(draft.fileno(), old)
                yield draft, target
            finally:
                with suppress(OSError):
                    draft.close()
                name.unlink(missing_ok=True)
    except OSError as error:
        raise refusal(error.strerror) from None


def _inherit(file: int, old: os.stat_result) -> None:
    """Only root may give a file away, and some file systems have no owners or modes."""
    if sys.platform != "win32":
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):
                os.fchown(file, owner, group)
        with suppress(OSError):
            os.fchmod(file, stat.S_IMODE(old.st_mode))


def write(
    path: str | Path, kind: str, version: int, header: Any, tensors: dict[str, Tensor]
) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps({"format": kind, "version": version, **header})
    metadata = {"fedmix": text, "sha256": _digest(text, tensors)}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read(path: str | Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors of a file of this kind, in a version up to `newest`."""
    if not Path(path).is_file():
        raise FedmixError(f"there is no {kind} file at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        header = json.loads(metadata["fedmix"])
        found, version = header["format"], int(header["version"])
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError):
        raise FedmixError(f"{path} is not a fedmix {kind} file, or it is damaged") from None
    if found != kind:
        raise FedmixError(f"{path} is not a fedmix {kind} file: its format is {found!r}")
    if version > newest:
        raise FedmixError(f"{path} has format version {version}; upgrade fedmix to read it")
    if metadata.get("sha256") != _digest(metadata["fedmix"], tensors):
        raise FedmixError(f"{path} is damaged: its checksum does not match")
    return header, tensors


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
