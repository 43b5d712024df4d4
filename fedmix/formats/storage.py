"""Files that are whole or absent, and the safetensors container of models and checkpoints."""

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from fedmix.errors import FedmixError


def write_atomically(path: str | Path, content: bytes) -> None:
    path = Path(path)
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        reason = error.strerror
        raise FedmixError(
            f"cannot write {path}: {reason}", cause=f"cannot write a file: {reason}"
        ) from None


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
