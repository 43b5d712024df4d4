"""The checkpoint file: writing it, reading any version of it, and refusing another run's."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from fedmix.errors import FedmixError, require
from fedmix.federation.settings import Settings
from fedmix.formats import checkpoint_v1, checkpoint_v2, storage
from fedmix.formats.checkpoint_schema import Checkpoint, from_tree, to_tree

FORMAT, VERSION = "checkpoint", 3
MIGRATIONS = {1: checkpoint_v1.migrate, 2: checkpoint_v2.migrate}  # from each version to the next
CARRIED_OVER = "family", "curves", "attributes", "time"  # from `start`


def write(path: Path, checkpoint: Checkpoint) -> None:
    tensors: dict[str, Tensor] = {}

    def stash(tensor: Tensor) -> dict[str, int]:
        tensors[str(len(tensors))] = tensor
        return {"$tensor": len(tensors) - 1}

    value = json.loads(json.dumps(to_tree(checkpoint), default=stash))
    storage.write(path, FORMAT, VERSION, {"value": value}, tensors)


def read(path: Path, settings: Settings) -> Checkpoint:
    """The checkpoint of a run with these settings."""
    header, tensors = storage.read(path, FORMAT, VERSION)

    def fetch(entry: dict[str, Any]) -> Any:
        return tensors[str(entry["$tensor"])] if "$tensor" in entry else entry

    try:
        tree = json.loads(json.dumps(header["value"]), object_hook=fetch)
        for version in range(header["version"], VERSION):
            tree = MIGRATIONS[version](tree)
        checkpoint: Checkpoint = from_tree(tree)
    except (LookupError, TypeError, ValueError):
        raise FedmixError(f"{path} is damaged: it lacks part of a checkpoint") from None
    saved = vars(checkpoint.state.context.settings)
    changed = [name for name, value in vars(settings).items() if _text(value) != _text(saved[name])]
    if settings.start is not None:  # a release that carried nothing over left these unset
        changed = [name for name in changed if name not in CARRIED_OVER or saved[name]]
    require(
        not changed,
        f"{path} is from a run with other settings ({', '.join(changed)}); "
        "restore them or remove it",
    )
    return replace(checkpoint, state=checkpoint.state.moved_on())


def _text(value: Any) -> Any:
    return json.loads(json.dumps(to_tree(value), default=Tensor.tolist))
