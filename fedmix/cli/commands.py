"""The commands and their flags. Each imports what it needs when run, so that --help is quick."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedmix.errors import require

app = typer.Typer(
    help="Federated personalisation for clients with few rows.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

TablePath = Annotated[Path, typer.Argument(help="A CSV, TSV, Parquet or xlsx file.")]
ModelPath = Annotated[Path, typer.Argument(help="A file written by `fedmix fit`.")]
Client = Annotated[str, typer.Option(help="The column of client ids.")]
Target = Annotated[str, typer.Option(help="The column to predict.")]
Method = Annotated[str, typer.Option(help="auto, or paper for the algorithm of Jain et al. alone.")]
Groups = Annotated[int | None, typer.Option(help="An upper bound on the number of groups.")]
Seed = Annotated[int, typer.Option(help="Of every random choice.")]
Features = Annotated[
    list[str] | None, typer.Option(help="Use only these columns: a,b or repeated.")
]
Exclude = Annotated[list[str] | None, typer.Option(help="Leave these columns out.")]
Categorical = Annotated[list[str] | None, typer.Option(help="Treat these columns as categories.")]
TextEncoding = Annotated[str | None, typer.Option(help="Of a text file, if it is not detected.")]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark, if the file does not show it.")
]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
DayFirst = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
]


@app.command()
def demo(method: Method = "auto", seed: Seed = 0) -> None:
    """Fit the rodents table on three simulated nodes, and score new clients."""
    from fedmix.cli.demo import run_demo

    print(run_demo(method, seed))


@app.command()
def fit(
    table: TablePath,
    client: Client,
    target: Target,
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    method: Method = "auto",
    groups: Groups = None,
    seed: Seed = 0,
    nodes: Annotated[int, typer.Option(help="Simulated nodes to deal the clients out to.")] = 1,
    start: Annotated[Path | None, typer.Option(help="An earlier model to start from.")] = None,
    max_exchanges: Annotated[int, typer.Option(help="The most round trips to spend.")] = 100,
    features: Features = None,
    exclude: Exclude = None,
    categorical: Categorical = None,
    encoding: TextEncoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    day_first: DayFirst = None,
) -> None:
    """Find the groups in a table, and write a model."""
    from fedmix.tables import TableFile

    _check_output(out, table)
    data = TableFile(table, encoding, decimal, sheet, day_first).parse(
        client, target, features, exclude, categorical
    )

    import fedmix
    from fedmix.cli.report import headline

    model = fedmix.fit(
        data,
        None,
        None,
        method=method,
        groups=groups,
        seed=seed,
        nodes=nodes,
        start=fedmix.load(start) if start else None,
        max_exchanges=max_exchanges,
    )
    model.save(out)
    print(headline(model))


@app.command()
def predict(
    model: ModelPath,
    rows: TablePath,
    history: Annotated[
        Path | None, typer.Option(help="The clients' own rows, with targets.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The CSV file to write, in place of standard output.")
    ] = None,
    rule: Annotated[str, typer.Option(help="posterior, best or tournament.")] = "posterior",
    interval: Annotated[
        float | None, typer.Option(help="Add `lower` and `upper` at this level, such as 0.9.")
    ] = None,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Add each group's probability.")
    ] = False,
    encoding: TextEncoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    day_first: DayFirst = None,
) -> None:
    """Personalise each client on its history, and add a column `prediction` to ROWS."""
    from fedmix.cli.prediction import predict_rows
    from fedmix.model import load
    from fedmix.storage import write_atomically
    from fedmix.tables import TableFile, csv_text

    _check_output(out, model, history, rows)
    reading = encoding, decimal, sheet, day_first
    past = TableFile(history, *reading) if history else None
    frame = predict_rows(
        load(model), TableFile(rows, *reading), past, rule, interval, probabilities
    )
    content = csv_text(frame).encode()
    if out is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
    else:
        write_atomically(out, content)


@app.command()
def evaluate(
    table: TablePath,
    client: Client,
    target: Target,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    method: Method = "auto",
    groups: Groups = None,
    seed: Seed = 0,
    features: Features = None,
    exclude: Exclude = None,
    categorical: Categorical = None,
    encoding: TextEncoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    day_first: DayFirst = None,
) -> None:
    """Say whether personalising helps on a table, by scoring held-out clients."""
    from fedmix import evaluation
    from fedmix.cli.verdict import evaluation_text
    from fedmix.tables import TableFile

    data = TableFile(table, encoding, decimal, sheet, day_first).parse(
        client, target, features, exclude, categorical
    )
    result = evaluation.evaluate(data, method=method, groups=groups, seed=seed)
    print(json.dumps(result, indent=2) if as_json else evaluation_text(result))


@app.command()
def show(
    model: ModelPath,
    plot: Annotated[Path | None, typer.Option(help="Also draw it, as PNG, SVG or PDF.")] = None,
) -> None:
    """Print each group's share, noise and coefficients."""
    from fedmix.cli.report import model_text
    from fedmix.model import load

    _check_output(plot, model)
    fitted = load(model)
    if plot is not None:
        from fedmix.cli.plots import draw

        draw(fitted, plot)
    print(model_text(fitted))


def _check_output(out: Path | None, *inputs: Path | None) -> None:
    """Refuse now what would fail, or destroy an input, after the work is done."""
    if out is not None:
        require(out.parent.is_dir(), f"cannot write {out}: there is no folder {out.parent}")
        require(not out.is_dir(), f"cannot write {out}: it is a folder")
        clashes = out.exists() and any(
            path and path.exists() and out.samefile(path) for path in inputs
        )
        require(not clashes, f"cannot write {out}: it is also an input; choose another name")
