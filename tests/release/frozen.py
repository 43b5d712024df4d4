"""The releases' files, and what the scripts that made them and the tests both do with them.

Everything in this folder uses public names only, so that it outlives any change of the engine.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import fedmix
from fedmix.flower import InProcessGrid, make_client_app

SAMPLES = Path(__file__).parents[1] / "samples"
RELEASES = "a80621a", "c2b34ef"
PLAIN_MEMBERS = "columns", "trace", "classes", "privacy"  # those that JSON holds
MEASURES = "exposure", "sample_weight"  # a column of such a name is passed beside x
RULES = ("posterior", "best", "tournament")
NODES = 3


def index(kind):
    """(folder, name, record) for every release's "models" or "checkpoints"."""
    for folder in (SAMPLES / release / kind for release in RELEASES):
        for name, record in json.loads((folder / "index.json").read_text()).items():
            yield folder, name, record


def read_parts(path):
    """A stored table's rows by their `part`: "training", "history" or "asked"."""
    table = pd.read_csv(path)
    return {part: rows.drop(columns="part") for part, rows in table.groupby("part")}


def arguments(rows, form):
    """(x, y, clients), with x as a "table" or as an array of the dtype that `form` names."""
    x, y, clients = rows.drop(columns=["client", "y", *measures(rows)]), rows["y"], rows["client"]
    if form == "table":
        return x, y, clients
    return x.to_numpy(form), y.to_numpy(form if y.dtype.kind == "f" else None), clients.to_numpy()


def measures(rows, names=MEASURES):
    return {name: rows[name].to_numpy() for name in names if name in rows}


def outputs(model, parts, form):
    """Every number that a model gives for these clients, by name."""
    history, asked = parts["history"], parts["asked"]
    (x, _, clients), exposure = arguments(asked, form), measures(asked, ["exposure"])
    members = "candidates", "intercepts", "shares", "noise", "spreads", "standard_errors"
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):
        found = {name: getattr(model, name, None) for name in members}
        found |= {"encode": model.encode(x), "call": model(x, **exposure)}
        for rule in RULES:
            posterior = model.posterior(*arguments(history, form), rule=rule, **measures(history))
            members = "weights", "intercepts", "probabilities", "fits"
            results = {name: getattr(posterior, name) for name in members}
            results["clients"] = torch.tensor([int(name) for name in posterior.clients])
            results["predict"] = posterior.predict(x, clients, **exposure)
            if not getattr(model, "classes", None):
                for name, level in ("interval", {}), ("half interval", {"level": 0.5}):
                    ends = posterior.interval(x, clients, **level, **measures(asked))
                    results[name] = torch.stack(ends)
            heads = [
                model.personalise(*arguments(own, form)[:2], rule=rule, **measures(own))
                for own in (history[history["client"] == name] for name in np.unique(clients))
            ]
            if isinstance(heads[0], torch.nn.Linear):
                results["head weights"] = torch.cat([head.weight for head in heads])
                results["head biases"] = torch.cat([head.bias for head in heads])
            else:
                results["head outputs"] = torch.cat([head(found["encode"]) for head in heads])
            found |= {f"{rule}: {name}": value for name, value in results.items()}
    given = {name: value for name, value in found.items() if value is not None}
    return {name: value.detach().contiguous().clone() for name, value in given.items()}


def error(model, parts, form):
    """The mean squared error on the new clients. For classes, it is of the probabilities."""
    history, asked = parts["history"], parts["asked"]
    x, y, clients = arguments(asked, form)
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):
        posterior = model.posterior(*arguments(history, form), **measures(history))
        predictions = posterior.predict(x, clients, **measures(asked, ["exposure"])).numpy()
    y = np.asarray(y)
    truth = y if predictions.ndim == 1 else y[:, None] == np.array(model.classes)
    return float(np.mean((predictions - truth) ** 2))


def federation(parts, form, grid=InProcessGrid):
    training = parts["training"]

    def load(context):
        own = training[training["client"] % NODES == context.node_config["part"]]
        x, y, clients = arguments(own, form)
        named = {"x": x, "y": y, "clients": clients}
        return named | measures(own) if measures(own) else (x, y, clients)

    return grid(make_client_app(load), [{"part": part} for part in range(NODES)])


def settings(release, options):
    """Stored options as `FedMix` takes them: `start` names a model in the release's folder."""
    if "start" in options:
        return options | {"start": fedmix.load(release / "models" / f"{options['start']}.fedmix")}
    return options
