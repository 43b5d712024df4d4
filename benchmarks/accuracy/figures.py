"""The plots and tables of the scenario benchmark."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.markdown import markdown
from fedmix.apps.scenarios import SCENARIOS

PAPER_SCENARIOS = ("separated", "covariances", "close", "many")
STYLES = {
    "auto": ("fedmix auto", "#0072B2", "o", "-"),
    "no-discovery": ("auto without discovery", "#56B4E9", "x", ":"),
    "paper": ("fedmix paper", "#009E73", "s", "-"),
    "kong": ("Kong et al. 2020", "#D55E00", "^", "-"),
    "ifca": ("IFCA, 4 restarts", "#CC79A7", "v", "-"),
    "soft-em": ("soft EM", "#E69F00", "D", "-"),
    "pooled": ("pooled (FedAvg)", "#888888", "", "--"),
    "oracle": ("oracle", "#000000", "", "--"),
}


def with_ratios(results: pd.DataFrame) -> pd.DataFrame:
    """Add each error over the oracle's on the same data, with 8 revealed rows."""
    run = ["scenario", "rows", "seed"]
    oracle = results[results["method"] == "oracle"].set_index(run)["mse8"].rename("oracle")
    joined = results.join(oracle, on=run)
    return joined.assign(ratio=joined["mse8"] / joined["oracle"])


def tables(results: pd.DataFrame) -> str:
    order = results["scenario"].map(SCENARIOS.index)
    results = results.assign(order=order).sort_values(["order", "rows"])
    usual = results[(results["rows"] == 16) | (results["scenario"] == "scarce")]
    methods = [method for method in STYLES if method in set(usual["method"]) - {"oracle"}]
    parts = []
    for column, style in (("ratio", "{:.3f}"), ("exchanges", "{:.0f}"), ("seconds", "{:.1f}")):
        means = usual.pivot_table(column, "scenario", "method", sort=False)[methods]
        cells = means.map(
            lambda value, style=style: (style if value < 100 else "{:.0f}").format(value)
        )
        parts += [f"Mean {column}:", markdown(cells.reset_index())]
    auto = results[results["method"] == "auto"].groupby(["scenario", "rows"], sort=False)
    worst = auto.agg(
        seeds=("ratio", "size"),
        mean=("ratio", "mean"),
        worst=("ratio", "max"),
        candidates=("candidates", "max"),
        exchanges=("exchanges", "max"),
    )
    paper = results[results["method"] == "paper"].groupby(["scenario", "rows"])
    misses = paper.agg(median_miss=("miss", "mean"), worst_miss=("worst_miss", "max"))
    parts += ["auto, with the worst seed's figures:", markdown(worst.round(3).reset_index())]
    return "\n\n".join([*parts, "paper:", markdown(misses.round(2).reset_index())])


def draw(results: pd.DataFrame, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    results = results[results["method"] != "no-discovery"]  # it has one point a panel
    grid = Figure(figsize=(13, 7), layout="constrained")
    for revealed, row in zip((4, 8), grid.subplots(2, 4, sharex=True), strict=True):
        for name, axes in zip(PAPER_SCENARIOS, row, strict=True):
            _panel(axes, results, name, revealed)
    headline = Figure(figsize=(9, 3.6), layout="constrained")
    for name, axes in zip(("covariances", "close"), headline.subplots(1, 2), strict=True):
        _panel(axes, results, name, 8)
    for figure, file, place in (
        (grid, "paper-figures.png", "upper"),
        (headline, "headline.png", "center"),
    ):
        figure.supxlabel("rows in a medium batch")
        figure.supylabel("MSE on new clients")
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc=f"outside right {place}", frameon=False
        )
        figure.savefig(folder / file, dpi=110)


def _panel(axes: Axes, results: pd.DataFrame, name: str, revealed: int) -> None:
    errors = results[results["scenario"] == name].groupby(["method", "rows"])[f"mse{revealed}"]
    summary = errors.agg(["mean", "sem"]).fillna(0)
    for order, (method, (label, colour, marker, line)) in enumerate(STYLES.items()):
        if method in summary.index:
            points = summary.loc[method]
            style = {"color": colour, "marker": marker, "linestyle": line, "markersize": 5}
            depth = 20 if method == "oracle" else 10 - order
            axes.errorbar(
                points.index,
                points["mean"],
                points["sem"],
                label=label,
                capsize=2,
                zorder=depth,
                **style,
            )
    axes.set(xscale="log", yscale="log", title=f"{name}, {revealed} revealed rows")
    axes.set_xticks([4, 8, 16, 32], ["4", "8", "16", "32"])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)
