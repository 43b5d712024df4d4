"""`fedmix show --plot`: the groups' shares, noise and slopes, and the course of the fit."""

import io
import math
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from fedmix.errors import require
from fedmix.formats.storage import write_atomically
from fedmix.model import Model
from fedmix.tables import plain_text

FORMATS = ("png", "svg", "pdf")
MOST_SLOPES = 21
PER_ROW = 4


def draw(model: Model, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    require(kind in FORMATS, f"cannot draw {path}: its name must end in .png, .svg or .pdf")
    panels: list[tuple[str, Tensor, Tensor | None]] = [
        ("share of clients", model.shares, None),
        ("noise", model.noise, None),
        ("intercept", model.intercepts, None),
    ]
    for column, name in enumerate(model.columns[:MOST_SLOPES]):
        spread = model.spreads[:, column] if model.spreads.any() else None
        panels.append((f"slope of {plain_text(name)[:30]}", model.candidates[:, column], spread))
    rows = math.ceil(len(panels) / PER_ROW)

    with matplotlib.rc_context({"text.parse_math": False}):  # a $ in a column's name is a dollar
        figure = Figure(figsize=(12, 2.3 * rows + 3), layout="constrained")
        grid = figure.add_gridspec(rows + 1, PER_ROW, height_ratios=[*[1] * rows, 1.2])
        for place, panel in enumerate(panels):
            _bars(figure.add_subplot(grid[divmod(place, PER_ROW)]), *panel)
        _course(figure.add_subplot(grid[rows, :]), model)
        title = (
            "By group. Whiskers are one standard deviation of the clients"
            if model.spreads.any()
            else "By group"
        )
        if len(model.columns) > MOST_SLOPES:
            title += f" (the first {MOST_SLOPES} of {len(model.columns)} columns)"
        figure.suptitle(title)
        image = io.BytesIO()
        figure.savefig(image, format=kind)
    write_atomically(path, image.getvalue())


def _bars(axes: Axes, title: str, values: Tensor, spreads: Tensor | None) -> None:
    groups = range(1, len(values) + 1)
    whiskers = None if spreads is None else spreads.tolist()
    axes.bar(groups, values.tolist(), yerr=whiskers, color=[f"C{group - 1}" for group in groups])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xlim(0.4, len(values) + 0.6)
    axes.set_title(title, fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def _course(axes: Axes, model: Model) -> None:
    points: dict[str, list[tuple[int, float]]] = {}
    for number, exchange in enumerate(model.trace, 1):
        if exchange["objective"] is not None:
            points.setdefault(exchange["stage"], []).append((number, exchange["objective"]))
    for stage, course in points.items():
        axes.plot(*zip(*course, strict=True), marker=".", label=stage)
    axes.set(title="the course of the fit", xlabel="exchange", ylabel="log-likelihood per row")
    axes.set_xlim(0, len(model.trace) + 1)
    if points:
        axes.legend(title="stage")
