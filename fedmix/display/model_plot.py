"""A model as a picture: its slopes, how its clients differ, and the models that it beat."""

import math
import textwrap
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure

from fedmix.display.description import (
    MOST_CLASSES,
    Curve,
    Description,
    level_spread,
    variance_of_clients,
)
from fedmix.display.summary import CUT, units
from fedmix.schema import plain_text
from fedmix.schema.text import counted

MOST_SLOPES, MOST_SPREADS, MOST_CURVES, MOST_ATTRIBUTES = 20, 8, 24, 8
PER_ROW, LEGEND_COLUMNS = 4, 6
REACH = 1.96  # standard errors to each side, for a 95% interval
TITLE_WIDTH, CAPTION_WIDTH = 32, 140  # characters in a line
LINE, POINT = 0.26, 0.07  # inches for a row of a panel, and for each series in it
FAR_BEHIND = 25.0  # percent: models with more error are named at the panel's edge
NOISE = "a row's noise"
AS_TEXT: Any = {"text.parse_math": False}  # a $ in a column's name is a dollar


class Series(NamedTuple):
    """A point in each row of a panel."""

    name: str
    values: np.ndarray
    errors: np.ndarray | None = None
    spreads: np.ndarray | None = None


def model_figure(model: Description) -> Figure:
    scales = np.ones(len(model.columns)) if model.scales is None else model.scales
    sizes = np.max([np.abs(one.lines[:, 1:]).max(0) for one in model.predictors], 0) * scales
    columns = np.sort(np.argsort(-sizes)[: _most_slopes(model)])
    panels, spreads = _slopes(model, columns, scales), _spreads(model, scales)
    curves = list(islice(model.curves(), MOST_CURVES)) if model.curves else []

    series = len(next(iter(panels.values())))
    sides = [2 + len(spreads), 2 + len(model.standings)][: 1 + bool(model.standings)]
    sides += [2 + len(model.shares)] * (len(model.shares) > 1)
    main = max(LINE * sum(sides), len(columns) * min(max(LINE, POINT * series), 3 * LINE)) + 1.5
    lower = 2.4 * math.ceil(len(curves) / PER_ROW) + 2.4 * (model.effects is not None)
    with matplotlib.rc_context(AS_TEXT):
        figure = Figure(figsize=(13, main + lower + 0.6), layout="constrained")
        figure.suptitle(textwrap.fill(_caption(model), CAPTION_WIDTH), fontsize=10)
        heights = [main, lower] if lower else [main]
        top, *below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        left, right = top.subfigures(1, 2, width_ratios=[1.25, 1])
        _draw_slopes(left, model, panels, [model.columns[at] for at in columns])
        axes = iter(right.subplots(len(sides), height_ratios=sides, squeeze=False)[:, 0])
        _draw_spreads(next(axes), spreads)
        if model.standings:
            _draw_comparison(next(axes), model)
        if len(model.shares) > 1:
            _draw_groups(next(axes), model)
        for part in below:
            _draw_shared(part, model, curves)
    return figure


def _most_slopes(model: Description) -> int:
    return MOST_SLOPES if len(model.predictors) <= PER_ROW else MOST_SLOPES // 2


def _slopes(model: Description, columns: np.ndarray, scales: np.ndarray) -> dict[str, list[Series]]:
    """By panel. Colours tell the groups apart, unless they must tell classes apart."""

    def series(name: str, predictor: int, group: int) -> Series:
        one = model.predictors[predictor]
        values, spreads = ((own[group, 1:] * scales)[columns] for own in (one.lines, one.spreads))
        errors = None if one.errors is None else (one.errors[group, 1:] * scales)[columns]
        return Series(name, values, errors, spreads)

    groups, classes = range(len(model.shares)), [*enumerate(model.predictors)]
    if len(classes) == 1:
        return {"slopes": [series(f"group {group + 1}", 0, group) for group in groups]}
    return {
        f"group {group + 1}" if len(groups) > 1 else "slopes": [
            series(str(one.label), at, group) for at, one in classes
        ]
        for group in groups[:PER_ROW]
    }


def _spreads(model: Description, scales: np.ndarray) -> dict[str, float]:
    """Standard deviations over all clients, each as it moves the predictor."""
    shares = model.shares
    variances = [
        variance_of_clients(shares, one.lines, one.spreads)[1:] for one in model.predictors
    ]
    slopes = np.sqrt(np.mean(variances, 0)) * scales
    slopes[list(model.constant)] = 0
    spreads = {"level": float(np.mean([level_spread(shares, one) for one in model.predictors]))}
    for at in np.argsort(-slopes)[: min(MOST_SPREADS, np.count_nonzero(slopes))]:
        spreads[f"slope of {model.columns[at]}"] = slopes[at]
    if model.drift:
        spreads[f"drift over {model.drift[1]:.3g} in time"] = model.drift[0]
    if "noise" in model.dispersion:
        spreads[NOISE] = float(np.average(model.noise**2, weights=shares) ** 0.5)
    return spreads


def _draw_slopes(
    part: SubFigure, model: Description, panels: dict[str, list[Series]], names: list[str]
) -> None:
    row = part.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, series) in zip(row, panels.items(), strict=True):
        _points(axes, title, names, series)
    step = "one unit" if model.scales is None else "one standard deviation"
    row[0].set_xlabel(f"effect of {step} of the column", loc="left" if len(row) > 1 else "center")
    if len(series) > 1:
        keys = row[0].get_legend_handles_labels()[0]
        labels = [_shortened(one.name, 1) for one in series]
        part.legend(keys, labels, loc="outside lower center", ncols=LEGEND_COLUMNS, fontsize=8)


