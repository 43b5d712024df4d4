"""`fedmix predict`: from a table of rows and one of history to the rows with predictions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from fedmix.data.history import complete_history, positions_among
from fedmix.errors import FedmixError, FedmixWarning
from fedmix.model import Model, contents_of
from fedmix.tables import Encoding, TableFile, client_ids, has_column, plain_text
from fedmix.tables.echo import echoed
from fedmix.tables.habits import check_ids, has_ids_on_first_rows


def predict_rows(
    model: Model,
    rows: TableFile,
    history: TableFile | None,
    rule: str,
    level: float | None,
    probabilities: bool,
    *,
    typed: bool = False,
) -> pd.DataFrame:
    """The rows with their predictions. With `typed`, for a format that tells numbers from text."""
    encoding = contents_of(model).encoding
    if encoding is None:
        raise FedmixError(
            "the model was fitted on arrays, so it knows no columns; use it from Python"
        )
    frame = rows.read([*([encoding.client] if history else []), *encoding.columns])
    with _naming(rows, frame) as notes:
        x, on_columns, marks = encoding.read(frame, day_first=rows.day_first)
        clients = _clients(frame, encoding) if history else np.full(len(frame), "", dtype=object)
        notes += on_columns
        if has_ids_on_first_rows(clients):
            notes.append("only the first row of each block names a client; fill the ids down")
    if history is None:
        past = x[:0], np.zeros(0), clients[:0]
        note = "nobody is personalised without --history, so every row has the mean over clients"
        warnings.warn(note, FedmixWarning, stacklevel=1)
    else:
        past = _history(history, encoding)
    posterior = model.posterior(*past, rule=rule)
    positions = positions_among(posterior.clients, clients).numpy()
    if history is not None:
        _note(
            "rows given the mean over clients, as their client has no history",
            (positions == len(posterior.clients)).sum(),
        )
        _note("clients that no group fits (see --probabilities)", (~posterior.fits).sum())

    added = {"prediction": posterior.predict(x, clients)}
    if level is not None:
        added["lower"], added["upper"] = posterior.interval(x, clients, level=level)
    columns = {name: values.numpy() for name, values in added.items()}
    if probabilities:
        chances = np.vstack([posterior.probabilities, model.shares])[positions]
        columns |= {f"group_{group}": chance.round(6) for group, chance in enumerate(chances.T, 1)}
        columns["no_group"] = (1 - chances.sum(1)).clip(min=0).round(6)
    labels = [encoding.client, *(name for name in encoding.columns if name not in marks)]
    frame = echoed(frame, marks, labels, typed=typed)
    return _make_room(frame, list(columns)).assign(**columns)


def _history(file: TableFile, encoding: Encoding) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, targets and clients of the rows that have both of the latter."""
    frame = file.read([encoding.client, encoding.target, *encoding.columns])
    with _naming(file, frame) as notes:
        clients = _clients(frame, encoding)
        check_ids(clients, encoding.client)
        y, on_target = encoding.targets(frame)
        x, on_columns = encoding.encode_with_notes(frame, day_first=file.day_first)
        notes += on_columns + on_target
    complete = complete_history(y, clients)
    return x[complete], y[complete], clients[complete]


def _clients(frame: pd.DataFrame, encoding: Encoding) -> np.ndarray:
    if not has_column(frame, encoding.client):
        name = plain_text(encoding.client)
        raise FedmixError(f"the table has no column '{name}'; personalising needs it")
    return client_ids(frame, encoding.client)


@contextmanager
def _naming(file: TableFile, frame: pd.DataFrame) -> Iterator[list[str]]:
    """Put the file's name before an error, or before each note that is added to the list."""
    where, notes = plain_text(file.path), list(frame.attrs["notes"])
    try:
        yield notes
    except FedmixError as error:
        raise FedmixError(f"{where}: {error}") from None
    for note in notes:
        warnings.warn(f"{where}: {note}", FedmixWarning, stacklevel=1)


def _make_room(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Keep an input column that is named like one of ours, under another name."""
    for name in set(names) & set(frame.columns):
        free = f"{name}_input"
        while free in frame.columns:
            free += "_"
        warnings.warn(
            f"the input's column '{name}' is kept as '{free}'", FedmixWarning, stacklevel=1
        )
        frame = frame.rename(columns={name: free})
    return frame


def _note(what: str, count: object) -> None:
    if count:
        warnings.warn(f"{what}: {count:,}", FedmixWarning, stacklevel=1)
