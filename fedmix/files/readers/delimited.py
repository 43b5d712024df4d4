"""CSV and TSV: the separator, the quotes and the number of fields."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fedmix.errors import FedmixError, require
from fedmix.files.header import HEAD_ROWS, find_header, is_blank, names_found, read_header
from fedmix.files.layout import framed
from fedmix.schema.limits import MAX_FIELDS
from fedmix.schema.text import counted

_SEPARATORS = ",;\t|"
_MARKUP = re.compile(rb'\s*(<(\?xml|!doctype|html|table)\b|(\[\s*)?\{\s*")', re.IGNORECASE)
_LINE = re.compile(rb"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_SAMPLED_BYTES = 500_000
_CELLS_PER_BLOCK = 50_000
_BYTES_PER_BLOCK = 1 << 22


def read_delimited(text: bytes, expect: Sequence[str]) -> pd.DataFrame:
    """Every cell of UTF-8 text as the text that it is, indexed by its row in the file."""
    require(not _MARKUP.match(text), "the file is HTML, XML or JSON; save it as CSV or xlsx")
    if declared := re.match(rb'"?sep=([\t -!#-~])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1].decode(), text[declared.end() :]
    else:
        separator = _separator(text[:_SAMPLED_BYTES], expect)
    text = text if re.search(rb"[^\s,;|]", text) else b""
    rows = _rows(text, separator)
    top = list(islice(rows, HEAD_ROWS))
    head = [row for row, _ in top]
    require(
        all(len(row) <= MAX_FIELDS for row in head),
        f"the table has over {MAX_FIELDS:,} columns, which is the limit; save fewer",
    )
    position = find_header(head, expect)
    if _lacks_index_name(head[position], head[position + 1 :], separator):
        head[position] = ["", *head[position]]
    header = read_header(head, position, expect)
    widths = _widths(header.names, head[header.end :])

    _, start = top[header.end - 1]
    lone: list[int] = []
    body = _regular_body(text, start, separator, widths[-1])
    if body is None:
        body = _body(
            (row for row, _ in chain(top[header.end :], rows)), widths, header.end + 1, lone
        )
    body.index += header.end + 1
    frame = framed(body, header)
    if len(kept := frame.index.intersection(lone)):  # they were not footnotes after all
        raise _uneven(kept.min(), 1, widths)
    frame.attrs["separator"] = separator
    return frame


def _separator(sample: bytes, expect: Sequence[str]) -> str:
    """Spaces stand within cells too, so they separate only where nothing else does."""
    fitness = {mark: _fitness(sample, mark, expect) for mark in _SEPARATORS}
    best = max(fitness, key=fitness.__getitem__)
    found, _, even, width = fitness[best]
    if width > 1 and (found or not expect):
        return best
    by_space = _fitness(sample, " ", expect)
    is_better = by_space[0] > found if expect else by_space[3] > 1 and by_space[2] >= even - 1
    return " " if is_better else best


def _rows(text: bytes, separator: str, strict: bool = True) -> Iterator[tuple[list[str], int]]:
    """Each row's fields, and where in the text it ends."""
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for match in _LINE.finditer(text):
            end = match.end()
            line = match[0].decode(errors="replace")  # a sample may end within a letter
            # Between spaces, R writes a cell's own quote as \".
            yield line.replace('\\"', '""') if separator == " " else line

    reader = csv.reader(
        lines(),
        delimiter=separator,
        skipinitialspace=separator == " " or _has_space_before_quotes(text, separator),
        strict=strict,  # or an unclosed quote would swallow the rows after it
    )
    line = 0
    try:
        for row in reader:
            line = reader.line_num
            yield row, end
    except csv.Error:
        raise FedmixError(
            f"the row that starts on line {line + 1} has an unclosed or misplaced quote, or a cell "
            f"of over {csv.field_size_limit():,} characters; correct that row"
        ) from None


def _has_space_before_quotes(text: bytes, separator: str) -> bool:
    return b'"' in text and f'{separator} "'.encode() in text