def _points(axes: Axes, title: str, names: Sequence[str], series: list[Series]) -> None:
    colours = _colours(len(series))
    for number, (one, colour) in enumerate(zip(series, colours, strict=True)):
        rows = np.arange(len(names)) + 0.7 * (number - (len(series) - 1) / 2) / len(series)
        if one.spreads is not None and one.spreads.any():
            ends = one.values - one.spreads, one.values + one.spreads
            axes.hlines(rows, *ends, colour, alpha=0.25, linewidth=max(2, 9 / len(series) ** 0.5))
        if one.errors is not None:
            reach = REACH * one.errors
            axes.hlines(rows, one.values - reach, one.values + reach, colour, linewidth=1.2)
        axes.plot(one.values, rows, "o", color=colour, markersize=4, label="series")
    widest = max(float(np.abs(one.values).max(initial=0)) for one in series)
    low, high = axes.get_xlim()
    if widest and len(series) > 1:  # an interval that says nothing must not set the scale
        axes.set_xlim(max(low, -2 * widest), min(high, 2 * widest))
    axes.axvline(0, color="black", linewidth=0.6)
    _label(axes, title, names)


def _draw_spreads(axes: Axes, spreads: dict[str, float]) -> None:
    colours = ["silver" if name == NOISE else "tab:blue" for name in spreads]
    axes.barh(range(len(spreads)), list(spreads.values()), 0.6, color=colours)
    _label(axes, "how clients differ (standard deviations)", list(spreads))


def _draw_comparison(axes: Axes, model: Description) -> None:
    chosen = next((one["mse"] for one in model.standings if one["chosen"]), None)
    names = []
    for row, one in enumerate(model.standings):
        names.append(one["model"] + f" ({one['groups']})" * ((one["groups"] or 0) > 1))
        if not (chosen and one["mse"]):
            continue
        more, colour = 100 * (one["mse"] / chosen - 1), "tab:red" if one["chosen"] else "grey"
        if more > FAR_BEHIND:
            axes.plot(FAR_BEHIND, row, ">", color=colour)
            axes.text(FAR_BEHIND - 1, row, f"+{more:,.0f}%", ha="right", va="center", fontsize=8)
        else:
            axes.errorbar(
                more, row, xerr=100 * REACH * (one["se"] or 0) / chosen, fmt="o", c=colour
            )
    axes.axvline(0, color="tab:red", linewidth=0.6)
    axes.set_xlim(max(axes.get_xlim()[0], -FAR_BEHIND), min(axes.get_xlim()[1], FAR_BEHIND + 2))
    _label(axes, "% more error than the chosen model", names)


def _draw_groups(axes: Axes, model: Description) -> None:
    count, lone = len(model.shares), len(model.predictors) == 1
    bars = axes.barh(
        range(count), 100 * model.shares, 0.6, color=_colours(count) if lone else "grey"
    )
    if lone:
        axes.bar_label(bars, [f" level {v:.3g}" for v in model.predictors[0].levels], fontsize=8)
        axes.margins(x=0.25)
    _label(axes, "% of the clients", [f"group {number + 1}" for number in range(count)])


def _draw_shared(part: SubFigure, model: Description, curves: list[Curve]) -> None:
    rows = math.ceil(len(curves) / PER_ROW)
    grid, shared = part.add_gridspec(rows + (model.effects is not None), PER_ROW), None
    for place, curve in enumerate(curves):  # on one scale, so that one that does little looks flat
        _curve(shared := part.add_subplot(grid[divmod(place, PER_ROW)], sharey=shared), curve)
    if model.effects is not None:
        title = "what a unit of each attribute adds to a group's log odds, against group 1"
        series = [Series("", own[:MOST_ATTRIBUTES]) for own in model.effects]
        _points(part.add_subplot(grid[rows, :]), title, model.attributes[:MOST_ATTRIBUTES], series)


def _label(axes: Axes, title: str, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [_shortened(name, 1) for name in names], fontsize=9)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.set_title(title, fontsize=10)


def _caption(model: Description) -> str:
    clients = f"of {counted(model.clients, 'client')}" if model.clients else "of clients"
    remarks = {
        f"{plain_text(model.name)}: {counted(len(model.shares), 'group')} {clients}.": True,
        units(model).splitlines()[0]: not model.target.type.measured,
        "Lines are 95% intervals.": model.predictors[0].errors is not None or model.standings,
        "Pale bands are ± one standard deviation of the clients.": model.varying,
        "A curve is for the mean client, slope included, at the mean row.": model.curves,
        CUT: len(model.target.labels) > MOST_CLASSES,
        "Only the largest slopes are drawn.": len(model.columns) > _most_slopes(model),
        f"The {PER_ROW} largest groups are drawn.": len(model.predictors) > 1
        and len(model.shares) > PER_ROW,
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)


def _shortened(name: str, lines: int) -> str:
    """The middle goes, since long names often differ at their ends."""
    text, half = plain_text(name), lines * TITLE_WIDTH // 2 - 1
    text = text if len(text) <= 2 * half + 1 else f"{text[:half]}…{text[-half:]}"
    return textwrap.fill(text, TITLE_WIDTH)


def _curve(axes: Axes, curve: Curve) -> None:
    series = curve.predictors.shape[1]
    axes.set_prop_cycle(color=_colours(series) if series > 1 else ["black"])
    axes.plot(curve.values, curve.predictors)
    if curve.values.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_title(_shortened(f"curve along {curve.column}", 2), fontsize=10)


def _colours(count: int) -> list[Any]:
    palette = matplotlib.colormaps["tab10"]
    if count > palette.N:
        palette = matplotlib.colormaps["turbo"].resampled(count)
    return [palette(number) for number in range(count)]
