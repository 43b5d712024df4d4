"""How large a table may be. The same bounds guard what arrives from another machine."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

MAX_COLUMNS = 5_000  # features, before and after encoding
MAX_FIELDS = 100_000  # columns of a text file, used or not
MAX_CATEGORIES = 1_000  # in one column
MAX_LABELS = 100_000  # categories in all the columns of one node
MAX_MEASURE = 1e30  # an exposure or a weight, or its inverse
MAX_TEXT = 300  # characters in a column's name or a category
MAX_MAGNITUDE = 1e100  # squares and their sums stay finite
MAX_ROWS = 10**12
MAX_UNPACKED = 10**9  # bytes that any file may unpack to
MAX_EXPANSION = 50  # a large file may unpack to more: so many times its size

Count = Annotated[int, Field(ge=0, le=MAX_ROWS)]
Mean = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Spread = Annotated[float, Field(ge=0, le=2 * MAX_MAGNITUDE)]
Share = Annotated[float, Field(ge=0, le=1)]
Text = Annotated[str, Field(max_length=MAX_TEXT)]


class Checked(BaseModel):
    """An immutable value that is validated on arrival, and whose errors do not echo the input."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True
    )
