"""`fedmix.fit`: the real Strategy and the real ClientApp, over a Grid in this process."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NoReturn

import pandas as pd
import torch
from flwr.app import Context
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from fedmix.core.families.target_types import FamilyName
from fedmix.core.precision import full_precision
from fedmix.errors import require, warn
from fedmix.federation.secure_sum.messages import FEWEST_NODES
from fedmix.federation.settings import whole
from fedmix.flower import FedMix, InProcessGrid
from fedmix.flower.client_app import serve
from fedmix.flower.options import carried_over, options_among
from fedmix.formats.model_file import Exchange
from fedmix.model import Model
from fedmix.recipes.common.survey import LEFT_OUT
from fedmix.schema import Table, ids_as_text
from fedmix.schema.arrays import Arrays, deal, number_clients
from fedmix.schema.attributes import named_attributes
from fedmix.schema.frames import Column, Features, as_pandas
from fedmix.schema.given import hold
from fedmix.schema.times import as_time, time_notes

NO_TIMEOUT = 1e7  # seconds; nodes in this process are never late


class _OwnNodes(FedMix):
    _own_nodes = True


@full_precision()
def fit(
    x: Features,
    y: Column,
    clients: Column,
    *,
    family: FamilyName | None = None,
    exposure: Column | None = None,
    sample_weight: Column | None = None,
    attributes: str | int | Collection[str | int] | None = None,
    curves: bool | None = None,
    time: str | int | None = None,
    method: Literal["auto", "paper"] = "auto",
    groups: int | None = None,
    seed: int = 0,
    nodes: int = 1,
    min_batches: int = 1,
    secure: bool = False,
    epsilon: float | None = None,
    delta: float = 1e-6,
    progress: bool | None = None,
    on_exchange: Callable[[Exchange], None] | None = None,
    max_exchanges: int = 100,
    start: Model | torch.nn.Linear | None = None,
    deviation: bool | None = None,
    discovery: bool = True,
    steps: int | None = None,
    medium: int | None = None,
    anchors: Collection[Any] | None = None,
    disjoint: bool = False,
    symmetrise: bool = False,
    max_norm: float | None = None,
    **strategy_options: Any,
) -> Model:
    """Find the clients' hidden groups, and return a short list of candidate regressions.

    Args:
        x: (n, d) rows in any order, as a tensor, an array or a data frame.
        y: (n,) targets, or the name of a column of the data frame.
        clients: (n,) labels, or the name of a column of the data frame.
        family: "gaussian", "classes" or "count". By default, text means classes.
        exposure: for counts, a column or (n,) values by which each row's rate is multiplied.
        sample_weight: a column or (n,) values; 0 leaves a row out. For a number it is the row's
            precision, and for a class or a count how many rows it stands for.
        attributes: names or positions of columns of x that are constant within a client, and
            predict its group.
        curves: whether to learn a non-linear term that all clients share.
        time: the name or position of a column of x that orders each client's rows. A client's
            level may then drift, and models are compared on later rows.
        method: "auto", or "paper" for the algorithm of Jain et al. alone.
        groups: an upper bound on the number of groups, if one is known.
        seed: of every random choice, but for masks and privacy noise.
        nodes: how many simulated nodes to deal the clients out to.
        min_batches: above 1, each node answers only with sums over at least so many clients.
        secure: whether nodes mask their replies, so that the server learns only their sum.
        epsilon: makes all that leaves a node differentially private for a whole client. The noise
            is not seeded, so no two such fits are the same.
        delta: the other half of that budget.
        progress: whether to show a progress bar; by default, on a terminal.
        on_exchange: called with each new entry of the trace.
        max_exchanges: the most round trips to spend. A fit that has not converged by then warns.
        start: an earlier model to refine, in place of discovery. Its family, curves, time,
            attributes, exposure and weights carry over, unless they are given. Or a network's
            trained last layer, to recalibrate and lean on: x is then its input, and classes are
            its outputs.
        deviation: whether clients have random effects around their group. By default, held-out
            clients decide.
        discovery: False refines from a random start.
        steps: of the paper's gradient descent. This and the rest also set discovery in "auto".
        medium: the rows from which a client's batch is medium.
        anchors: the clients whose groups to find.
        disjoint: whether each step has its own data.
        symmetrise: whether to pair rows, to make the noise symmetric.
        max_norm: drops rows whose whitened norm exceeds so many times the usual one.
        strategy_options: `checkpoint`, `fraction` and `min_nodes`, as `FedMix` takes them.

    Sixty clients of six rows, whose slope is either 3 or −3:

    >>> import numpy as np, fedmix
    >>> rng, clients = np.random.default_rng(0), np.arange(60).repeat(6)
    >>> x = rng.normal(size=(360, 1))
    >>> y = np.where(clients % 2, 3, -3) * x[:, 0] + rng.normal(size=360) / 2
    >>> model = fedmix.fit(x, y, clients)
    >>> sorted(model.candidates.round().tolist())
    [[-3.0], [3.0]]
    >>> model.personalise([[1.0], [2.0]], [-3.1, -5.8]).weight.round().item()
    -3.0
    >>> posterior = model.posterior(x, y, clients)
    >>> posterior.predict([[2.0], [2.0]], clients=[0, 1]).round().tolist()
    [-6.0, 6.0]
    """
    data, options = prepared(x, y, clients, exposure, sample_weight, options_among(locals()))
    nodes, min_batches = whole("nodes", nodes, 1), whole("min_batches", min_batches, 1)
    grid = _grid(data, nodes, min_batches, private=epsilon is not None)
    with _progress_bar(progress, on_exchange) as advance:
        strategy = _OwnNodes(**{"quorum": 1, **options, **strategy_options}, on_exchange=advance)
        require(
            nodes >= FEWEST_NODES or not secure,
            f"secure needs {FEWEST_NODES} nodes or more, to hide each in their sum; set `nodes`",
        )
        if anchors is not None:
            _check_anchors(anchors, data)
        strategy.start(grid, timeout=NO_TIMEOUT)

    own_notes = [*data.notes, *unheeded_time(data, options)] if isinstance(data, Table) else []
    for note in dict.fromkeys([*own_notes, *strategy.report["notes"]]):
        if not note.startswith(LEFT_OUT):  # these nodes have named the rows to the caller
            warn(note)
    if isinstance(data, Table):
        return strategy.model
    model = strategy.model.to(data.x.dtype)
    finite = all(buffer.isfinite().all() for buffer in model.buffers())
    require(finite, "the model's numbers are too large for float32; pass x as float64")
    return model.to(data.device)


def prepared(
    x: Any, y: Any, clients: Any, exposure: Any, sample_weight: Any, options: dict[str, Any]
) -> tuple[Table | Arrays, dict[str, Any]]:
    """The rows, checked, and the options with what `start` carries over."""
    x, given = as_pandas(x), {**options, "exposure": exposure, "sample_weight": sample_weight}
    implied = carried_over(options.get("start"), x)
    given |= {name: one for name, one in implied.items() if given.get(name) is None}
    measures = {name: given.pop(name) for name in ("exposure", "sample_weight")}
    attributes = named_attributes(x, given.get("attributes"))
    time = None if given.get("time") is None else named_attributes(x, as_time(given["time"]))[0]
    return hold(x, y, clients, **measures), given | {"attributes": attributes, "time": time}


def unheeded_time(data: Table | Arrays, options: dict[str, Any]) -> list[str]:
    """A note, if the table seems to have a time that this fit could take, but is not given."""
    could = options.get("epsilon") is None and options.get("method", "auto") == "auto"
    could &= options.get("deviation") is not False
    could &= not isinstance(options.get("start"), torch.nn.Linear)
    return time_notes(data) if could and isinstance(data, Table) and options["time"] is None else []


def _grid(data: Table | Arrays, nodes: int, min_batches: int, private: bool) -> InProcessGrid:
    count = len(pd.unique(data.clients))
    require(count >= 2, f"too few clients: a fit needs at least 2, and found {count}")
    if nodes > 1:
        clients = data.clients[data.owners] if isinstance(data, Arrays) else data.clients
        parts = deal(clients, nodes, private=private)
    require(
        count // nodes >= min_batches, f"too few clients: a node would hold under {min_batches}"
    )

    def load(context: Context) -> Table | Arrays:
        return data if nodes == 1 else data.take(parts[int(context.node_config["part"])])

    app = serve(load, None, min_batches, _raise)
    return InProcessGrid(app, [{"part": part} for part in range(nodes)])


def _raise(doing: str, error: Exception) -> NoReturn:
    """These nodes hold the caller's own rows, so their errors are the caller's to see."""
    raise error


def _check_anchors(anchors: Any, data: Table | Arrays) -> None:
    absent = set(ids_as_text(number_clients(anchors)[1])) - set(ids_as_text(data.clients))
    require(not absent, f"the anchor {min(absent, default='')!r} is not one of the clients")


@contextmanager
def _progress_bar(
    wanted: bool | None, then: Callable[[Exchange], None] | None
) -> Iterator[Callable[[Exchange], None]]:
    """The fit stops by itself, so the bar counts exchanges and has no total."""
    console = Console(stderr=True)
    shown = console.is_terminal if wanted is None else wanted
    columns = "{task.description:9}", BarColumn(), "exchange {task.completed}", TimeElapsedColumn()
    with Progress(
        *columns, console=console, disable=not shown, transient=console.is_terminal
    ) as bar:
        task = bar.add_task("survey", total=None)

        def advance(exchange: Exchange) -> None:
            bar.update(task, advance=1, description=exchange["stage"])
            if then is not None:
                then(exchange)

        yield advance
