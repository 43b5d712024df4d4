"""The files of release a80621a, and what the script that made them and the tests both do with them.

Everything in this folder uses public names only, so that it outlives any change of the engine.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import fedmix
from fedmix.flower import InProcessGrid, make_client_app

RELEASE = Path(__file__).parents[1] / "samples" / "a80621a"
MODELS, CHECKPOINTS = RELEASE / "models", RELEASE / "checkpoints"
RULES = ("posterior", "best", "tournament")
NODES = 3


def read_parts(path):
    """A stored table's rows by their `part`: "training", "history" or "asked"."""
    table = pd.read_csv(path)
    return {part: rows.drop(columns="part") for part, rows in table.groupby("part")}


def arguments(rows, form):
    """(x, y, clients), with x as a "table" or as an array of the dtype that `form` names."""
    x, y, clients = rows.drop(columns=["client", "y"]), rows["y"], rows["client"]
    if form == "table":
        return x, y, clients
    return x.to_numpy(form), y.to_numpy(form), clients.to_numpy()


def outputs(model, parts, form):
    """Every number that a model gives for these clients, by name."""
    history, (x, _, clients) = parts["history"], arguments(parts["asked"], form)
    members = "candidates", "intercepts", "shares", "noise", "spreads"
    found = {name: getattr(model, name) for name in members}
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):
        found |= {"encode": model.encode(x), "call": model(x)}
        for rule in RULES:
            posterior = model.posterior(*arguments(history, form), rule=rule)
            members = "weights", "intercepts", "probabilities", "fits"
            results = {name: getattr(posterior, name) for name in members}
            results["clients"] = torch.tensor([int(name) for name in posterior.clients])
            results["predict"] = posterior.predict(x, clients)
            results["interval"] = torch.stack(posterior.interval(x, clients))
            results["half interval"] = torch.stack(posterior.interval(x, clients, level=0.5))
            heads = [
                model.personalise(*arguments(own, form)[:2], rule=rule)
                for own in (history[history["client"] == name] for name in np.unique(clients))
            ]
            results["head weights"] = torch.cat([head.weight for head in heads])
            results["head biases"] = torch.cat([head.bias for head in heads])
            found |= {f"{rule}: {name}": value for name, value in results.items()}
    return {name: value.detach().contiguous().clone() for name, value in found.items()}


def error(model, parts, form):
    """The mean squared error on the new clients."""
    x, y, clients = arguments(parts["asked"], form)
    with warnings.catch_warnings(action="ignore", category=fedmix.FedmixWarning):
        predictions = model.posterior(*arguments(parts["history"], form)).predict(x, clients)
    return float(np.mean((predictions.numpy() - np.asarray(y)) ** 2))


def federation(parts, form, grid=InProcessGrid):
    training = parts["training"]

    def load(context):
        return arguments(training[training["client"] % NODES == context.node_config["part"]], form)

    return grid(make_client_app(load), [{"part": part} for part in range(NODES)])


def settings(options):
    """Stored options as `FedMix` takes them: `start` is stored as the name of a model."""
    if "start" in options:
        return options | {"start": fedmix.load(MODELS / f"{options['start']}.fedmix")}
    return options
