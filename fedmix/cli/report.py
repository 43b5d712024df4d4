"""A model, as text for a terminal."""

import shutil

import pandas as pd
from torch import Tensor

from fedmix.model import Model
from fedmix.tables import plain_text
from fedmix.tables.text import counted


def headline(model: Model) -> str:
    deviation = (
        "Clients deviate around their group."
        if model._deviates
        else "Clients follow their group exactly."
    )
    strangers = 1 - float(model.shares.sum())
    text = (
        f"{counted(len(model.shares), 'group')}, found in {len(model.trace)} exchanges. {deviation}"
    )
    return f"{text} No group fits {strangers:.1%} of the clients." if strangers >= 0.0005 else text


def model_text(model: Model) -> str:
    target = "y" if model._encoding is None else plain_text(model._encoding.target)
    names = [plain_text(name) for name in model.columns]
    lines = [("share", [f"{share:.1%}" for share in model.shares])]
    lines += _lines(["noise", "intercept"], [model.noise, model.intercepts])
    lines += _lines(names, list(model.candidates.T))
    units = f"Noise is a standard deviation of {target}. Slopes are per unit of each column."
    parts = [f"{headline(model)}\n{units}", _by_group(lines)]
    if model._deviates and names:
        parts += ["Standard deviation of the clients' slopes around their group's:"]
        parts += [_by_group(_lines(names, list(model.spreads.T)))]
    return "\n\n".join(parts)


def _lines(names: list[str], values: list[Tensor]) -> list[tuple[str, list[str]]]:
    return [
        (name, [f"{value:.4g}" for value in row.tolist()])
        for name, row in zip(names, values, strict=True)
    ]


def _by_group(lines: list[tuple[str, list[str]]]) -> str:
    table = pd.DataFrame([cells for _, cells in lines], index=[name for name, _ in lines])
    table.columns = pd.Index([f"group {number + 1}" for number in range(table.shape[1])])
    return table.to_string(line_width=shutil.get_terminal_size((100, 24)).columns)
