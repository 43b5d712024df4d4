"""The survey as sums agrees what the open survey does."""

import numpy as np
import pandas as pd
import pytest
import torch

from fedmix import FedmixError
from fedmix.federation.aggregation import total
from fedmix.federation.context import FitContext
from fedmix.federation.node import Node
from fedmix.federation.request import Request
from fedmix.federation.secure_sum import forms
from fedmix.federation.settings import Settings
from fedmix.recipes.common import tally
from fedmix.recipes.common.census import Census
from fedmix.recipes.common.masked_census import Names
from fedmix.recipes.common.survey import Surveying, agree
from fedmix.schema import Survey, TargetSurvey
from fedmix.schema.given import hold
from fedmix.schema.survey import ColumnSurvey
from tests.federation.test_integers import summed
from tests.support import shops

KNOWN = FitContext(Settings())
REQUEST = Request.of(Surveying(), KNOWN)
TABLE = shops(clients=12).assign(
    stamp=lambda table: 1.7e12 + table["price"],
    rare=lambda table: table["price"].where(table.index > 70),
    empty=np.nan,
    day=pd.date_range("2020-01-01", periods=120),
    share=[f"{n}%" for n in range(120)],
    town=["Ås", "ås", *"abc" * 13, None, *"cd" * 39],
    weight=np.arange(1.0, 121),
)


def censuses(parts, **given):
    return [Node(hold(*part, **given)).answer(REQUEST, masked=True) for part in parts]


def masked_total(answers):
    """And the forms that it took."""
    result, tried = REQUEST.question.form, []
    while isinstance(result, forms.Form):
        tried.append(result.kind)
        sums = summed(result.packing(answers[0]), [*map(result.integers, answers)])
        result = result.read(sums, REQUEST.question, REQUEST.blank())
    return result, tried


def thirds(table, change=lambda last: last):
    return [(part, "sales", "shop") for part in (table[:40], table[40:80], change(table[80:]))]


def leaves(tree):
    if isinstance(tree, dict):
        tree = [*tree.items()]
    return (
        [leaf for entry in tree for leaf in leaves(entry)]
        if isinstance(tree, list | tuple)
        else [tree]
    )


@pytest.mark.parametrize(
    ("parts", "given"),
    [
        (thirds(TABLE), {"sample_weight": "weight"}),
        (thirds(TABLE, lambda last: last.iloc[:, ::-1].rename(columns=str.upper)), {}),
        (thirds(TABLE.assign(sales=TABLE["town"])), {}),
        ([(np.eye(3) * 10.0**n, [0, 1, n], [1, 2, 3]) for n in (0, 3, 9)], {}),
    ],
)
def test_the_same_is_agreed(parts, given):
    answers = censuses(parts, **given)
    census, tried = masked_total(answers)
    (known, origin), (expected, open_origin) = agree(census, KNOWN), agree(total(answers), KNOWN)
    assert tried == ["outline", "values"] and known.sums_only
    torch.testing.assert_close(
        (origin, known.sizes), (open_origin, expected.sizes), rtol=1e-14, atol=0
    )
    assert (known.target, known.columns, known.rows) == (
        expected.target,
        expected.columns,
        expected.rows,
    )
    stored, wanted = (leaves(k.encoding and k.encoding.to_stored()) for k in (known, expected))
    assert stored == [
        pytest.approx(one, rel=1e-14) if isinstance(one, float) else one for one in wanted
    ]


def test_many_labels_take_a_larger_table():
    rows = range(1200)
    table = shops(clients=120).assign(**{c: [f"{c * 30} {n % 300}" for n in rows] for c in "xyz"})
    census, tried = masked_total(censuses([(table, "sales", "shop")] * 2))
    assert tried == ["outline", "outline", "values"]
    assert len(agree(census, KNOWN)[0].encoding.names) == 2 + 3 * 299


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda last: last.assign(wage=1.0), "'wage' is on 1 of 3 nodes"),
        (lambda last: last.drop(columns="price"), "'price' is on 2 of 3 nodes"),
        (lambda last: last.assign(region=1.5), "the kind of column 'region'"),
        (lambda last: last.assign(share=0.5), "column 'share', or on how to write its percentages"),
    ],
)
def test_tables_that_differ_are_refused_before_any_value_is_summed(change, cause):
    outline, answers = Names(), censuses(thirds(TABLE, change))
    sums = summed(outline.packing(answers[0]), [*map(outline.integers, answers)])
    with pytest.raises(FedmixError, match=cause):
        outline.read(sums, REQUEST.question, REQUEST.blank())


def test_no_name_tells_of_a_nodes_numbers():
    table = TABLE.drop(columns="rare")
    first, second = censuses(
        (part, "sales", "shop")
        for part in (table, table[:-7].assign(price=table["price"] + 5, sales=1.5))
    )
    assert tally.tally_of(first).keys() == tally.tally_of(second).keys()


def test_every_field_of_a_survey_is_provided_for():
    """A new one must be made a trait or a sum in the tally, or it would be lost."""
    sums = {"present", "missing", "mean", "spread", "categories", "unlisted", "within"}
    assert ColumnSurvey.model_fields.keys() == tally.COLUMN_TRAITS | sums
    parts = {"rows", "columns", "outcome", "measures"}
    assert Survey.model_fields.keys() == tally.TABLE_TRAITS | parts
    assert TargetSurvey.model_fields.keys() == tally.TARGET_TRAITS | {"labels", "left_out"}
    others = {name for name, kind in Census.__annotations__.items() if kind is not torch.Tensor}
    assert others == {"targets", "tables", "arrays", "columns", "left_out"}
