"""The commands. Each imports what it needs when run, so that --help is quick."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from fedmix.cli import flags
from fedmix.cli.output import check_output, check_plot, check_replaces_a_model, print_table, say

if TYPE_CHECKING:
    from fedmix.model import Model
    from fedmix.schema import Table

app = typer.Typer(
    help="Federated personalisation for clients with few rows.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class _Command(TyperCommand):
    def get_help(self, ctx: Any) -> str:
        """Typer escapes brackets for Rich, even in plain help."""
        return super().get_help(ctx).replace("\\[", "[")


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """A command whose summary is its docstring in full. Click would cut it short."""
    name = function.__name__.rstrip("_")
    return app.command(name, cls=_Command, short_help=function.__doc__)(function)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"fedmix {version('fedmix')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """The flags that come before a command."""


@_command
def demo(method: flags.Method = "auto", seed: flags.Seed = 0) -> None:
    """Fit the rodents table on three simulated nodes, and score new clients."""
    from fedmix.cli.demo import run_demo

    say(run_demo(method, seed))


@_command
def fit(
    table: flags.TablePath,
    client: flags.Client,
    target: flags.Target,
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    family: flags.Family = None,
    exposure: flags.Exposure = None,
    sample_weight: flags.SampleWeight = None,
    attributes: flags.Attributes = None,
    time: flags.Time = None,
    curves: Annotated[
        bool | None,
        typer.Option(
            "--curves/--no-curves",
            help="Learn a non-linear term that all clients share. By default, only as --start did.",
        ),
    ] = None,
    method: flags.Method = "auto",
    groups: flags.Groups = None,
    deviation: flags.Deviation = None,
    seed: flags.Seed = 0,
    nodes: Annotated[int, typer.Option(help="Simulated nodes to deal the clients out to.")] = 1,
    secure: Annotated[
        bool, typer.Option("--secure", help="Mask the nodes' replies. Needs --nodes 2 or more.")
    ] = False,
    epsilon: flags.Epsilon = None,
    delta: flags.Delta = 1e-6,
    start: Annotated[Path | None, typer.Option(help="An earlier model to start from.")] = None,
    max_exchanges: Annotated[int, typer.Option(help="The most round trips to spend.")] = 100,
    features: flags.Features = None,
    exclude: flags.Exclude = None,
    categorical: flags.Categorical = None,
    encoding: flags.TextEncoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    day_first: flags.DayFirst = None,
) -> None:
    """Find the groups in a table, and write a model."""
    check_output(out, table)
    check_replaces_a_model(out)
    earlier = None
    if start is not None:
        from fedmix.model import load

        earlier = load(start)
    data = _training_table(locals(), earlier)

    import fedmix
    from fedmix.display.summary import headline
    from fedmix.flower.options import options_among
    from fedmix.model import description_of
    from fedmix.schema.given import as_arguments

    options = options_among(locals())
    options["start"] = earlier
    model = fedmix.fit(*as_arguments(data), nodes=nodes, **options)
    model.save(out)
    say(headline(description_of(model)))


@_command
def predict(
    model: flags.ModelPath,
    rows: flags.TablePath,
    history: Annotated[
        Path | None, typer.Option(help="The clients' own rows, with targets.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="A .csv, .tsv, .xlsx, .parquet or .feather file, in place of standard output."
        ),
    ] = None,
    rule: flags.Rule = "posterior",
    interval: Annotated[
        float | None, typer.Option(help="Add `lower` and `upper` at this level, such as 0.9.")
    ] = None,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Add each group's probability.")
    ] = False,
    encoding: flags.TextEncoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    day_first: flags.DayFirst = None,
) -> None:
    """Personalise each client on its history, and add a column `prediction` to ROWS."""
    from fedmix.cli.prediction import predict_rows
    from fedmix.files.file import TableFile
    from fedmix.files.writing import writer_for
    from fedmix.formats.storage import write_atomically
    from fedmix.model import load

    check_output(out, model, history, rows)
    writer = writer_for(out or Path("standard output.csv"))
    reading = encoding, decimal, sheet, day_first
    past = TableFile(history, *reading) if history else None
    frame = predict_rows(
        load(model),
        TableFile(rows, *reading),
        past,
        rule,
        interval,
        probabilities,
        typed=writer.typed,
    )
    if out is None:
        print_table(writer.content(frame))
    else:
        write_atomically(out, writer.content(frame))


@_command
def evaluate(
    table: flags.TablePath,
    client: flags.Client,
    target: flags.Target,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    plot: flags.Plot = None,
    family: flags.Family = None,
    exposure: flags.Exposure = None,
    sample_weight: flags.SampleWeight = None,
    attributes: flags.Attributes = None,
    time: flags.Time = None,
    curves: Annotated[
        bool | None,
        typer.Option(
            "--curves/--no-curves",
            help="Fit with shared curves. By default, they are tried beside the fit without.",
        ),
    ] = None,
    method: flags.Method = "auto",
    groups: flags.Groups = None,
    deviation: flags.Deviation = None,
    seed: flags.Seed = 0,
    epsilon: flags.Epsilon = None,
    delta: flags.Delta = 1e-6,
    features: flags.Features = None,
    exclude: flags.Exclude = None,
    categorical: flags.Categorical = None,
    encoding: flags.TextEncoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    day_first: flags.DayFirst = None,
) -> None:
    """Say whether personalising helps on a table, by scoring held-out clients."""
    from fedmix import evaluation
    from fedmix.flower.options import options_among
    from fedmix.schema.given import as_arguments

    check_plot(plot, table)
    data = _training_table(locals())
    result = evaluation.evaluate(*as_arguments(data), **options_among(locals()))
    say(json.dumps(result, indent=2) if as_json else str(result))
    if plot is not None:
        result.plot(plot)


@_command
def show(
    model: flags.ModelPath,
    plot: flags.Plot = None,
) -> None:
    """Print each group's share and coefficients, and how the model was chosen."""
    from fedmix.model import load

    check_plot(plot, model)
    fitted = load(model)
    if plot is not None:
        fitted.plot(plot)
    say(str(fitted))


