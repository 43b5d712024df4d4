"""The results of `comparison`, as Markdown."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.data.cases import CASES, SETS
from benchmarks.data.shapes import ROUNDING
from benchmarks.markdown import markdown

LINEAR_PEERS = ["pooled", "glmm", "simulated", "latent", "fedavg", "ifca"]
TREES = ["gpboost", "lightgbm"]
OURS = ["fedmix", "curves"]
FIGURES = ["loss", "clients", "groups", "exchanges", "coverage", "fit_seconds", "variance"]
LOSS, RATIO, TENTHS = "{:#.4g}", "{:.3f}", "{:.1f}"


def sections(results: pd.DataFrame, seeds: int) -> Iterator[str]:
    """Means over the first seeds. A cell is blank until all of them have run."""
    results = results.reindex(columns=["table", "method", "seed", "model", *FIGURES])
    results = results[results["seed"] < seeds]
    cells = results.groupby(["table", "method"])[FIGURES]
    means = cells.mean()[cells.size() == seeds]
    loss, clients, groups, exchanges, coverage, seconds, variance = (
        means[figure].unstack().reindex(index=CASES, columns=LINEAR_PEERS + TREES + OURS)
        for figure in FIGURES
    )

    def table(title: str, cases: list[str], columns: dict[str, tuple[pd.Series, str]]) -> str:
        texts = pd.DataFrame(
            {
                name: values.reindex(cases).dropna().map(form.format).astype(object)
                for name, (values, form) in columns.items()
            },
            index=pd.Index(cases, name="table"),
        ).dropna(how="all")
        texts.insert(0, "clients", clients.max(axis=1).reindex(texts.index).astype(int))
        return f"### {title}\n\n{markdown(texts.fillna('').reset_index())}"

    def losses(*methods: str) -> dict[str, tuple[pd.Series, str]]:
        return {method: (loss[method], LOSS) for method in methods}

    over_peers = loss["fedmix"] / loss[LINEAR_PEERS].min(axis=1)
    columns = losses(*LINEAR_PEERS, "fedmix") | {"over best peer": (over_peers, RATIO)}
    yield table("Classes and counts", SETS["families"], columns)

    chosen = results[results["method"] == "fedmix"].groupby("table")["model"].agg(_tally)
    columns = {
        "chosen model": (chosen[chosen.index.isin(loss["fedmix"].dropna().index)], "{}"),
        "groups": (groups["fedmix"], TENTHS),
        "exchanges": (exchanges["fedmix"], TENTHS),
        "seconds": (seconds["fedmix"], TENTHS),
        "90% covers": (coverage["fedmix"], "{:.1%}"),
    }
    yield table("fedmix's fits", SETS["families"], columns)
    if (seven := exchanges["fedmix"][SETS["seven"]]).notna().all():
        yield f"Median of exchanges on {', '.join(seven.index)}: {seven.median():.1f}"

    over_trees = loss["curves"] / loss[TREES].min(axis=1)
    columns = losses(*TREES, *OURS) | {"curves over best trees": (over_trees, RATIO)}
    yield table("Curves beside trees", SETS["trees"], columns)

    # Two errors that are both rounding have no ratio.
    exact = (loss[OURS] <= ROUNDING * variance[OURS]).all(axis=1)
    costs = {
        "error ratio": ((loss["curves"] / loss["fedmix"])[~exact], RATIO),
        "more exchanges": (exchanges["curves"] - exchanges["fedmix"], TENTHS),
        "time ratio": (seconds["curves"] / seconds["fedmix"], TENTHS),
    }
    both = list(loss[OURS].dropna().index)
    yield table("Curves beside no curves", both, losses(*OURS) | costs)
    for name, (values, form) in costs.items():
        if values.notna().any():
            middle, most = form.format(values.median()), form.format(values.max())
            yield f"{name}: median {middle}, and at most {most} ({values.idxmax()})"


def _tally(models: pd.Series) -> str:
    return "; ".join(f"{model} ({count})" for model, count in models.value_counts().items())
