"""Where the table is on a page: its header, and the rows around it that are not data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fedmix.errors import FedmixError
from fedmix.tables.cells import MISSING_VALUES, as_text
from fedmix.tables.numbers import parse_numbers, read_number
from fedmix.tables.text import counted, folded

HEAD_ROWS = 60  # the header is among these

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt)\W*")

Row = Sequence[Any]


def is_blank(cell: object) -> bool:
    return cell is None or not str(cell).strip()


def names_found(row: Row, expect: Sequence[str]) -> int:
    """How many of the expected names the row holds."""
    wanted = set(map(folded, expect))
    return len(wanted.intersection(folded(cell) for cell in row if not is_blank(cell)))


def find_header(head: Sequence[Row], expect: Sequence[str]) -> int:
    """The position of the row with most expected names, or else of the first full row."""
    filled = {i: sum(not is_blank(cell) for cell in row) for i, row in enumerate(head)}
    filled = {i: count for i, count in filled.items() if count}
    if not filled:
        raise FedmixError("the table is empty; give a file with a header and rows")
    width = sorted(filled.values())[len(filled) * 3 // 4]
    # A header may lack one name: that of the saved row numbers.
    full = [i for i, count in filled.items() if count >= width - 1 and count > width / 2]
    found = {i: names_found(head[i], expect) for i in filled if expect}
    if any(found.values()):
        return max(found, key=lambda i: (found[i], i in full))
    first, second = (full * 2)[:2]
    is_title = (
        filled[second] > filled[first]
        and not is_blank(head[first][0])
        and not any(map(_is_number, head[second]))
    )
    return second if is_title else first


def framed(body: pd.DataFrame, head: Sequence[Row], header: int) -> pd.DataFrame:
    """The rows under the header as a table, with notes on what was not data in `attrs`."""
    names = [*head[header], *[None] * body.shape[1]][: body.shape[1]]
    body = body.set_axis(
        [f"Unnamed: {i}" if is_blank(name) else str(name) for i, name in enumerate(names)],
        axis="columns",
    ).rename_axis("row")
    used = [not is_blank(n) or not _blanks(body.iloc[:, i]).all() for i, n in enumerate(names)]
    rows = body.index
    body = _without_empty_rows(body if all(used) else body.loc[:, used])

    notes = []
    if len(body) and (gaps := len(rows[rows <= body.index[-1]]) - len(body)):
        notes.append(f"{counted(gaps, 'empty row')} skipped")
    if above := sum(not all(map(is_blank, row)) for row in head[:header]):
        notes.append(f"{counted(above, 'row')} above the header skipped")
    if len(body) > 1 and _starts_with_units(body):
        notes.append(f"row {body.index[0]} skipped: it holds units")
        body = body.iloc[1:]
    if len(body) > 2 and _ends_with_totals(body):
        notes.append(f"row {body.index[-1]} skipped: it holds totals")
        body = body.iloc[:-1]
    body.attrs["notes"] = tuple(notes)
    return body


def _is_number(cell: object) -> bool:
    return bool(read_number(str(cell)).values)


def _blanks(column: pd.Series) -> np.ndarray:
    return (as_text(column).str.strip() == "").to_numpy()


def _without_empty_rows(body: pd.DataFrame) -> pd.DataFrame:
    empty = np.ones(len(body), dtype=bool)
    for position in range(body.shape[1]):
        empty &= _blanks(body.iloc[:, position])
        if not empty.any():
            return body
    return body[~empty]


def _starts_with_units(body: pd.DataFrame) -> bool:
    """Whether the first row has only dashes, or only words over number columns."""
    cells = {i: folded(cell) for i, cell in enumerate(body.iloc[0]) if not is_blank(cell)}
    words = {i: cell for i, cell in cells.items() if cell not in MISSING_VALUES}
    if len(cells) < 2 or any(map(_is_number, words.values())):
        return False
    if not words:
        return set(cells.values()) == {"-"}
    return all(
        word[0] + word[-1] in ("()", "[]") or any(map(_is_number, body.iloc[1:HEAD_ROWS, i]))
        for i, word in words.items()
    )


def _ends_with_totals(body: pd.DataFrame) -> bool:
    """Whether the last row is labelled as a total, and does hold the sum of some column."""
    if not any(_TOTAL.fullmatch(folded(cell)) for cell in body.iloc[-1]):
        return False
    for _, column in body.items():
        for decimal in ".,":
            values = parse_numbers(column, decimal).values
            terms = np.nan_to_num(values[:-1], posinf=0, neginf=0)
            if np.count_nonzero(terms) > 1 and np.isclose(terms.sum(), values[-1], rtol=1e-3):
                return True
    return False