@_command
def export(
    model: flags.ModelPath,
    out: Annotated[Path, typer.Option(help="The folder to write to.")],
    rule: flags.Rule = "posterior",
) -> None:
    """Write a model's selector for ONNX Runtime, to personalise on a device."""
    from fedmix.export import FILES
    from fedmix.model import load

    load(model).export(out, rule)
    say(f"Wrote {', '.join(FILES)} to {out}")


@_command
def app_(folder: Annotated[Path, typer.Argument(help="Where to write it.")]) -> None:
    """Write a Flower app to deploy with, and the config of its proxy."""
    from fedmix.apps.folder import write_app

    say(f"Wrote {', '.join(write_app(folder))} to {folder}")


@_command
def node(
    superlink: Annotated[str, typer.Option(help="The coordinator's address, as HOST:PORT.")],
    node_config: Annotated[
        str, typer.Option(help="Pairs such as \"data='sales.csv' output='out'\", or a .toml file.")
    ],
    root_certificates: Annotated[
        Path | None, typer.Option(help="The coordinator's certificate. By default, the system's.")
    ] = None,
    auth_supernode_private_key: Annotated[
        Path | None, typer.Option(help="The key that the coordinator has registered.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Connect without TLS.")] = False,
    # So that a `flower-supernode` command carries over. This node listens on no port.
    host: Annotated[str, typer.Option(hidden=True)] = "",
    port: Annotated[int, typer.Option(hidden=True)] = 0,
) -> None:
    """Take part in runs as a data holder, with the installed fedmix and no code of theirs."""
    from fedmix.apps.supernode import run_node

    run_node(superlink, node_config, insecure, root_certificates, auth_supernode_private_key)


@_command
def worker(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The SuperNode's --port.")] = 9094,
) -> None:
    """Answer quickly for a SuperNode on this host that runs with --isolation process."""
    from fedmix.apps.worker import work

    work(port)


def _training_table(given: dict[str, Any], earlier: "Model | None" = None) -> "Table":
    """From a command's `locals()`, as `options_among` takes the options of the fit."""
    from fedmix.files.file import TableFile

    def named(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names}

    file = TableFile(given["table"], **named("encoding", "decimal", "sheet", "day_first"))
    roles = named("client", "target", "exposure", "sample_weight")
    if earlier is not None:
        from fedmix.flower.options import carried_over

        implied = carried_over(earlier, file.read([roles["client"], roles["target"]]))
        roles = {role: name or implied.get(role) for role, name in roles.items()}
    return file.parse(**roles, **named("features", "exclude", "categorical"))
