"""A user's keyword options, turned into the settings of a fit."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import pandas as pd
import torch
from pandas.api.types import is_list_like

from fedmix.core.families.target_types import CLASSES, NUMBERS
from fedmix.errors import require
from fedmix.federation.settings import Settings
from fedmix.head import head_behind, weights_of
from fedmix.model import Model, contents_of
from fedmix.schema import Target
from fedmix.schema.arrays import client_keys, number_clients
from fedmix.schema.attributes import columns_at
from fedmix.schema.columns import Columns
from fedmix.schema.text import quoted

OPTIONS = [field.name for field in fields(Settings) if field.name not in ("start_columns", "head")]


def options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    """Of a function's `locals()`, so that its signature is the only list of them."""
    return {name: value for name, value in arguments.items() if name in OPTIONS}


def carried_over(start: Any, x: Any = None) -> dict[str, Any]:
    """The arguments of `fit` that an earlier model implies, of those whose columns are in `x`."""
    if start is None:
        return {}
    if isinstance(start, torch.nn.Linear):
        return {"family": CLASSES.name} if start.out_features > 1 else {}
    require(isinstance(start, Model), "start must be a fedmix model, or a torch.nn.Linear")
    earlier, width = contents_of(start), len(start.columns)
    target, attributes = (
        earlier.target,
        columns_at(earlier.target.attributes, earlier.encoding, earlier.target, width),
    )
    measures: Mapping[Any, Any] = {}
    if isinstance(x, pd.DataFrame):
        columns = Columns(x)
        attributes = tuple(name for name in attributes if name in columns or not earlier.encoding)
        measures = {m: name for m, name in target.sources.items() if name != "" and name in columns}
    elif getattr(x, "ndim", None) == 2:
        measures = target.positions_in(x.shape[1] - width)
    curves = earlier.design.curves is not None
    family = None if target.type is NUMBERS else target.family
    time = (
        None
        if target.time is None
        else columns_at([target.time], earlier.encoding, target, width)[0]
    )
    return {"family": family, "curves": curves, "attributes": attributes, "time": time, **measures}


def lost_measures(start: object, target: Target) -> list[str]:
    """Notes on an earlier model's exposures and weights that this fit's nodes do not give."""
    before = contents_of(start).target.sources if isinstance(start, Model) else {}
    return [
        f"the earlier model was fitted with `{measure}`"
        + (f" (column {quoted(source)})" if source != "" else "")
        + ", and this one without; give it again unless that is meant"
        for measure, source in before.items()
        if measure not in target.sources
    ]


def settings_from(options: dict[str, Any]) -> Settings:
    anchors, start = options.get("anchors"), options.get("start")
    implied = {"curves": False} | carried_over(start)
    options = options | {name: one for name, one in implied.items() if options.get(name) is None}
    require(anchors is None or is_list_like(anchors), "anchors must be a list of clients")
    settings = Settings(**{name: options[name] for name in options.keys() - {"anchors", "start"}})
    if anchors is not None and len(anchors):
        keys = client_keys(number_clients(anchors)[1], settings.seed)
        settings = replace(settings, anchors=tuple(keys.tolist()))
    if isinstance(start, torch.nn.Linear):
        return replace(settings, head=weights_of(start))
    if start is not None:
        earlier = contents_of(start)
        names = None if earlier.encoding is None else tuple(start.columns)
        settings = replace(settings, start=earlier.fitted, start_columns=names)
        settings = replace(settings, head=head_behind(earlier.fitted))
    return settings
