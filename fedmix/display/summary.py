"""A model, as text for a terminal."""

import math
import shutil
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, Context

import numpy as np
import pandas as pd

from fedmix.core.mixture.validation import Standing
from fedmix.display.description import MOST_CLASSES, Coefficients, Description, level_spread
from fedmix.federation.settings import UNCOVERED
from fedmix.schema import plain_text
from fedmix.schema.text import counted, listed, quoted

SHOWN = 0.0005  # the least share that does not round to 0.0%
ERRORS = "± is a standard error, which takes the choice of model as given."
NO_ERRORS = "This model has no standard errors."
CURVED = "The curve is added to these lines, whose slopes are each column's average effect."
CUT = f"Only the first {MOST_CLASSES} classes are shown."

OLD_RULE = "± is the standard error of the difference from the chosen one."
RULE = (
    "Clients with very large errors weigh less.\n"
    "± is the standard error of the difference from the one that beats it, or the chosen one.\n"
    "Of the unbeaten, the fewest groups win. With one group, the log-likelihood decides among\n"
    "those whose error shows a gain, or the error itself for a wide head or with time."
)

Lines = list[tuple[str, list[str]]]  # each with its name, and a cell for each group


def headline(model: Description) -> str:
    strangers = 1 - float(model.shares.sum())
    text = f"{counted(len(model.shares), 'group')}, found in {len(model.trace)} exchanges."
    if model.varying:
        text += " Clients deviate around their group."
    elif model.deviates:
        text += " Clients deviate around their group in their intercept alone."
    else:
        text += " Clients follow their group exactly."
    if strangers >= SHOWN:
        text += f" No group fits {strangers:.1%} of the clients."
    if model.curves:
        text += " All share a curve."
    if model.clients is not None and model.rows is not None:
        sizes = f"{counted(model.clients, 'client')} with {counted(model.rows, 'row')}"
        text += f"\nIt was fitted to {sizes}."
    text += _levels(model)
    if model.drift and model.target.time is not None:
        (change, gap), name = model.drift, quoted(model.columns[model.target.time])
        text += f"\nA client's level drifts by about {change:.2g} in each {gap:.3g} of {name}."
    if model.shocks:
        text += "\nAll clients share a shock at each time, which the intercepts leave out."
    if model.privacy:
        text += f"\n{_privacy(model.privacy)}"
        text += f"\nBut {UNCOVERED}." * (UNCOVERED in model.target.notes)
    if labels := model.target.labels:
        text += f"\nThe target has {len(labels)} classes: {listed(map(quoted, labels))}."
    return text


def _levels(model: Description) -> str:
    spread = level_spread(model.shares, model.predictors[0])
    if len(model.predictors) > 1 or not spread:
        return ""
    text = f"\nAt the mean row, the clients' levels have a standard deviation of {spread:.3g}"
    if model.level_share is None:
        return f"{text}."
    return (
        f"{text},\nwhich is {model.level_share:.0%} of the variance that the columns leave there."
    )


def _privacy(privacy: dict[str, float]) -> str:
    spent = f"spent epsilon {_rounded_up(privacy['epsilon'])} and delta {privacy['delta']:g}"
    private = f"It is differentially private for each client, and {spent}."
    if (asked := privacy.get("epsilon_asked")) is None:
        return f"{private}\nWhat is proved is the epsilon asked, which its file does not hold."
    if privacy["epsilon"] > asked:
        return (
            f"In the whole Flower run, its node {spent}.\n"
            f"That is more than the epsilon asked for this fit, {_rounded_up(asked)}."
        )
    return f"{private}\nWhat is proved is the epsilon asked, {_rounded_up(asked)}."


def _rounded_up(epsilon: float) -> str:
    """To three digits. Rounding down would overstate the privacy."""
    return f"{Context(3, ROUND_CEILING).create_decimal(repr(epsilon)).normalize():f}"


def units(model: Description) -> str:
    target = model.target
    return target.type.legend(plain_text(model.name), [*map(quoted, target.labels)], target.sources)


