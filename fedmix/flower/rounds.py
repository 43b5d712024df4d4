"""The messages of a masked sum as Flower's records. Each is named for its class."""

from functools import cache
from typing import Any, TypeVar

from flwr.app import ConfigRecord, RecordDict
from pydantic import TypeAdapter, ValidationError

from fedmix.errors import FedmixError
from fedmix.federation.secure_sum.forms import Form
from fedmix.flower import codec, records
from fedmix.recipes.catalogue import AnyForm

T = TypeVar("T")

HEADER = "fedmix-masked"


def pack(*messages: object, request: RecordDict | None = None, form: str = "") -> RecordDict:
    """A request that travels with these may be answered under masks alone, in this form."""
    header = ConfigRecord({"protocol": records.PROTOCOL})
    if form:  # Flower cannot count the bytes of an empty text
        header["form"] = form
    own = {type(one).__name__: ConfigRecord(vars(one)) for one in messages}
    return RecordDict({**(request or {}), HEADER: header, **own})


def is_masked(content: RecordDict) -> bool:
    return HEADER in content


def find(content: RecordDict, kind: type[T]) -> T | None:
    records.check_protocol(content.config_records.get(HEADER))
    record = content.config_records.get(kind.__name__)
    return None if record is None else parsed(record, kind)


def read(content: RecordDict, kind: type[T]) -> T:
    if (found := find(content, kind)) is None:
        raise FedmixError("it lacks its part of a masked sum")
    return found


def parsed(record: ConfigRecord, kind: type[T]) -> T:
    try:
        value: T = _adapter(kind).validate_python(dict(record))  # type: ignore[arg-type]
    except ValidationError:
        raise FedmixError("its fields are not the expected ones") from None
    return value


def form_text(form: Form) -> str:
    return codec.encode(form, AnyForm)[0]


def form_in(content: RecordDict) -> Form:
    kind: Any = AnyForm
    form: Form = codec.decode(str(content.config_records[HEADER].get("form")), [], kind)
    return form


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
