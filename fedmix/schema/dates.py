"""Dates as people write them: `2024-01-31`, `31/01/2024`, `Jan 31, 2024 5:30 PM`, `Jan-24`."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from fedmix.schema.cells import MISSING_VALUES, TRIED_CELLS, bad_cells
from fedmix.schema.spelling import Parsed, Spelling

_NAME = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|\d\d?[-/]\d\d?[-/](?:\d{4}|\d\d)|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d"
    rf"|\d\d?\.?[- /]?{_NAME}(?:\d{{4}}|\d\d)"
    r"|(?:\d\d?\.?[- /]?[a-z]{3,9}|[a-z]{3,9}\.?[- /]\d\d?)[-., /]+(?:\d{4}|\d\d)"
    r"|\d{4}[- /][a-z]{3,9}[- /]\d\d?"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
_MOMENT = rf"^({_DATE})(?:(?:t|:|,? | at )({_TIME}))?$"

_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?)\.?"
_MONTH = rf"({_NAME})\.?"
_YEAR = r"((?:19|20)\d\d)"
_QUARTERS = {"1": "01", "2": "04", "3": "07", "4": "10"}
# Other spellings, brought to one of those above. A month or a quarter becomes its first day.
_REWRITES = {
    rf"^{_WEEKDAY},? |,? \(?{_WEEKDAY}\)?$": "",
    r"(\d)(?:st|nd|rd|th)\b(?: of)?": r"\1",
    r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]": r"\1-\2-\3",
    rf"^{_MONTH} (\d\d?) (\d\d:\d\d:\d\d)(?: utc| gmt)? {_YEAR}$": r"\2 \1 \4 \3",
    rf"^{_YEAR}(?:[-/](\d\d?)|m(\d\d?)|[- /]?{_MONTH})$": r"\1-\2\3\4-01",
    rf"^(\d\d?)[-/]{_YEAR}$": r"\2-\1-01",
    rf"^{_MONTH}(?:[-, /]*{_YEAR}|(?:-| ?')(\d\d))$": r"1 \1 \2\3",
    **{
        rf"^(?:{_YEAR}[- ]?q{quarter}|q{quarter}[- /]?{_YEAR})$": rf"\1\2-{month}-01"
        for quarter, month in _QUARTERS.items()
    },
}
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"
_MAY_BE_DATE = r"\d[-/.年년 ]+\d|\d{4}[- ]?[mq]\d|q\d|jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec"

_CLEAR_FORMATS = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y")
_DAY_FIRST_FORMATS = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST_FORMATS = ("%m %d %Y", "%m %d %y")
_MOMENTS = "datetime64[us]"


def typed_dates(column: pd.Series) -> np.ndarray:
    """A datetime column in UTC. Times without a zone are taken as they stand."""
    return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy(dtype=_MOMENTS)


def days(moments: np.ndarray) -> np.ndarray:
    """Days since 1 January 1970, NaN where missing."""
    return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def parse_dates(text: pd.Series, day_first: bool | None, *, or_labels: bool = False) -> Parsed:
    """Read a column of text. Without `day_first`, the column itself must show the order.

    With `or_labels`, a column that names seasons, weeks or unlike periods holds no dates.
    """
    if plain := parse_iso(text):
        return plain
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct).str.replace("[\\s\xa0\u202f]+", " ", regex=True)
    cells = cells.str.strip().str.lower()
    present = ~cells.isin(MISSING_VALUES).to_numpy()
    none = Parsed(np.full(len(text), "NaT", dtype=_MOMENTS), present[codes])
    if not cells.str.contains(_MAY_BE_DATE).any() or (or_labels and _are_periods(cells[present])):
        return none
    for spelling, usual in _REWRITES.items():
        cells = cells.str.replace(spelling, usual, regex=True)
    if not cells.str.match(_MOMENT).any():
        return none

    parts = cells.str.extract(_MOMENT)
    date = parts[0].str.replace(r"([a-z]{3})[a-z]*", r" \1 ", regex=True)
    date = date.str.replace(r"[-/., ]+", " ", regex=True).str.strip()
    clear = _first_reading(date, _CLEAR_FORMATS)
    by_day = _first_reading(date, _DAY_FIRST_FORMATS)
    by_month = _first_reading(date, _MONTH_FIRST_FORMATS)
    ambiguous = (by_day.notna() & by_month.notna() & (by_day != by_month)).to_numpy()

    lead = by_day.count() - by_month.count()
    if lead and (day_first is None or not ambiguous.any()):
        day_first = bool(lead > 0)
    elif day_first is None and parts[0][by_day.notna()].str.contains(".", regex=False).any():
        day_first = True  # as wherever dates are written with dots
    chosen, other = (by_month, by_day) if day_first is False else (by_day, by_month)

    fix = "give --day-first or --month-first, or write dates as 2024-01-31"
    dates = clear.fillna(chosen)
    contrary = (dates.isna() & other.notna()).to_numpy()
    if contrary.any() and (dates.notna().to_numpy() | contrary)[present].all():
        order = "month" if day_first is False else "day"
        raise bad_cells(text, contrary[codes], f"is not a date with the {order} first", fix)
    values = (dates + _time_of_day(parts[1])).to_numpy(dtype=_MOMENTS)
    stray = present & np.isnat(values)
    if day_first is None and ambiguous.any() and not stray.any():
        raise bad_cells(text, ambiguous[codes], "could have the day or the month first", fix)
    return Parsed(values[codes], stray[codes], Spelling(day_first=day_first))


def parse_iso(text: pd.Series) -> Parsed | None:
    """The fast way, for a column of nothing but `2024-01-31 08:00` and empty cells."""
    first = text.iloc[:TRIED_CELLS].dropna()
    first = first[first != ""]
    for suffix, zone in (("", None), (r"(?:Z|[-+]\d\d:\d\d)", "UTC")):
        if len(first) and first.str.fullmatch(_ISO + suffix).all():
            cells = pa.array(text.mask(empty) if (empty := text == "").any() else text)
            with suppress(pa.ArrowInvalid):
                moments = cells.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False)
                return Parsed(moments, np.zeros(len(text), dtype=bool))
    return None


def _are_periods(cells: pd.Series) -> bool:
    """Whether these are years beside months or quarters, seasons (`2011-12`), or weeks."""
    if cells.str.fullmatch(_YEAR).any():
        return not cells.str.match(_MOMENT).any()
    if not cells.str.fullmatch(r"[0-9]{4}[-/][0-9]{1,2}").all():
        return False
    years, parts = cells.str[:4].astype(int), cells.str[5:].astype(int)
    return bool((parts > 12).any() or ((years + 1) % 100 == parts).all())


def _first_reading(date: pd.Series, formats: tuple[str, ...]) -> pd.Series:
    codes, distinct = pd.factorize(date.fillna(""))
    dates = np.full(len(distinct), "NaT", dtype=_MOMENTS)
    for form in formats:
        unread = np.isnat(dates)
        dates[unread] = pd.to_datetime(distinct[unread], format=form, errors="coerce").to_numpy()
    return pd.Series(dates[codes])


def _time_of_day(time: pd.Series) -> np.ndarray:
    text = "2000-01-01 " + time.fillna("00:00").str.replace("utc|gmt", "z", regex=True).str.upper()
    moments = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    return typed_dates(moments) - np.datetime64("2000-01-01")
