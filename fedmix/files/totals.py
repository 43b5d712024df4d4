"""Rows of totals and subtotals, wherever they stand. A client may be called Total, too."""

import re
from itertools import compress

import numpy as np
import pandas as pd

from fedmix.schema.cells import as_text, blanks, may_hold
from fedmix.schema.columns import Columns
from fedmix.schema.numbers import parse_numbers
from fedmix.schema.threads import each

_TOTAL = (
    r"(?:sub|sous|grand)?[- ]?tot(?:als?|ale|ales|aal|aux|alt)|sum|summa|suma|soma|razem"
    r"|(?:zwischen|gesamt)?summe|(?:gesamt|teil)?ergebnis|(?:ins)?gesamt|итого?|всего"
    r"|[合小総总][計计]|集計"
)
_WORD = rf"{_TOTAL}|average|mean|count|all"  # these are in many an ordinary label
_LABEL = r"^[ (*]*(?:{0})(?:$|[ :)*.])|[ (](?:{0})[ :)*.]*$"  # starts or ends with the word
_TOLERANCE = 1e-3  # a total may be the sum of values that were then rounded
_SMALL_COUNT = 100
_SAMPLED_ROWS = 200


def total_rows(body: pd.DataFrame) -> pd.Index:
    """The rows whose label says "total", if most rows with that label bear it out."""
    texts = [as_text(column) for _, column in body.items()]
    likely = each(lambda text: may_hold(text, _WORD, words=True), texts, len(body))
    labels = map(_labels, compress(texts, likely))
    marked = [found for found in labels if len(found)]
    if not marked or len(body) < 3:
        return body.index[:0]
    sparse = _sparse(body, np.unique(np.concatenate([found.index for found in marked])))
    numbers = _numbers(body)
    totals = np.zeros(len(body), dtype=bool)
    for found in marked:
        found["plain"] = found["echo"] | sparse[found.index]
        # A label of many ordinary rows is set aside, since those rows belong in the sums.
        found = found[_borne_out(found, numbers) | ~found["label"].duplicated(keep=False)]
        totals[found.index[_borne_out(found, numbers)]] = True
    return body.index[totals]


def _borne_out(found: pd.DataFrame, numbers: list[np.ndarray]) -> np.ndarray:
    clearly, mostly = _add_up(numbers, found.index.to_numpy())
    proven = found["plain"] | clearly | (found["says_total"] & mostly)
    return proven.groupby(found["label"]).transform("mean").to_numpy() > 0.5


def _labels(text: pd.Series) -> pd.DataFrame:
    """By position, the cells that say "total", and whether they echo the cell above them."""
    codes, distinct = pd.factorize(text)
    words = distinct.str.strip().str.lower()
    rows = np.flatnonzero(words.str.contains(_LABEL.format(_WORD))[codes])
    pairs, inverse = np.unique([codes[rows], codes[rows - 1]], axis=1, return_inverse=True)
    echoes = np.array([_echoes(words[label], words[above]) for label, above in pairs.T], bool)
    says_total = words.str.contains(_LABEL.format(_TOTAL))[codes[rows]]
    found = {"label": codes[rows], "echo": echoes[inverse.ravel()], "says_total": says_total}
    return pd.DataFrame(found, index=rows)


def _echoes(label: str, above: str) -> bool:
    """A spreadsheet writes `North Total` or `Total North` under the rows of `North`."""
    name = re.escape(above)
    return bool(above and re.fullmatch(rf"{name} (?:{_WORD})|(?:{_TOTAL}):? {name}", label))


def _sparse(body: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Which of these rows have at most half as many filled cells as is usual."""

    def filled(part: pd.DataFrame) -> np.ndarray:
        return np.sum([~blanks(column) for _, column in part.items()], axis=0)

    usual = np.median(filled(body.iloc[:: max(1, len(body) // _SAMPLED_ROWS)]))
    sparse = np.zeros(len(body), dtype=bool)
    sparse[rows] = 2 * filled(body.iloc[rows]) <= usual
    return sparse


def _numbers(body: pd.DataFrame) -> list[np.ndarray]:
    columns = Columns(body)
    mark = columns.shown_mark or columns.usual_mark or ","
    parsed = (parse_numbers(column, mark).values for _, column in body.items())
    return [np.nan_to_num(v, posinf=0, neginf=0) for v in parsed if not np.isnan(v).all()]


def _add_up(numbers: list[np.ndarray], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows clearly sum up others, and which mostly do: small counts add up by chance."""
    held, matched, clear = np.zeros((3, len(rows)), dtype=int)
    for values in numbers:
        cells = values[rows]
        matches = (cells != 0) & (_are_sums(values, rows) | _are_means(values, rows))
        held += cells != 0
        matched += matches
        clear += matches & ((cells % 1 != 0) | (np.abs(cells) >= _SMALL_COUNT))
    return clear > 0, (matched > 0) & (2 * matched >= held)


def _are_sums(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each row holds the sum of the rows above it, of those below it, or of all."""
    terms = values.copy()
    terms[rows] = 0
    edges = np.concatenate([[0], rows, [len(terms)]])  # of the runs before, between and after
    sums = np.diff(np.concatenate([[0], terms.cumsum()])[edges])
    counts = np.diff(np.concatenate([[0], (terms != 0).cumsum()])[edges])
    ways = (
        (sums[:-1], counts[:-1]),
        (sums[1:], counts[1:]),
        (sums.sum(), counts.sum()),
        (_of_subtotals(sums, counts), np.where(counts[:-1], 0, counts.sum())),
    )
    close = [np.isclose(total, values[rows], _TOLERANCE, atol=0) & (n > 1) for total, n in ways]
    return np.any(close, axis=0)


def _are_means(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Any row may lie near the mean, so this counts only for the table's last rows."""
    others = np.delete(values, rows)
    if len(others) < 2 or not np.ptp(others):
        return np.zeros(len(rows), dtype=bool)
    is_last = rows + np.arange(len(rows), 0, -1) == len(values)
    return is_last & (np.abs(values[rows] - others.mean()) < _TOLERANCE * others.std())


def _of_subtotals(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For a total right under a subtotal, the sum of the runs since the last such total."""
    reached = sums[:-1].cumsum()
    outer = counts[:-1] == 0
    reached[outer] = np.diff(reached[outer], prepend=0)
    return reached
