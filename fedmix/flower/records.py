"""Values to and from Flower's records: one JSON header, and one flat array for each dtype.

Flower pays for each array in a message, far more than for each byte.
"""

import json
import math
from time import time
from typing import TypeVar
from uuid import uuid4

import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, Metadata, RecordDict
from flwr.supercore.task_identity import TaskIdentity
from torch import Tensor

from fedmix.errors import FedmixError, require
from fedmix.flower import codec

T = TypeVar("T")

HEADER, PROTOCOL = "fedmix", 3
MAX_BYTES = 2**30
NO_RUN = 0  # the run id of a message that is made outside a Flower run
SERVER = 1  # Flower's node id for the SuperLink
REFUSED = 100  # the code of an error reply whose reason fedmix wrote, and is safe to show
DTYPES = ("float32", "float64", "int64")


def pack(value: T, kind: type[T], rounded: bool = False) -> RecordDict:
    """If `rounded`, matrices travel in float32. Vectors hold means, which need all their digits."""
    text, tensors = codec.encode(value, kind)
    if rounded:
        tensors = [t.float() if t.dim() > 1 and t.is_floating_point() else t for t in tensors]
    layout = [(str(tensor.dtype).removeprefix("torch."), tensor.shape) for tensor in tensors]
    arrays = ArrayRecord()
    for dtype in DTYPES:
        flat = [tensor.flatten() for tensor in tensors if tensor.dtype == getattr(torch, dtype)]
        if flat:
            arrays[dtype] = Array(torch.cat(flat).numpy())
    header = ConfigRecord({"protocol": PROTOCOL, "value": text, "layout": json.dumps(layout)})
    header["rounded"] = rounded
    return RecordDict({HEADER: header, "arrays": arrays})


def unpack(content: RecordDict, kind: type[T], largest: float = math.inf) -> T:
    """Raises a FedmixError that says what is wrong with the content, without quoting it."""
    header = check_protocol(content.config_records.get(HEADER))
    require(size(content) <= MAX_BYTES, f"it is larger than {MAX_BYTES:,} bytes")
    try:
        arrays = content.array_records["arrays"]
        flats = {dtype: torch.from_numpy(array.numpy()) for dtype, array in arrays.items()}
        tensors = _cut(flats, json.loads(str(header["layout"])))
    except (LookupError, TypeError, ValueError, RuntimeError, EOFError, MemoryError):
        raise FedmixError("an array has the wrong shape or size") from None
    for flat in flats.values():
        if flat.is_floating_point() and len(flat):
            peak = float(flat.abs().max())
            require(math.isfinite(peak), "it holds NaN or infinity")
            require(peak <= largest, "it holds numbers of absurd size")
    if header.get("rounded"):
        tensors = [one.double() if one.is_floating_point() else one for one in tensors]
    return codec.decode(str(header.get("value")), tensors, kind)


def with_fit(content: RecordDict, fit: str) -> RecordDict:
    """Names the fit that asks, since one Flower run may hold several."""
    content.config_records[HEADER]["fit"] = fit
    return content


def fit_of(content: RecordDict) -> str:
    return str(content.config_records[HEADER].get("fit"))


def check_protocol(header: ConfigRecord | None) -> ConfigRecord:
    if header is None or header.get("protocol") != PROTOCOL:
        raise FedmixError(f"it does not follow version {PROTOCOL} of fedmix's protocol")
    return header


def _cut(flats: dict[str, Tensor], layout: list[tuple[str, list[int]]]) -> list[Tensor]:
    pieces = {}
    for dtype, flat in flats.items():
        require(dtype in DTYPES and flat.dtype == getattr(torch, dtype) and flat.dim() == 1, dtype)
        pieces[dtype] = iter(
            flat.split([math.prod(shape) for name, shape in layout if name == dtype])
        )
    return [next(pieces[dtype]).view(shape) for dtype, shape in layout]


def size(content: RecordDict) -> int:
    """Bytes of arrays and text."""
    arrays = (array.data for record in content.array_records.values() for array in record.values())
    entries = (value for record in content.config_records.values() for value in record.values())
    return sum(map(len, arrays)) + sum(map(_length, entries))


def _length(value: object) -> int:
    if isinstance(value, list):
        return sum(map(_length, value))
    return len(value if isinstance(value, bytes) else str(value))


def message(content: RecordDict, node: int, kind: str, group: str, ttl: float) -> Message:
    if identity() != NO_RUN:
        return Message(content, node, kind, ttl=ttl, group_id=group)
    metadata = Metadata(NO_RUN, uuid4().hex, SERVER, node, "", group, time(), ttl, kind)
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload]


def identity() -> int:
    """This process's Flower run. Outside one it takes `NO_RUN`, as every Message needs some."""
    try:
        return TaskIdentity.run_id
    except RuntimeError:
        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = NO_RUN, 0, SERVER
        return NO_RUN
