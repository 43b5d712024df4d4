"""Comparing users' text, and quoting it in messages."""

import unicodedata
from collections.abc import Iterable, Mapping

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))


def plain_text(text: object) -> str:
    """Text that is safe to print: control and escape characters are shown, not run."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text)
    )


def quoted(text: object) -> str:
    """A cell or a header, safe and short enough for a one-line message."""
    whole = str(text)
    return f"'{plain_text(whole if len(whole) <= 60 else whole[:57] + '...')}'"


def tidy(text: object) -> str:
    """Text without the differences that nobody can see: stray space and the form of accents."""
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(_INVISIBLE).split())


def folded(text: object) -> str:
    """The form in which names are compared: tidy, and blind to letter case and width."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str], most: int = 8) -> str:
    names = list(items)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def tally(what: str, counts: Mapping[str, int]) -> list[str]:
    """One note with a count for each column, or none if all the counts are zero."""
    columns = [f"{count:,} in {quoted(name)}" for name, count in counts.items() if count]
    return [f"{what}: {listed(columns)}"] if columns else []
