"""An evaluation as text for a terminal: the errors, and which model won."""

import math
from typing import Any

import pandas as pd

from fedmix.evaluation import GAINS
from fedmix.tables.text import counted

CLEAR = 2  # standard errors, beyond which a difference is not put down to chance
HEADINGS = {
    "fedmix": "fedmix",
    "pooled": "pooled",
    "intercept": "random intercept",
    "local": "local only",
}
RIVALS = {"pooled": "Pooled least squares", "intercept": "A random intercept"}


def evaluation_text(result: dict[str, Any]) -> str:
    rows = result["results"]
    table = pd.DataFrame(
        [[row["revealed"], *(_estimate(row[name]) for name in HEADINGS)] for row in rows],
        columns=["rows revealed", *HEADINGS.values()],
    )
    title = f"Mean squared error ± standard error, on {result['clients']:,} held-out clients:"
    defeats = [defeat for rival in RIVALS if (defeat := _defeat(rows, rival))]
    verdict = "\n".join([*defeats, *_gains(rows[-1])])
    return "\n\n".join([title, table.to_string(index=False, col_space=14), verdict])


def _defeat(rows: list[dict[str, Any]], rival: str) -> str | None:
    """Any defeat with the most rows revealed is told. With fewer, only a clear one is."""
    last, gain = rows[-1], GAINS[rival]
    if last[gain]["mse"] < 0:
        less = -last[gain]["mse"] / last["fedmix"]["mse"]
        amount = "under 0.1%" if less < 0.001 else f"{less:.1%}"
        doubt = "" if _is_clear(last[gain]) else ", which may be chance"
        return f"{RIVALS[rival]} beats fedmix: its error is {amount} lower{doubt}."
    lost = [str(row["revealed"]) for row in rows if row[gain]["mse"] < 0 and _is_clear(row[gain])]
    if lost:
        return f"{RIVALS[rival]} beats fedmix where the rows revealed are {' or '.join(lost)}."
    return None


def _gains(row: dict[str, Any]) -> list[str]:
    over_pooled, over_intercept = row[GAINS["pooled"]], row[GAINS["intercept"]]
    if over_pooled["mse"] > 0 and _is_clear(over_pooled):
        removed = over_pooled["mse"] / row["pooled"]["mse"]
        verdict = f"Personalising helps: fedmix removes {removed:.1%} of the pooled model's error."
    else:
        verdict = "Personalising with fedmix does not clearly help."
    return [
        verdict,
        f"With up to {counted(row['revealed'], 'row')} revealed, the gain is "
        f"{_estimate(over_pooled)} over the pooled model, "
        f"and {_estimate(over_intercept)} over a random intercept.",
    ]


def _is_clear(gain: dict[str, float]) -> bool:
    return abs(gain["mse"]) > CLEAR * gain["se"]


def _estimate(error: dict[str, float] | None) -> str:
    """Rounded to two digits of the standard error."""
    if error is None:
        return "-"
    digits = max(0, 1 - math.floor(math.log10(error["se"] or 1)))
    if digits > 6:
        return f"{error['mse']:.2e} ± {error['se']:.1e}"
    return f"{error['mse']:,.{digits}f} ± {error['se']:,.{digits}f}"