def _fitness(sample: bytes, separator: str, expect: Sequence[str]) -> tuple[int, bool, int, int]:
    """The right separator shows the expected names, and gives rows as wide as the header."""
    with suppress(FedmixError):
        head = [row for row, _ in islice(_rows(sample, separator, strict=False), HEAD_ROWS)]
        header = head[find_header(head, expect)]
        found, width = names_found(header, expect), len(header)
        return found, found > 0 or width > 1, sum(len(row) == width for row in head), width
    return 0, False, 0, 0


def _lacks_index_name(header: list[str], below: list[list[str]], separator: str) -> bool:
    """R's `write.table` names the rows, and gives those names no field in the header."""
    rows = [row for row in below if row]
    return (
        all(len(row) == len(header) + 1 for row in rows)
        and (separator in " \t" or all(row[0].isdigit() for row in rows))
        and len({row[0] for row in rows}) == len(rows)
        and any(not is_blank(row[-1]) for row in rows)
    )


def _widths(header: list[str], below: list[list[str]]) -> range:
    """How many fields a row may have: the header or the rows may end with spare separators."""
    named = max(i for i, name in enumerate(header) if not is_blank(name)) + 1
    padded = Counter(len(row) for row in below if all(map(is_blank, row[named:])))
    usual = max((width for width, count in padded.items() if 2 * count > len(below)), default=0)
    return range(named, max(len(header), usual) + 1)


def _regular_body(text: bytes, start: int, separator: str, width: int) -> pd.DataFrame | None:
    """The fast way, for rows that all have one width and are quoted by the book."""
    data, has_quotes = pa.py_buffer(text)[start:], text.find(b'"', start) >= 0
    if separator not in _SEPARATORS or (has_quotes and not _is_well_quoted(data, separator)):
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names,
                use_threads=len(data) > _BYTES_PER_BLOCK,
                block_size=_BYTES_PER_BLOCK,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return _frame(table.columns)


def _is_well_quoted(data: pa.Buffer, separator: str) -> bool:
    """Whether quotes only open and close cells. Arrow would read past an unclosed one."""
    characters = np.frombuffer(b"".join([b"\n", data, b"\n"]), np.uint8)
    quotes = np.flatnonzero(characters == ord('"'))
    is_edge = np.isin(np.arange(256), list(f'{separator}"\r\n'.encode()))
    before, after = characters[quotes[::2] - 1], characters[quotes[1::2] + 1]
    return len(quotes) % 2 == 0 and bool(is_edge[before].all() and is_edge[after].all())


def _body(rows: Iterator[list[str]], widths: range, first: int, lone: list[int]) -> pd.DataFrame:
    """The careful way. It adds to `lone` the rows with one field, which may be footnotes."""
    width, end = widths[-1], first
    blocks = [pa.array([], pa.large_string())]
    while block := list(islice(rows, max(1, _CELLS_PER_BLOCK // width))):
        cells: list[str] = []
        for number, row in enumerate(block, start=end):
            if len(row) != width and (all(map(is_blank, row)) or row == ["```"]):
                row = []
            elif len(row) == 1 < widths[0]:
                lone.append(number)
            elif len(row) not in widths:
                raise _uneven(number, len(row), widths)
            cells += row + [""] * (width - len(row))
        blocks.append(pa.array(cells, pa.large_string()))  # which keeps memory small
        end += len(block)
    every = pa.concat_arrays(blocks)
    starts = np.arange(0, len(every), width)
    return _frame([every.take(starts + i) for i in range(width)])


def _frame(columns: list[pa.Array]) -> pd.DataFrame:
    arrays = {i: pd.array(column, dtype="str") for i, column in enumerate(columns)}
    return pd.DataFrame(arrays, copy=False)


def _uneven(number: int, fields: int, widths: range) -> FedmixError:
    return FedmixError(
        f"row {number} has {counted(fields, 'field')}, but the header has {widths[0]}; "
        "complete or remove the row, and quote any cell that holds the separator"
    )
