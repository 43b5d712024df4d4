"""The migration of a checkpoint from version 1 to version 2, from one tree of values to another."""

from typing import Any

import torch
from torch import Tensor

from fedmix.core.families.registry import GAUSSIAN
from fedmix.formats.model_file import family_in_version_1
from fedmix.schema import Target

Tree = dict[str, Any]

BEFORE_REFINING = 6  # exchanges that a restarted fit counts as spent
CALIBRATION_LEFT = 1  # at the least


def migrate(old: Tree) -> Tree:
    state = old["state"]
    stage, rounds = _stage(state), state["rounds"]
    if stage["$record"] == "restart":
        rounds = min(rounds, BEFORE_REFINING)
    new = record(
        "state", known=_known(state["known"]), stage=stage, rounds=rounds, standings=None, trust=1.0
    )
    return record("checkpoint", **{**old, "state": new})


def record(tag: str, /, **keys: Any) -> Tree:
    return {"$record": tag, **keys}


def _known(old: Tree) -> Tree:
    start, encoding, whitening = old["settings"]["start"], old["encoding"], old["whitening"]
    return record(
        "known",
        settings=record(
            "settings",
            **{**old["settings"], "start": start and _fitted(start)},
            family=None,
            attributes=[],
            curves=False,
            secure=False,
        ),
        target={"$target": Target().to_stored()},
        sizes=old["sizes"],
        rows=old["rows"],
        copies=0,
        curves=None,
        sums_only=old["guarded"],
        columns=old["columns"],
        encoding=encoding and {"$encoding": encoding},
        whitening=whitening and _whitening(whitening),
        # Clients were not weighted. By row, the whitened columns and target are orthonormal.
        moments=whitening and torch.eye(whitening["rotation"].shape[1] + 2).double(),
    )


def _whitening(old: Tree) -> Tree:
    unscaled = {"loss": 1.0, "row_weight": 1.0, "magnitude": 1.0, "ceiling": None}
    response = record("response", family=GAUSSIAN, levels=torch.zeros(1).double(), **unscaled)
    return record("whitening", **old, spread=_spread(old["rotation"]), response=response)


def _spread(rotation: Tensor) -> Tensor:
    """The columns' standard deviations, from the matrix that whitens them."""
    units = rotation.norm(dim=1).clamp(min=torch.finfo(rotation.dtype).tiny)
    return torch.linalg.pinv(rotation / units[:, None]).norm(dim=0) * rotation.any(1) / units


def _stage(state: Tree) -> Tree:
    old = state["stage"]
    match old["name"]:
        case "survey":
            return record("survey", **old, listed=None)
        case "describe":
            return record("describe", **old)
        case "discover":
            constants, descent = (
                record("constants", **old["design"]),
                record("descent", **old["descent"]),
            )
            return record("discover", **{**old, "constants": constants, "descent": descent})
        case "calibrate":
            return _calibration(old)
        case "select":
            return record("select", **{**old, "fitted": _fitted(old["fitted"]), "standings": []})
    # Version 1 compared other models, in another way. Its list of groups is what carries over.
    climb = (old if old["name"] == "refine" else state["plain"])["entries"]["climb"]
    return record("restart", plain=_mixture({**climb["mixture"], "weights": climb["targets"]}))


def _calibration(old: Tree) -> Tree:
    ((climb,),), (movable,) = old["climbs"], old["movable"]
    zeros = torch.zeros_like(climb["rates"])
    em = {**climb, "mixture": _mixture(climb["mixture"]), "fitted": zeros, "leverages": zeros}
    contender = record(
        "contender",
        name="groups",
        fits=[record("em", **em)],
        constraints=record("constraints", structure="zero", exact=False, movable=movable),
        folds=0,
        objective=old["objective"],
        climb=0.0,
        converged=False,
        resting=False,
    )
    left = max(old["limit"] - old["steps"], CALIBRATION_LEFT)
    return record("calibrate", contender=contender, left=left, best=None)


def _mixture(old: Tree, directions: Tensor | None = None) -> Tree:
    return record(
        "mixture",
        weights=old["weights"],
        dispersions=old["variances"],
        shares=old["shares"],
        factors=old["factors"],
        directions=old["weights"].T[:, :0] if directions is None else directions,
        family=family_in_version_1(old["factors"]),
        gates=None,
    )


def _fitted(old: Tree) -> Tree:
    mixture = _mixture(old["mixture"], old["directions"])
    kept = {"centre": old["centre"], "newcomer": old["pooled"], "gaps": old["gaps"]}
    return record(
        "fitted", mixture=mixture, **kept, ceiling=None, curves=None, errors=None, trust=1.0
    )
