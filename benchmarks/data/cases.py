"""What `comparison` runs on: real tables of every family, and awkward shapes."""

from collections.abc import Sequence
from functools import lru_cache

import pandas as pd

from benchmarks.data import shapes
from benchmarks.data.discrete_tables import CLASSES, COUNTS
from benchmarks.data.real_tables import TABLES, split

LOADERS = CLASSES | COUNTS | TABLES
FAMILIES = dict.fromkeys(CLASSES, "classes") | dict.fromkeys(COUNTS, "count")
SHAPES = shapes.SHAPES | {f"drawn-{seed}": shapes.draw(seed) for seed in shapes.USUAL_DRAWS}
CASES = [*LOADERS, *SHAPES]
SETS = {
    "families": list(FAMILIES),
    "seven": ["verbagg", "trains", "union", "catsup", "tuna", "doctor", "homers"],
    # Of the numeric tables, the trees get the first five and three with few clients.
    "trees": [*FAMILIES, *list(TABLES)[:5], "schools", "wages", "rice"],
    "numbers": list(TABLES),
    "shapes": list(SHAPES),
}


def parts_of(case: str, seed: int) -> Sequence[pd.DataFrame]:
    """Training rows, then the revealed and the scored rows of new clients."""
    if case in LOADERS:
        return split(_table(case), seed)
    return [
        pd.DataFrame(x).add_prefix("x").assign(y=y, client=clients.astype(str))
        for x, y, clients in SHAPES[case].data(seed)
    ]


@lru_cache(1)
def _table(name: str) -> pd.DataFrame:
    return LOADERS[name]()
