"""One more client, however wild, moves no sum of any real question by more than 1."""

from contextlib import suppress
from dataclasses import is_dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, ValidationError

from benchmarks.systems.audit import Exact
from fedmix import FedmixError
from fedmix.federation.node import Node
from fedmix.federation.view import NodeView
from fedmix.flower import InProcessGrid, make_client_app, records
from fedmix.recipes.catalogue import AnyRequest
from fedmix.recipes.private.labels import AskLabels
from fedmix.schema.given import hold
from tests.recipes.private.panels import panel, run

KINDS = {"counts", "octaves", "means", "squares", "steps", "gains", "metrics"}
CASES = ["gaussian", "listed", "classes", "three classes", "rare", "count"]
numbers = st.sampled_from([0, 1e-99, -1e-12, 1, -3, 1e4, 1e12, -1e12, 1e99, -1e99, np.nan])
# The ends of float64, and of the ranges that a node allows.
SIZES = [5e-324, 1e-300, 1e-150, 1e-60, 1e-9, 1e9, 1e60, 1e150, 1e300, 1.79e308, np.inf]
EXTREMES = [*SIZES, 0.0, -1e-300, -1.0, -1e60, -1e150, -1.79e308, np.nan]
measures = st.sampled_from([1e-30, 0.5, 1, 1e30])
TARGETS = {
    "classes": st.sampled_from(["yes", "no", "unheard of"]),
    "three classes": st.sampled_from(["yes", "no", "maybe", "unheard of"]),
    "rare": st.sampled_from([0, 1]),
    "count": st.sampled_from([0, 1, 10**6, 10**15]),
}


def table_of(case):
    family = {"listed": "gaussian", "three classes": "classes", "rare": "classes"}.get(case, case)
    table = panel(family, clients=40, rows=4, spread=float(case != "listed"))
    if case == "three classes":
        table.loc[table["x"] > 0.5, "y"] = "maybe"
    if case == "rare":
        table["y"] = 1 * (table.index % 40 == 0)
    return family, table.assign(weight=1.0 + table.index % 2, days=1.0 + table.index % 3)


def held(table, family):
    exposure = "days" if family == "count" else None
    return hold(table, "y", "client", sample_weight="weight", exposure=exposure)


@cache
def requests(case):
    """Of a real fit, the last of each kind, and of each model."""
    (family, table), last = table_of(case), {}
    app = make_client_app(lambda _: held(table, family))

    def overheard(message, context):
        request = records.unpack(message.content, AnyRequest)
        models = [
            (one.mixture.rank, len(one.mixture) > 1)
            for one in getattr(request.question, "steps", ())
        ]
        last[request.question.kind, *models] = request
        return app(message, context)

    deviation = False if case == "listed" else None
    run(
        InProcessGrid(overheard, [{}]),
        family=family,
        epsilon=1e4,
        deviation=deviation,
        max_exchanges=30,
    )
    return [request for (kind, *_), request in last.items() if kind in {*KINDS, "rates"}]


def moves(case, request, wild):
    family, table = table_of(case)
    tables = table, pd.concat([table[:50], wild.assign(client=99), table[50:]], ignore_index=True)
    without, within = (Node(held(one, family)).answer(request, Exact(1, ())) for one in tables)
    return [float((a - b).norm()) for a, b in zip(within, without, strict=True)]


def wild_clients(case):
    labels, y = st.sampled_from(["n", "e", "elsewhere", None]), numbers.filter(np.isfinite)
    row = st.tuples(numbers, labels, TARGETS.get(case, y), measures, measures)
    columns = ["x", "region", "y", "weight", "days"]
    return st.builds(
        lambda rows, times: pd.DataFrame(rows * times, columns=columns).astype({"x": float}),
        st.lists(row, min_size=1, max_size=5),
        st.sampled_from([1, 1, 30]),
    )


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=6)
@given(st.data())
def test_in_every_question(case, data):
    wild = data.draw(wild_clients(case))
    assert {request.question.kind for request in requests(case)} >= KINDS - {"gains"}
    assert case != "rare" or "rates" in {one.question.kind for one in requests(case)}
    for request in requests(case):
        assert all(move <= 1 + 1e-9 for move in moves(case, request, wild)), request.question.kind


def test_a_wild_client_comes_near_the_bound_in_every_question():
    wild = pd.DataFrame({"x": [50.0, -9], "region": "n", "y": [1e6, 0], "weight": 9.0, "days": 9.0})
    largest = {r.question.kind: max(moves("gaussian", r, wild)) for r in requests("gaussian")}
    assert largest.keys() == KINDS and min(largest.values()) > 0.6


def numbers_in(value, path=()):
    """The path to every float and every array of floats in a request."""
    if isinstance(value, float) or (torch.is_tensor(value) and value.numel()):
        yield path
    elif isinstance(value, tuple):
        for place, entry in enumerate(value):
            yield from numbers_in(entry, (*path, place))
    elif is_dataclass(value) or isinstance(value, BaseModel):
        for name, entry in vars(value).items():
            yield from numbers_in(entry, (*path, name))


