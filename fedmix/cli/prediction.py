"""`fedmix predict`: from a table of rows and one of history to the rows with predictions."""

import warnings

import numpy as np
import pandas as pd

from fedmix.errors import FedmixError, FedmixWarning
from fedmix.model import Model, complete_history
from fedmix.tables import Encoding, TableFile, client_ids, has_column, plain_text, target_values


def predict_rows(
    model: Model,
    rows: TableFile,
    history: TableFile | None,
    rule: str,
    level: float | None,
    probabilities: bool,
) -> pd.DataFrame:
    encoding = model._encoding
    if encoding is None:
        raise FedmixError(
            "the model was fitted on arrays, so it knows no columns; use it from Python"
        )
    frame, x, clients, _ = _read(rows, encoding, [encoding.client] if history else [])
    past = x[:0], np.zeros(0), clients[:0]
    if history is not None:
        _, past_x, past_clients, past_y = _read(
            history, encoding, [encoding.client, encoding.target]
        )
        complete = complete_history(past_y, past_clients)
        past = past_x[complete], past_y[complete], past_clients[complete]
    posterior = model.posterior(*past, rule=rule)
    positions = posterior._positions(clients, len(x)).numpy()
    if history is not None:
        _note(
            "rows given the pooled prediction, as their client has no history",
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
    return _make_room(frame, list(columns)).assign(**columns)


def _read(
    file: TableFile, encoding: Encoding, roles: list[str]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """The frame, its features, and its clients and targets if they are among the `roles`."""
    frame, where = file.read([*roles, *encoding.columns]), plain_text(file.path)
    try:
        for name in roles:
            if not has_column(frame, name):
                raise FedmixError(
                    f"the table has no column '{plain_text(name)}'; personalising needs it"
                )
        x, notes = encoding.encode_with_notes(frame, day_first=file.day_first)
        clients = (
            client_ids(frame, encoding.client) if roles else np.full(len(frame), "", dtype=object)
        )
        y = target_values(frame, encoding.target) if encoding.target in roles else np.zeros(0)
    except FedmixError as error:
        raise FedmixError(f"{where}: {error}") from None
    for note in (*frame.attrs.get("notes", ()), *notes):
        warnings.warn(f"{where}: {note}", FedmixWarning, stacklevel=1)
    return frame, x, clients, y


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
