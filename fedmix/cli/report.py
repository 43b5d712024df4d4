"""A model, as text for a terminal."""

import shutil
from collections.abc import Sequence

import pandas as pd
from torch import Tensor

from fedmix.mixture.validation import Standing
from fedmix.model import Model, contents_of
from fedmix.tables import plain_text
from fedmix.tables.text import counted

SHOWN = 0.0005  # the least share that does not round to 0.0%


def headline(model: Model) -> str:
    strangers = 1 - float(model.shares.sum())
    text = f"{counted(len(model.shares), 'group')}, found in {len(model.trace)} exchanges."
    if model.spreads.any():
        text += " Clients deviate around their group."
    elif contents_of(model).fitted.deviates:
        text += " Clients deviate around their group in their intercept alone."
    else:
        text += " Clients follow their group exactly."
    return f"{text} No group fits {strangers:.1%} of the clients." if strangers >= SHOWN else text


def model_text(model: Model) -> str:
    contents = contents_of(model)
    target = "y" if contents.encoding is None else plain_text(contents.encoding.target)
    names = [plain_text(name) for name in model.columns]
    lines = [("share", [f"{share:.1%}" for share in model.shares])]
    lines += _lines(["noise", "intercept"], [model.noise, model.intercepts])
    lines += _lines(names, list(model.candidates.T))
    units = f"Noise is a standard deviation of {target}. Slopes are per unit of each column."
    parts = [f"{headline(model)}\n{units}", _by_group(lines)]
    if model.spreads.any():
        parts += ["Standard deviation of the clients' slopes around their group's:"]
        parts += [_by_group(_lines(names, list(model.spreads.T)))]
    return "\n\n".join([*parts, *_comparison(contents.standings)])


def _comparison(standings: Sequence[Standing]) -> list[str]:
    """Nothing for a model that was not compared with others, such as the paper's."""
    rows = []
    for one in standings:
        if one["mse"] is None:
            verdict = "failed numerically"
        else:
            verdict = "chosen" if one["chosen"] else f"± {one['se']:.2g}"
        mse = "" if one["mse"] is None else f"{one['mse']:.4g}"
        rows.append([one["groups"] or "", mse, verdict])
    table = pd.DataFrame(rows, [one["model"] for one in standings], ["groups", "error", ""])
    title = (
        "Models compared, by their mean squared error on held-out clients. ± is the standard\n"
        "error of the difference from the chosen one. A simpler model wins if it is about as good."
    )
    return [title, table.to_string()] if standings else []


def _lines(names: list[str], values: list[Tensor]) -> list[tuple[str, list[str]]]:
    return [
        (name, [f"{value:.4g}" for value in row.tolist()])
        for name, row in zip(names, values, strict=True)
    ]


def _by_group(lines: list[tuple[str, list[str]]]) -> str:
    table = pd.DataFrame([cells for _, cells in lines], index=[name for name, _ in lines])
    table.columns = pd.Index([f"group {number + 1}" for number in range(table.shape[1])])
    return table.to_string(line_width=shutil.get_terminal_size((100, 24)).columns)