def with_number(value, path, number, scaled):
    """Rebuilt as a node would on arrival, so that it may be refused."""
    if not path:
        return value * number if scaled else value * 0 + number
    step, *rest = path
    if isinstance(value, tuple):
        entries = [
            *value[:step],
            with_number(value[step], rest, number, scaled),
            *value[step + 1 :],
        ]
        return value._make(entries) if hasattr(value, "_make") else tuple(entries)
    change = {step: with_number(getattr(value, step), rest, number, scaled)}
    return replace(value, **change) if is_dataclass(value) else type(value)(**vars(value) | change)


def holds_or_is_refused(case, request, changes, wild):
    """False if the node refuses, which it must do with no rows to go by."""
    try:
        for change in changes:
            request = with_number(request, *change)
        request.blank()
    except (FedmixError, ValidationError):
        return False
    assert all(move <= 1 + 1e-9 for move in moves(case, request, wild)), changes
    return True


def summed_numbers(request):
    """The finished model goes to the node's user, and into no sum."""
    return [path for path in numbers_in(request) if "fitted" not in path]


@pytest.mark.trial
@pytest.mark.parametrize("case", ["gaussian", "rare", "count"])
def test_whatever_one_number_in_a_question_is(case):
    y = {"gaussian": [1e99, 0], "count": [10**15, 0]}.get(case, [1, 0])
    wild = pd.DataFrame({"x": [-1e99, 2], "region": "n", "y": y, "weight": [1e30, 1e-30]})
    rng, answered, names = np.random.default_rng(0), 0, set()
    for request in {one.question.kind: one for one in requests(case)}.values():
        for path in summed_numbers(request):
            names.add(path[-1])
            for number in rng.choice(EXTREMES, 2, replace=False).tolist():
                change = path, number, False
                answered += holds_or_is_refused(case, request, [change], wild.assign(days=1e-30))
    assert names >= {"row_weight", "dispersions", "bounds", "rotation", "centre", "scale", "cost"}
    assert answered > 100


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=40)
@given(st.data())
def test_whatever_several_numbers_are_at_once(case, data):
    request = data.draw(st.sampled_from([one for one in requests(case) if one.whitening]))
    paths = st.sampled_from(summed_numbers(request))
    changes = data.draw(st.lists(st.tuples(paths, st.sampled_from(EXTREMES), st.booleans())))
    wild = data.draw(wild_clients(case))
    for change in changes:  # so that one refusal does not hide the other changes
        with suppress(FedmixError, ValidationError):
            request = with_number(request, *change)
    holds_or_is_refused(case, request, [], wild)


@pytest.mark.parametrize(
    ("weight", "dispersion", "answered"), [(1e308, 1e-300, False), (1e59, 1e-59, True)]
)
def test_lengths_that_underflow_hide_no_client(weight, dispersion, answered):
    request = next(one for one in requests("gaussian") if one.question.kind == "steps")
    step = "question", "steps", 0
    changes = [
        (("whitening", "response", "row_weight"), weight, False),
        ((*step, "mixture", "dispersions"), dispersion, False),
        ((*step, "bounds"), 1e-9, False),
    ]
    wild = pd.DataFrame({"x": [50.0, -9], "region": "n", "y": 1e6, "weight": 1e-30, "days": 1.0})
    assert holds_or_is_refused("gaussian", request, changes, wild) == answered


def test_how_one_client_writes_its_id_changes_no_other_clients_rows():
    request = next(one for one in requests("gaussian") if one.question.kind == "gains")
    family, table = table_of("gaussian")
    table["client"] = table["client"].astype(float).astype(str)
    tables = table, pd.concat([table, table[:1].assign(client="one row")], ignore_index=True)
    torch.testing.assert_close(
        *(Node(held(one, family)).answer(request, Exact(1, ())) for one in tables)
    )


@pytest.mark.parametrize("name", ["centre", "rotation", "explained"])
def test_a_whitening_that_would_fail_only_on_a_row_is_refused_on_arrival(name):
    request = requests("gaussian")[-1]
    single = {name: getattr(request.whitening, name).float()}
    with pytest.raises(FedmixError, match="wrong shape or type"):
        replace(request, whitening=replace(request.whitening, **single))


@pytest.mark.parametrize("labels", [1, 7, 1500])
def test_a_clients_labels_weigh_1_together(labels):
    table = panel("classes", clients=40)
    wild = pd.DataFrame(
        {"client": 99, "x": 0, "region": ["n", *(f"r{n}x" for n in range(labels - 1))]}
    )
    without, within = (
        AskLabels(True, True).weighed(
            replace(NodeView.empty(0, 1), data=lambda one=one: hold(one, "y", "client"))
        )
        for one in (table, pd.concat([table, wild.assign(y="yes")], ignore_index=True))
    )
    for before, after in zip(without, within, strict=True):
        move = torch.tensor(after["sum"].sub(before["sum"], fill_value=0).to_numpy())
        assert float(move.norm()) == pytest.approx(1) and (move > 1e-9).sum() <= 1000
