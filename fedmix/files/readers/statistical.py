"""Stata, SPSS and SAS files, and the labels that they give to numeric codes."""

import io
import re
from typing import NamedTuple

import pandas as pd

from fedmix.errors import require
from fedmix.files.readers.libraries import optional, reading
from fedmix.files.readers.packed import Limit
from fedmix.schema.spelling import Fact, Facts
from fedmix.schema.text import tidy


class Format(NamedTuple):
    program: str
    reader: str  # a function of pyreadstat
    start: bytes  # a pattern for the file's first bytes
    suffixes: tuple[str, ...]
    record: int = 1  # bytes that a whole file has a multiple of; it may not count its rows


_FORMATS = (
    Format("Stata", "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", (".dta",)),
    Format("SPSS", "read_sav", rb"\$FL[23]@", (".sav", ".zsav")),
    Format("SAS", "read_sas7bdat", rb"\0{12}\xc2\xea\x81\x60", (".sas7bdat",)),
    Format("SAS", "read_xport", rb"HEADER RECORD\*{7}LIB", (".xpt",), record=80),
)


def format_of(data: bytes, suffix: str) -> Format | None:
    named = (kind for kind in _FORMATS if suffix in kind.suffixes)
    return next((kind for kind in _FORMATS if re.match(kind.start, data)), next(named, None))


def read_statistical(data: bytes, kind: Format, encoding: str | None, limit: Limit) -> pd.DataFrame:
    """The file's own missing values are missing, and its dates are dates."""
    read = getattr(optional("pyreadstat", "stats", kind.program), kind.reader)
    require(len(data) % kind.record == 0, "the file is damaged or cut short; save it again")
    with reading(f"a {kind.program} file (an old one may need --encoding)"):
        _, about = read(io.BytesIO(data), metadataonly=True, encoding=encoding)
        limit.check_cells((about.number_rows or 0) * about.number_columns)
        frame, about = read(io.BytesIO(data), encoding=encoding, dates_as_pandas_datetime=True)
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    frame.attrs["notes"] = ()
    facts = {
        name: Fact(labels={code: label for code, label in labels.items() if tidy(label)})
        for name, labels in about.variable_value_labels.items()
    }
    Facts(facts).attach(frame)
    return frame
