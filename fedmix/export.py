"""A selector as files that a device can run without fedmix, or Python."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fedmix.errors import FedmixError, require, warn
from fedmix.formats.model_file import Contents
from fedmix.formats.storage import check_writable, write_atomically
from fedmix.schema.categories import Categories
from fedmix.schema.quantity import Quantity
from fedmix.selector import Selector

FORMAT, VERSION = "fedmix selector", 1
FILES = "update.onnx", "predict.onnx", "selector.json"
MARKS = b"fedmix", b"fedmix", FORMAT.encode()  # with which each begins, within so many bytes
BEGINNING = 40
NOTICED = 0.02  # of the noise: an error from rounding a row to float32


def export(contents: Contents, folder: str | Path, rule: str) -> None:
    try:
        from fedmix.formats.onnx_graphs import scanned, serialised, traced
    except ImportError:
        raise FedmixError(
            "exporting needs onnx and onnxscript; install them with: pip install 'fedmix[export]'"
        ) from None
    selector, target = Selector(contents, rule).to("cpu", torch.float32), contents.target
    paths = _paths_in(Path(folder))
    _check_precision(contents)
    state, x = selector.initial(), contents.exact.tensors["centre"].float()
    y = torch.zeros((), dtype=torch.int64 if target.labels else torch.float32)
    row: dict[str, Tensor] = {"x": x, "y": y}
    row.update((name, torch.ones(())) for name in sorted(target.sources))
    rows = {name: torch.stack([one] * 3) for name, one in row.items() if name in ("x", "exposure")}

    def update(state: Tensor, **row: Tensor) -> Tensor:
        return selector.update(state, **{name: one[None] for name, one in row.items()})

    graphs = (
        scanned(traced(update, {"state": state, **row}, "updated", free=False)),
        traced(selector.forward, {"state": state, **rows}, "prediction", free=True),
    )
    description = json.dumps(_description(contents, rule, state), allow_nan=False).encode()
    for path, content in zip(paths, (*map(serialised, graphs), description), strict=True):
        write_atomically(path, content)


def _paths_in(folder: Path) -> list[Path]:
    """They may replace an earlier export, and nothing else."""
    paths = [folder / name for name in FILES]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, mark in zip(paths, MARKS, strict=True):
            ours = not path.exists() or mark in path.read_bytes()[:BEGINNING]
            require(ours, f"{path} is not from an export; move it, or choose another folder")
    except OSError as error:
        raise FedmixError(f"cannot write to the folder {folder}: {error.strerror}") from None
    check_writable(*paths)
    return paths


def _check_precision(contents: Contents) -> None:
    fitted = contents.fitted
    mixture, design = fitted.mixture[: fitted.groups], fitted.design
    slopes = design.slopes(mixture.weights.view(-1, design.width)).abs().amax(0)
    reach = slopes / mixture.dispersions.min().sqrt()
    if mixture.drift is not None:
        reach = reach + design.slopes(mixture.drift.clock).abs()
    level = mixture.weights[:, 0].abs().max() / mixture.dispersions.min().sqrt()
    if (reach @ fitted.centre.abs() + level) * torch.finfo(torch.float32).eps > NOTICED:
        warn(
            "the export works in float32, which loses digits that this model needs; subtract an "
            "offset from large columns, such as timestamps, or from the target, and fit again"
        )


def _description(contents: Contents, rule: str, initial: Tensor) -> dict[str, Any]:
    encoding, target = contents.encoding, contents.target
    width = len(contents.tensors["centre"])
    bare = [{"name": f"x{at}", "kind": "number", "missing": [None]} for at in range(width)]
    features = bare if encoding is None else [*map(_feature, encoding.features)]
    time = encoding.time if encoding else None if target.time is None else f"x{target.time}"
    return {
        "format": FORMAT,
        "version": VERSION,
        "rule": rule,
        "family": target.family,
        "target": "y" if encoding is None else encoding.target,
        "classes": list(target.classes) or None,
        "features": [one | {"missing": [None]} if one["name"] == time else one for one in features],
        "time": time,
        "measures": {
            name: column if isinstance(column, str) and column else name
            for name, column in target.sources.items()
        },
        "initial": initial.tolist(),
    }


def _feature(feature: Quantity | Categories) -> dict[str, Any]:
    own = {"name": feature.name, "kind": feature.kind, "missing": feature.means}
    if isinstance(feature, Categories):
        return own | {"labels": list(feature.labels)}
    return own | {"unit": "" if feature.spelling.fraction else feature.spelling.unit}
