"""An evaluation as text for a terminal: the errors, and which model won."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from fedmix.core.families.target_types import TARGET_TYPES
from fedmix.schema.text import counted

CLEAR = 2  # standard errors, beyond which a difference is not put down to chance
GAINS = {  # the keys of a rival's error less ours
    "pooled": "gain",
    **{rival: f"gain_over_{rival}" for rival in ("intercept", "counts", "fine_tuned", "last")},
}
HEADINGS = {
    "fedmix": "fedmix",
    "curves": "with curves",
    "pooled": "pooled",
    "intercept": "random intercept",
    "local": "local only",
    "counts": "label counts",
    "fine_tuned": "fine-tuned",
    "last": "last value",
}
PERCENTAGES = {
    "accuracy": "Accuracy:",
    "calibration_error": "Calibration error, the mean gap between confidence and accuracy:",
}
NO_FORECASTS = (
    "These errors are not those of forecasts: rows were revealed at random, later ones too. "
    "With --time, only earlier ones are."
)
SHOCKS = {
    "unseen": "All clients share a shock at each time, so each fit saw only rows from before those "
    "scored. The standard errors leave out the luck of those few shocks.",
    "seen": "All clients share a shock at each time, which fedmix alone knew from other clients. "
    "Beyond the table's last time, its errors will be larger, and it may lose its lead.",
}


def evaluation_text(result: dict[str, Any]) -> str:
    rows, loss, horizons = result["results"], result["loss"], result["horizons"]
    unit, errors = revealed_unit(result), partial(_estimate, loss=loss)
    parts = [
        f"{loss_title(result)} ± standard error, on {result['clients']:,} held-out clients:",
        _table(rows, errors, f"{unit}s revealed"),
    ]
    for key, title in PERCENTAGES.items():
        if key in rows[0]["fedmix"]:
            parts += [title, _table(rows, partial(_percentage, key), f"{unit}s revealed")]
    if horizons:
        title = f"By horizon, with up to {counted(rows[-1]['revealed'], unit)} revealed:"
        parts += [title, _table(horizons, errors, "times ahead")]
    if hurt := [f"{row['hurt']:.0%} with {row['revealed']}" for row in rows if row["revealed"]]:
        parts.append(f"Clients who do worse than with no rows revealed: {', '.join(hurt)}.")
    rivals = {
        "pooled": TARGET_TYPES[result["family"]].pooled_title,
        "intercept": "A random intercept",
        "counts": "Counting labels",
        "fine_tuned": "Fine-tuning",
        "last": "The last value",
    }
    defeats = (
        _defeat(rows, GAINS[rival], name, loss, unit)
        for rival, name in rivals.items()
        if rows[-1][rival]
    )
    lines = [*defeats, *_gains(rows[-1], loss, unit), _advice(rows[-1], loss)]
    lines += [NO_FORECASTS] * result["ignores_time"] + [SHOCKS.get(result["shocks"])]
    return "\n\n".join([*parts, "\n".join(filter(None, lines))])


def revealed_unit(result: dict[str, Any]) -> str:
    return "time" if result["horizons"] else "row"


def loss_title(result: dict[str, Any]) -> str:
    return TARGET_TYPES[result["family"]].loss_title.capitalize()


def _advice(row: dict[str, Any], loss: str) -> str | None:
    gain = row["gain_from_curves"]
    if gain is None or gain[loss] < 0 or not _is_clear(gain, loss):
        return None
    less = gain[loss] / row["fedmix"][loss]
    return f"Shared curves would help: with --curves, the error is {less:.1%} lower."


def _table(rows: list[dict[str, Any]], cell: Callable[[dict[str, float]], str], key: str) -> str:
    table = pd.DataFrame({key: [row.get("horizon", row["revealed"]) for row in rows]})
    for name in (name for name in HEADINGS if rows[-1][name]):
        table[HEADINGS[name]] = [cell(row[name]) if row[name] else "-" for row in rows]
    if "horizon" in rows[0] and "cover" in rows[0]["fedmix"]:
        table["90% covers"] = [_percentage("cover", row["fedmix"]) for row in rows]
    return table.to_string(index=False, col_space=14)


def _percentage(key: str, figures: dict[str, float]) -> str:
    return f"{figures[key]:.1%}"


def _defeat(rows: list[dict[str, Any]], gain: str, rival: str, loss: str, unit: str) -> str | None:
    """Any defeat with the most rows revealed is told. With fewer, only a clear one is."""
    last = rows[-1]
    if last[gain][loss] < 0:
        less = -last[gain][loss] / last["fedmix"][loss]
        amount = "under 0.1%" if less < 0.001 else f"{less:.1%}"
        doubt = "" if _is_clear(last[gain], loss) else ", which may be chance"
        return f"{rival} beats fedmix: its error is {amount} lower{doubt}."
    lost = [
        str(row["revealed"]) for row in rows if row[gain][loss] < 0 and _is_clear(row[gain], loss)
    ]
    if lost:
        return f"{rival} beats fedmix where the {unit}s revealed are {' or '.join(lost)}."
    return None


def _gains(row: dict[str, Any], loss: str, unit: str) -> list[str]:
    over_pooled, over_intercept = row[GAINS["pooled"]], row[GAINS["intercept"]]
    if over_pooled[loss] > 0 and _is_clear(over_pooled, loss):
        removed = over_pooled[loss] / row["pooled"][loss]
        verdict = f"Personalising helps: fedmix removes {removed:.1%} of the pooled model's error."
    else:
        verdict = "Personalising with fedmix does not clearly help."
    return [
        verdict,
        f"With up to {counted(row['revealed'], unit)} revealed, the gain is "
        f"{_estimate(over_pooled, loss)} over the pooled model, "
        f"and {_estimate(over_intercept, loss)} over a random intercept.",
    ]


def _is_clear(gain: dict[str, float], loss: str) -> bool:
    return abs(gain[loss]) > CLEAR * gain["se"]


def _estimate(error: dict[str, float], loss: str) -> str:
    """Rounded to two digits of the standard error."""
    digits = max(0, 1 - math.floor(math.log10(error["se"] or 1)))
    if digits > 6:
        return f"{error[loss]:.2e} ± {error['se']:.1e}"
    return f"{error[loss]:,.{digits}f} ± {error['se']:,.{digits}f}"
