"""The keys of a node's config. A misspelt one would be ignored, and its protection with it."""

import re
from collections.abc import Collection

from fedmix.apps.config import KEYS
from fedmix.errors import require
from fedmix.flower.ledger import SAFEGUARDS

READING_KEYS = "encoding", "decimal", "sheet", "day-first"
NODE_KEYS = (
    *("data", "output", "partition-id", "num-partitions"),
    *SAFEGUARDS,
    *(name for name, key in KEYS.items() if key.use in ("column", "columns")),
    *READING_KEYS,
)
LONG, STEM = 8, 3  # a name of so many letters may hold two slips, if so many first ones are right


def refuse_misspelt(keys: Collection[str]) -> None:
    """Other keys are the user's own. So is one that only resembles a key that is set too."""
    for key in sorted(set(keys) - set(NODE_KEYS)):
        for known in NODE_KEYS:
            written, meant = _letters(key), _letters(known)
            slips = 1 + (len(meant) >= LONG and written[:STEM] == meant[:STEM])
            require(
                not _within(written, meant, 0 if known in keys else slips),
                f"the node's config has the unknown key `{key}`; write `{known}`, "
                "or give a key of your own a name less like it",
            )


def _letters(key: str) -> str:
    return re.sub(r"[\W_]", "", key).casefold()


def _within(first: str, second: str, slips: int) -> bool:
    """Whether so many letters added, dropped, changed or swapped make one of the other."""
    if not (first and second):
        return len(first + second) <= slips
    if first[0] == second[0]:
        return _within(first[1:], second[1:], slips)
    rests = [(first[1:], second), (first, second[1:]), (first[1:], second[1:])]
    rests += [(first[2:], second[2:])] * (first[:2] == second[:2][::-1])
    return slips > 0 and any(_within(*rest, slips - 1) for rest in rests)
