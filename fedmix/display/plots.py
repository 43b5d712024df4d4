"""Plots of a model's groups and the course of its fit, and of an evaluation."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from fedmix.display.description import MOST_CLASSES, Curve, Description
from fedmix.display.summary import CUT, units
from fedmix.display.verdict import HEADINGS, loss_title, revealed_unit
from fedmix.errors import require, warn
from fedmix.formats.storage import write_atomically
from fedmix.schema import plain_text

FORMATS = ("png", "svg", "pdf")
MOST_SLOPES, MOST_CURVES, MOST_ATTRIBUTES = 21, 24, 8
REACH = 1.96  # standard errors to each side, for a 95% interval
PER_ROW = LEGEND_COLUMNS = 4
TITLE_WIDTH, CAPTION_WIDTH = 32, 130  # characters in a line
AS_TEXT: Any = {"text.parse_math": False}  # a $ in a column's name is a dollar


class Panel(NamedTuple):
    title: str
    values: np.ndarray  # (series, L): a series for each class, or else one
    spreads: np.ndarray | None = None
    errors: np.ndarray | None = None


def format_of(path: str | Path) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    require(kind in FORMATS, f"cannot draw {path}: its name must end in .png, .svg or .pdf")
    return kind


def saved(figure: Figure, path: str | Path | None) -> Figure:
    if path is not None:
        image = io.BytesIO()
        with warnings.catch_warnings(record=True, action="always") as caught:
            figure.savefig(image, format=format_of(path))
        if any("Glyph" in str(warning.message) for warning in caught):
            warn("the plot's font lacks some letters of the names, which are drawn as boxes")
        write_atomically(path, image.getvalue())
    return figure


def evaluation_figure(result: dict[str, Any]) -> Figure:
    horizons = result["horizons"]
    covers = [row["fedmix"]["cover"] for row in horizons if "cover" in row["fedmix"]]
    count = 1 + bool(horizons) + bool(covers)
    figure = Figure(figsize=(3 + 4 * count, 4.5), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    _errors(panels[0], result, result["results"], "revealed", f"{revealed_unit(result)}s revealed")
    panels[0].legend()
    if horizons:
        _errors(panels[1], result, horizons, "horizon", "times ahead")
    if covers:
        ahead = [row["horizon"] for row in horizons]
        panels[2].plot(ahead, covers, marker="o")
        panels[2].axhline(0.9, color="grey", linestyle=":")
        panels[2].set(xticks=ahead, xlabel="times ahead", ylabel="cover of fedmix's 90% intervals")
        panels[2].set_ylim(min(0.5, *covers), 1)
    figure.suptitle(f"On {result['clients']:,} held-out clients. Bands are ± one standard error.")
    return figure


def _errors(
    axes: Axes, result: dict[str, Any], rows: list[dict[str, Any]], key: str, label: str
) -> None:
    for name, heading in HEADINGS.items():
        own = [(at, row[name]) for at, row in enumerate(rows) if row[name]]
        if own:
            places, means, errors = np.array([(at, v[result["loss"]], v["se"]) for at, v in own]).T
            axes.plot(places, means, marker="o", label=heading, zorder=2 + (name == "fedmix"))
            axes.fill_between(places, means - errors, means + errors, alpha=0.15)
    axes.set_xticks(range(len(rows)), [row[key] for row in rows])
    axes.set(xlabel=label, ylabel=loss_title(result))


def model_figure(model: Description) -> Figure:
    panels, labels = _panels(model), [one.label for one in model.predictors()]
    curves = list(islice(model.curves(), MOST_CURVES)) if model.curves else []
    bar_rows = math.ceil(len(panels) / PER_ROW)
    rows = bar_rows + math.ceil(len(curves) / PER_ROW)
    height = 2.4 * rows + 3.4 + 0.25 * (len(labels) // LEGEND_COLUMNS)
    with matplotlib.rc_context(AS_TEXT):
        figure = Figure(figsize=(12, height), layout="constrained")
        grid = figure.add_gridspec(rows + 1, PER_ROW, height_ratios=[*[1] * rows, 1.1])
        for place, panel in enumerate(panels):
            axes = figure.add_subplot(grid[divmod(place, PER_ROW)])
            _bars(axes, panel, by_group=len(labels) == 1)
        shared = None  # one scale, so that a curve that does little looks flat
        for place, curve in enumerate(curves, bar_rows * PER_ROW):
            shared = figure.add_subplot(grid[divmod(place, PER_ROW)], sharey=shared)
            _curve(shared, curve)
        if len(labels) > 1:
            names = [_shortened(str(label), 1) for label in labels]
            keys = [Patch(color=colour) for colour in _colours(len(names))]
            figure.legend(keys, names, loc="outside lower center", ncols=LEGEND_COLUMNS)
        _course(figure.add_subplot(grid[rows, :]), model)
        figure.suptitle(textwrap.fill(_caption(model), CAPTION_WIDTH), fontsize=11)
    return figure


def _panels(model: Description) -> list[Panel]:
    _, *arrays, own_errors = zip(*model.predictors(), strict=True)
    intercepts, slopes, spreads = map(np.stack, arrays)

    def errors(term: int) -> np.ndarray | None:
        return None if model.errors is None else np.stack(own_errors)[..., term]

    panels = [Panel("share of clients", model.shares[None])]
    panels += [Panel(word, values[None]) for word, values in model.dispersion.items()]
    panels.append(Panel("intercept", intercepts, None, errors(0)))
    for column, name in enumerate(model.columns[:MOST_SLOPES]):
        own = spreads[..., column] if spreads.any() else None
        title = _shortened(f"slope of {name}", 2)
        panels.append(Panel(title, slopes[..., column], own, errors(1 + column)))
    if model.effects is not None:
        for name, effects in zip(model.attributes[:MOST_ATTRIBUTES], model.effects.T, strict=False):
            panels.append(Panel(_shortened(f"group's log odds per {name}", 2), effects[None]))
    return panels


def _caption(model: Description) -> str:
    remarks = {
        f"By group. {units(model)}": True,
        "Black lines are 95% intervals.": model.errors is not None,
        "Grey bands are ± one standard deviation of the clients.": model.spreads.any(),
        "A curve is for the mean client, slope included, at the mean row.": model.curves,
        CUT: len(model.target.labels) > MOST_CLASSES,
        "Only the first columns are drawn.": len(model.columns) > MOST_SLOPES
        or len(model.attributes) > MOST_ATTRIBUTES,
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)


def _shortened(name: str, lines: int) -> str:
    """The middle goes, since long names often differ at their ends."""
    text, half = plain_text(name), lines * TITLE_WIDTH // 2 - 1
    text = text if len(text) <= 2 * half + 1 else f"{text[:half]}…{text[-half:]}"
    return textwrap.fill(text, TITLE_WIDTH)


def _bars(axes: Axes, panel: Panel, by_group: bool) -> None:
    """Colours tell the groups apart, unless they must tell classes apart."""
    series, groups = panel.values.shape
    width, places = 0.8 / series, np.arange(1, groups + 1)
    colours: Sequence[Any] = [_colours(groups)] if by_group else _colours(series)
    for number, values in enumerate(panel.values):
        centres = places + (number - (series - 1) / 2) * width
        axes.bar(
            centres, values, width, color=colours[number] if by_group or series > 1 else "grey"
        )
        if panel.spreads is not None:
            spreads = panel.spreads[number]
            axes.bar(centres, 2 * spreads, width / 2, values - spreads, color="grey", alpha=0.45)
        if panel.errors is not None:
            reach = REACH * panel.errors[number]
            axes.vlines(centres, values - reach, values + reach, "black", linewidth=1.2)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xlim(0.4, groups + 0.6)
    axes.set_title(panel.title, fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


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


def _course(axes: Axes, model: Description) -> None:
    points: dict[str, list[tuple[int, float]]] = {}
    for number, exchange in enumerate(model.trace, 1):
        if exchange["objective"] is not None:
            points.setdefault(exchange["stage"], []).append((number, exchange["objective"]))
    for stage, course in points.items():
        axes.plot(*zip(*course, strict=True), marker=".", label=stage)
    axes.set(title="the course of the fit", xlabel="exchange", ylabel="log-likelihood per row")
    axes.set_xlim(0, len(model.trace) + 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if points:
        axes.legend(title="stage")
