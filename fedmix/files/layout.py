"""The rows under a header as a table, without the rows among them that are not data."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fedmix.errors import FedmixError
from fedmix.files.header import HEAD_ROWS, Header, is_blank
from fedmix.files.totals import total_rows
from fedmix.schema.cells import MISSING_VALUES, as_text, blanks, may_hold
from fedmix.schema.numbers import is_number
from fedmix.schema.text import counted, folded, listed

_FOOTNOTE = re.compile(r"\W*(sources?|notes?|quelle|fuente|fonte)\s*:|[*#†©]|\(\d+ rows?\b", re.I)


def framed(body: pd.DataFrame, header: Header) -> pd.DataFrame:
    """Name the columns, and put notes on what was not data in `attrs`.

    `body` is labelled by the rows' numbers in the file, and by the columns' positions in it.
    """
    names = [*header.names, *[""] * body.shape[1]][: body.shape[1]]
    used = [bool(name) or not blanks(body.iloc[:, i]).all() for i, name in enumerate(names)]
    labels = [name or f"Unnamed: {at}" for name, at in zip(names, body.columns, strict=True)]
    body = body.set_axis(labels, axis="columns").rename_axis("row")
    body = _without_empty_rows(body if all(used) else body.loc[:, used])

    notes = []
    if len(body) and (gaps := body.index[-1] - header.end - len(body)):
        notes.append(f"{counted(gaps, 'empty row')} skipped")
    if header.titles:
        notes.append(f"{counted(header.titles, 'row')} above the header skipped")
    if header.end - header.start > 1:
        notes.append(f"the columns are named from rows {header.start + 1} and {header.end}")
    if not body.empty:
        totals = total_rows(body)
        for what, rows in (
            ("the header again", _repeated_headers(body, names)),
            ("units", body.index[: int(len(body) > 1 and _starts_with_units(body))]),
            ("totals", totals),
            ("a footnote", _footnotes(body, totals)),
        ):
            if len(rows := rows.intersection(body.index)):
                notes.append(_skipped(rows, what))
                body = body.drop(index=rows)
    body.attrs["notes"] = tuple(notes)
    return body


def _skipped(rows: pd.Index, what: str) -> str:
    if len(rows) == 1:
        return f"row {rows[0]} skipped: it holds {what}"
    return f"rows {listed(map(str, rows), most=4)} skipped: each holds {what}"


def _without_empty_rows(body: pd.DataFrame) -> pd.DataFrame:
    empty = body
    for position in range(body.shape[1]):
        if not (blank := blanks(empty.iloc[:, position])).any():
            return body
        empty = empty[blank]
    return body.drop(index=empty.index)


def _repeated_headers(body: pd.DataFrame, header: Iterable[str]) -> pd.Index:
    """The rows that joining several files has left, with nothing but the columns' names."""
    names = {name for name in header if name and not is_number(name)}
    positions = [i for i, name in enumerate(body.columns) if name in names]
    if len(positions) < 2:
        return body.index[:0]
    words, rows = {name.strip().lower() for name in names}, body
    if not may_hold(as_text(body.iloc[:, positions[0]]), "|".join(map(re.escape, words))):
        return body.index[:0]
    for position in positions:
        cells = as_text(rows.iloc[:, position]).str.strip(' \t\ufeff"').str.lower()
        if not len(rows := rows[cells.isin(words)]):
            break
    for number, row in rows.iloc[:, positions].iterrows():
        if any(folded(cell).strip('"') != folded(name) for name, cell in row.items()):
            raise FedmixError(
                f"row {number} repeats the header with the columns in another order; "
                "give all the joined files one order"
            )
    return rows.index


def _starts_with_units(body: pd.DataFrame) -> bool:
    """Whether the first row has only dashes, or only words over number columns."""
    cells = {i: folded(cell) for i, cell in enumerate(body.iloc[0]) if not is_blank(cell)}
    words = {i: cell for i, cell in cells.items() if cell not in MISSING_VALUES}
    if len(cells) < 2 or any(map(is_number, words.values())):
        return False
    if not words:
        return set(cells.values()) == {"-"}
    return all(
        word[0] + word[-1] in ("()", "[]") or any(map(is_number, body.iloc[1:HEAD_ROWS, i]))
        for i, word in words.items()
    )


def _footnotes(body: pd.DataFrame, totals: pd.Index) -> pd.Index:
    """The last rows, if each is one remark, and they are set apart or start as footnotes do."""
    tail = body.iloc[-HEAD_ROWS:]
    remarks: dict[int, str] = {}
    for number, row in zip(tail.index[::-1], tail.to_numpy(dtype=object)[::-1], strict=True):
        cells = [cell for cell in row if not is_blank(cell)]
        if len(cells) != 1 or not isinstance(cells[0], str) or is_number(cells[0]):
            break
        remarks[number] = cells[0].strip()
    if len(remarks) < len(tail):
        for number, remark in reversed(remarks.items()):
            apart = number - 1 in totals or (number - 1 not in tail.index and " " in remark)
            if apart or (_FOOTNOTE.match(remark) and " " in remark):
                return tail.index[np.asarray(tail.index >= number)]
    return tail.index[:0]