def model_text(model: Description) -> str:
    names = [plain_text(name) for name in model.columns]
    lines = [("share", [f"{share:.1%}" for share in model.shares])]
    lines += _lines(list(model.dispersion), list(model.dispersion.values()))
    predictors, varying = model.predictors, model.varying

    def by_class(lines_of: Callable[[Coefficients], Lines]) -> Lines:
        return [
            (f"{plain_text(one.label)}: {name}" if one.label else name, cells)
            for one in predictors
            for name, cells in lines_of(one)
        ]

    lines += by_class(lambda one: _coefficients(["intercept", *names], one))
    remarks = [headline(model), units(model), NO_ERRORS if predictors[0].errors is None else ERRORS]
    remarks += [CURVED] * bool(model.curves) + [CUT] * (len(model.target.labels) > MOST_CLASSES)
    parts = ["\n".join(remarks), _by_group(lines)]
    if model.deviates:
        terms, places = ["level", *(names[at] for at in varying)], [0, *(1 + at for at in varying)]
        parts += ["Standard deviation of the clients around their group, in level and in slopes:"]
        parts += [_by_group(by_class(lambda one: _lines(terms, list(one.spreads.T[places]))))]
    if model.trust < 1:
        parts += [
            f"Personal models use {model.trust:.0%} of the clients' spread, which predicts best."
        ]
    parts += _attributes(model) + _comparison(model.standings, model.target.type.loss_title)
    return "\n\n".join(parts)


def _coefficients(names: list[str], one: Coefficients) -> Lines:
    lines = _lines(names, list(one.lines.T))
    if one.errors is None:
        return lines
    return [
        (name, list(map(_with_error, cells, own)))
        for (name, cells), own in zip(lines, one.errors.T.tolist(), strict=True)
    ]


def _with_error(cell: str, error: float) -> str:
    return f"{cell} ± {_two_digits(error):<7}"


def _two_digits(error: float | None) -> str:
    """140, and not 1.4e+02."""
    known = error is not None and math.isfinite(error)
    return f"{float(f'{error:.2g}'):g}" if known else "unknown"


def _attributes(model: Description) -> list[str]:
    names = [plain_text(name) for name in model.attributes]
    if model.effects is None:
        why = "there is one group" if len(model.shares) == 1 else "they say nothing of the groups"
        idle = f"The attributes are only ordinary features, as {why}: {listed(names)}."
        return [idle] if names else []
    title = "What a unit of each attribute adds to the log odds of a group, against group 1:"
    return [title, _by_group(_lines(names, list(model.effects.T)))]


def _comparison(standings: Sequence[Standing], loss: str) -> list[str]:
    """Nothing for a model that was not compared with others, such as the paper's."""
    if not standings:
        return []
    names = [f"{place} {one['model']}" for place, one in enumerate(standings, 1)]
    table = pd.DataFrame(map(_standing, standings), names, ["groups", "error", "likelihood", ""])
    if not any("likelihood" in one for one in standings):  # from a release that kept none
        table, rule = table.drop(columns="likelihood"), OLD_RULE
    else:
        rule = RULE
    return [f"Models compared, by their {loss} on held-out clients.\n{rule}", table.to_string()]


def _standing(one: Standing) -> list[object]:
    if one["mse"] is None:
        return ["", "", "", "failed numerically"]
    verdict = "chosen" if one["chosen"] else f"± {_two_digits(one['se'])}"
    if "beaten_by" in one:
        verdict = f"beaten by {one['beaten_by'] + 1}, ± {_two_digits(one['beaten_se'])}"
    likelihood = f"{one['likelihood']:.3g}" if "likelihood" in one else ""
    return [one["groups"], f"{one['mse']:.4g}", likelihood, verdict]


def _lines(names: list[str], values: list[np.ndarray]) -> Lines:
    return [
        (name, [f"{value:.4g}" for value in row.tolist()])
        for name, row in zip(names, values, strict=True)
    ]


def _by_group(lines: Lines) -> str:
    table = pd.DataFrame([cells for _, cells in lines], index=[name for name, _ in lines])
    table.columns = pd.Index([f"group {number + 1}" for number in range(table.shape[1])])
    text = table.to_string(line_width=shutil.get_terminal_size((100, 24)).columns)
    return "\n".join(line.rstrip() for line in text.splitlines())
