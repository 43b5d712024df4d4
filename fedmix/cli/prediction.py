"""`fedmix predict`: from a table of rows and one of history to the rows with predictions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from fedmix.errors import FedmixError, warn
from fedmix.files.echo import echoed
from fedmix.files.file import TableFile
from fedmix.model import Model, contents_of, posterior_of, reader_of
from fedmix.posterior import newcomers_mean
from fedmix.schema import Encoding, Target, client_ids, has_column, plain_text
from fedmix.schema.arrays import Arrays
from fedmix.schema.habits import check_ids, has_ids_on_first_rows
from fedmix.schema.history import Reader, positions_among
from fedmix.schema.text import quoted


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
    reader = reader_of(model)
    encoding = reader.encoding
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
        wanted = ["exposure"] if level is None else ["exposure", "sample_weight"]
        measures = replace(reader, note=notes.append).measures(frame, wanted)
    if history is None:
        past = reader.history(x[:0], np.zeros(0), None)
        mean = newcomers_mean(contents_of(model).fitted)
        warn(f"nobody is personalised without --history, so every row has {mean}")
    else:
        past = _history(history, reader, encoding)
    posterior = posterior_of(model, past, rule, named=history is not None)
    if unfit := int((~posterior.fits).sum()):
        warn(f"clients that no group fits (see --probabilities): {unfit:,}")

    predictions = posterior.predict(x, clients, exposure=measures.get("exposure"))
    columns = _predictions(predictions.numpy(), reader.target, typed)
    if level is not None:
        lower, upper = posterior.interval(x, clients, level=level, **measures)
        kind = int if reader.target.type.whole else float
        columns |= {"lower": lower.numpy().astype(kind), "upper": upper.numpy().astype(kind)}
    if probabilities:
        positions = positions_among(posterior.clients, clients).numpy()
        chances = np.vstack([posterior.probabilities, model.shares])[positions]
        strangers = positions == len(posterior.clients)
        chances[strangers] = _priors(model, x[strangers])
        columns |= {f"group_{group}": chance.round(6) for group, chance in enumerate(chances.T, 1)}
        columns["no_group"] = (1 - chances.sum(1)).clip(min=0).round(6)
    labels = [encoding.client, *(name for name in encoding.columns if name not in marks)]
    frame = echoed(frame, marks, labels, typed=typed)
    return _make_room(frame, list(columns)).assign(**columns)


def _predictions(values: np.ndarray, target: Target, typed: bool) -> dict[str, Any]:
    """For classes, the likeliest label and each one's probability, spelled as in training."""
    if not target.labels:
        return {"prediction": values}
    likeliest = pd.Series(target.classes if typed else target.labels).array.take(values.argmax(1))
    chances = zip(target.labels, values.T, strict=True)
    return {"prediction": likeliest, **{f"probability_{label}": own for label, own in chances}}


def _priors(model: Model, x: np.ndarray) -> np.ndarray:
    """Of each group, for rows of clients without history: (L,), or (n, L) by their attributes."""
    fitted = contents_of(model).fitted
    if fitted.mixture.gates is None:
        return model.shares.numpy()
    rows = fitted.new_rows(torch.from_numpy(x), None, None)
    return fitted.mixture.log_priors(rows).exp()[:, : fitted.groups].numpy()


def _history(file: TableFile, reader: Reader, encoding: Encoding) -> Arrays:
    frame = file.read([encoding.client, encoding.target, *encoding.columns])
    with _naming(file, frame) as notes:
        check_ids(_clients(frame, encoding), encoding.client)
        reader = replace(reader, day_first=file.day_first, note=notes.append)
        return reader.history(frame, encoding.target, encoding.client)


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
        warn(f"{where}: {note}")


def _make_room(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Keep an input column that is named like one of ours, under another name."""
    for name in set(names) & set(frame.columns):
        free = f"{name}_input"
        while free in frame.columns:
            free += "_"
        warn(f"the input's column {quoted(name)} is kept as {quoted(free)}")
        frame = frame.rename(columns={name: free})
    return frame
