"""The plot of an evaluation, and how any plot is saved."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedmix.display.verdict import HEADINGS, loss_title, revealed_unit
from fedmix.errors import require, warn
from fedmix.formats.storage import write_atomically

FORMATS = ("png", "svg", "pdf")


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
