"""Which rows of a page name its columns, and what the names are."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from fedmix.errors import FedmixError
from fedmix.schema.cells import MISSING_LABELS
from fedmix.schema.numbers import is_number, read_number
from fedmix.schema.text import folded, tidy

HEAD_ROWS = 60  # the header is among these

Row = Sequence[Any]


class Header(NamedTuple):
    names: list[str]  # "" for a column without one
    start: int  # the position of its first row
    end: int  # that of the first row under it
    titles: int  # how many filled rows stand above it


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
    if filled[first] < width:  # there may be several titles
        second = next(i for i in full if filled[i] >= width)
    is_title = (
        filled[second] > filled[first]
        and not is_blank(head[first][0])
        and not any(map(is_number, head[second]))
        and MISSING_LABELS.isdisjoint(filter(None, _texts(head[second])))
        and not _recurs(head[second], head[second + 1 :])
    )
    return second if is_title else first


def read_header(head: Sequence[Row], position: int, expect: Sequence[str]) -> Header:
    """The header at this position, joined with the row below or above if it takes two."""
    own, start, end = _texts(head[position]), position, position + 1
    below = _texts(head[end]) if end < len(head) else []
    above = _texts(head[start - 1]) if start else []
    if _names_the_rest(own, below, head[end + 1 :]):
        own, end = _joined(own, below, expect), end + 1
    elif _needs_the_row_above(own, above, head[end:], expect):
        own, start = _joined(above, own, expect), start - 1
    titles = sum(not all(map(is_blank, row)) for row in head[:start])
    return Header(own, start, end, titles)


def _texts(row: Row) -> list[str]:
    return ["" if is_blank(cell) else str(cell) for cell in row]


def _cells(rows: Sequence[Row], column: int) -> list[Any]:
    return [row[column] for row in rows if column < len(row) and not is_blank(row[column])]


def _recurs(row: Row, rows: Sequence[Row]) -> bool:
    """Whether a row shares a cell with a later one that is no copy of it, as rows of data do."""
    pairs = (zip(row, other, strict=False) for other in rows if _texts(other) != _texts(row))
    return any(own == cell and read_number(str(own)).text for pair in pairs for own, cell in pair)


def _names_the_rest(upper: list[str], lower: list[str], rows: Sequence[Row]) -> bool:
    """Whether the lower row has words only, one of them over numbers that have no name yet."""
    if any(map(is_number, lower)) or _recurs(lower, rows):
        return False
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    return any(
        read_number(name).text
        and top in ("", pairs[i - 1][0])
        and any(map(is_number, _cells(rows, i)))
        for i, (top, name) in enumerate(pairs)
        if i
    )


def _needs_the_row_above(
    lower: list[str], upper: list[str], rows: Sequence[Row], expect: Sequence[str]
) -> bool:
    """Whether the upper row is more than a title: it names a column, or tells two apart."""
    if sum(map(bool, upper)) < 2:
        return False
    for i, (top, name) in enumerate(zip_longest(upper, lower, fillvalue="")):
        cells = _cells(rows, i) if top and not name else []
        if cells and (names_found([top], expect) or not _are_row_numbers(cells)):
            return True
    return _twins(_joined(upper, lower, ())) < _twins(lower)


def _are_row_numbers(cells: list[Any]) -> bool:
    numbers = [str(cell) for cell in cells]
    return all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)


def _twins(names: list[str]) -> int:
    filled = [folded(name) for name in names if name]
    return len(filled) - len(set(filled))


def _joined(upper: list[str], lower: list[str], expect: Sequence[str]) -> list[str]:
    """A heading over several columns is put before their own names only where those repeat."""
    pairs = list(zip_longest(map(tidy, upper), map(tidy, lower), fillvalue=""))
    headings, heading = [], ""
    for top, name in pairs:
        heading = top or (heading if name else "")
        headings.append(heading)
    spans, uses = Counter(headings), Counter(folded(name) for _, name in pairs)
    wanted = set(map(folded, expect))

    def name_of(heading: str, name: str) -> str:
        if not name or name == heading:
            return heading
        both, is_unique = f"{heading} {name}".strip(), uses[folded(name)] == 1
        choices = [both, *[name] * is_unique, *[heading] * (spans[heading] == 1)]
        usual = name if is_unique and spans[heading] > 1 else both
        return next((choice for choice in choices if folded(choice) in wanted), usual)

    return [name_of(heading, name) for heading, (_, name) in zip(headings, pairs, strict=True)]
