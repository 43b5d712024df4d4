"""The bytes of a text file as UTF-8."""

import codecs
import re
from contextlib import suppress

import charset_normalizer
import pyarrow as pa

from fedmix.errors import FedmixError
from fedmix.schema.text import quoted

# UTF-32 comes first, since its mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "cp949",
    "gb18030",
    "big5",
]
_SAMPLED_BYTES = 200_000


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text without its byte-order mark, and a note if its encoding had to be guessed."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if known := marked or encoding or _unmarked_utf16(data):
        return _decode_as(data, known), []
    if re.search(rb"[\x01-\x08]", data[:1000]) and b"\0" in data[:1000]:
        raise FedmixError("the file is not a table of a known format; save it as CSV or xlsx")
    if _is_utf8(data):
        return data, []
    guess = _code_page(data)
    note = f"the file is not UTF-8 and was read as {guess}; give --encoding if letters look wrong"
    if guess == "cp1252":  # which, unlike other code pages, hardly ever passes for UTF-8
        lines = data.splitlines(keepends=True)
        with suppress(UnicodeError):  # its line is named below
            return b"".join(map(_western_as_utf8, lines)), [note]
    return _decode_as(data, guess), [note]


def _western_as_utf8(line: bytes) -> bytes:
    """Line by line, since a row from another program must not garble those in UTF-8."""
    return line if line.isascii() or _is_utf8(line) else line.decode("cp1252").encode()


def _is_utf8(data: bytes) -> bool:
    """Arrow checks this without building the text."""
    ends = pa.array([0, len(data)], pa.int64()).buffers()[1]
    try:
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decode_as(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).removeprefix("\ufeff").encode()
    except LookupError:
        raise FedmixError(
            f"unknown encoding {quoted(encoding)}; give --encoding a name such as utf-8 or cp1252"
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FedmixError(
            f"line {line} is not valid {encoding} text; "
            "retype it, or give the file's encoding with --encoding"
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:1000:2].count(0), data[1:1000:2].count(0)
    if abs(even - odd) <= len(data[:1000]) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(data: bytes) -> str:
    """The encoding of a file that is not valid UTF-8."""
    cells = (cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
    sample = b"\n".join(dict.fromkeys(cells))[:_SAMPLED_BYTES].splitlines()
    invalid = [cell for cell in sample if "\ufffd" in cell.decode(errors="replace")]
    if 2 * len(invalid) <= len(sample):
        return "utf-8"  # with stray bytes, whose line is then reported
    if _is_western(b"\n".join(invalid).decode("cp1252", errors="replace")):
        return "cp1252"
    best = charset_normalizer.from_bytes(b"\n".join(sample), cp_isolation=_CODE_PAGES).best()
    if best is not None and best.coherence >= 0.5:
        return best.encoding
    raise FedmixError(
        "the file is not UTF-8, and its encoding is unclear; save it as UTF-8, or give --encoding"
        + ("" if best is None else f" (perhaps {best.encoding})")
    )


def _is_western(text: str) -> bool:
    """Western text has an accent here and there in a word. Other scripts come out as runs."""
    if re.search(r"\ufffd|[^\0-\x7f]{4}|[a-z][³¹¿¼¾][a-z]|[£¥][a-zà-ÿ]{2}", text):
        return False
    runs = re.findall(r"([a-zA-Z]?)([^\0-\x7f]+)(?=([a-zA-Z]?))", text)
    likely = sum(bool(left or right) or run in "€£°µ²½–—\xa0" for left, run, right in runs)
    return likely >= 0.7 * len(runs)
