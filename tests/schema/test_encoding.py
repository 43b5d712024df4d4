import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from fedmix.errors import FedmixError
from fedmix.schema import Encoding, Survey, Table

FRAME = pd.DataFrame(
    {
        "size": [1, 2, None, 9, 4],
        "season": ["winter", "autumn", "winter", None, "spring"],
        "day": ["1970-01-02", "1970-01-04", None, "1970-01-06 12:00", "1970-01-03 12:00"],
        "member": [True, True, False, True, True],
    }
)


def table_of(columns, clients=None, **options):
    frame = pd.DataFrame(columns)
    clients = np.arange(len(frame)) if clients is None else clients
    return Table.from_frame(frame, clients, np.zeros(len(frame)), **options)


def agreed(*nodes, **options):
    return Encoding.agree([Survey.of(table_of(columns, **options)) for columns in nodes])


def test_missing_values_take_pooled_means_and_frequencies():
    encoding = agreed(FRAME)
    assert encoding.names == ["size", "season=spring", "season=winter", "day (days)", "member"]
    assert encoding.means == [4, 0.25, 0.5, 3, 0.8]
    assert encoding.encode(FRAME).tolist() == [
        [1, 0, 1, 1, 1],
        [2, 0, 0, 3, 1],
        [4, 0, 1, 3, 0],
        [9, 0.25, 0.5, 5.5, 1],
        [4, 1, 0, 2.5, 1],
    ]
    assert encoding.notes[0].endswith("1 in 'size', 1 in 'season', 1 in 'day'")


def test_nodes_of_one_row_agree_with_the_undivided_table():
    surveys = [Survey.of(table_of(FRAME.iloc[[row]])) for row in range(5)]
    assert {Encoding.agree(order) for order in permutations(surveys)} == {agreed(FRAME)}


def test_nodes_may_differ_in_order_case_and_categories():
    nodes = [{"b": [1], "a": ["x"]}, {"A ": ["y"], "B": [5]}, {"b": [None], "a": ["X"]}]
    encoding = agreed(*nodes)
    assert encoding == agreed(*reversed(nodes))
    assert encoding.names == ["a=y", "b"]
    assert encoding.means == [1 / 3, 3]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"x": ["word"]}, r"kind of column 'x' \(number on 1 node, text on 1 node\)"),
        ({"z": [1]}, "column 'x' is absent from 1 of 2 nodes"),
        ({"x": ["1 lb"]}, "different units"),
    ],
)
def test_real_conflicts_are_refused(other, message):
    with pytest.raises(FedmixError, match=message):
        agreed({"x": ["1 kg"]}, other)


def test_nodes_must_share_a_target():
    frame = pd.DataFrame({"client": [1], "a": [1], "b": [1]})
    with pytest.raises(FedmixError, match="different targets"):
        Encoding.agree([Survey.of(Table.from_frame(frame, "client", name)) for name in "ab"])


def test_prediction_takes_other_orders_extra_columns_and_unseen_categories():
    rows = pd.DataFrame(
        {"MEMBER": ["no", "1"], "z": 0, "day": "", "Season ": ["summer", "Winter"], "size": "7"}
    )
    encoding = agreed(FRAME)
    assert encoding.encode(rows).tolist() == [[7, 0.25, 0.5, 3, 0], [7, 0, 1, 3, 1]]
    assert encoding.read(rows).notes == [
        "missing values filled with the pooled mean or frequencies: 2 in 'day'",
        "values in unseen categories given the pooled frequencies: 1 in 'season'",
    ]
    assert encoding.encode(rows.iloc[:0]).shape == (0, 5)
    with pytest.raises(FedmixError, match="no column 'size'"):
        encoding.encode(rows.drop(columns="size"))


def test_a_node_that_missed_the_survey_can_encode():
    encoding = agreed({"room": ["attic", "hall", "07", "hall"], "x": [1, 1, 3, 3]})
    late = table_of({"x": [None], "room": ["07"]})
    assert encoding.encode(late.features).tolist() == [[0, 0, 2]]


def test_dates_are_read_as_in_training_or_refused():
    rows = pd.DataFrame({"day": ["01/02/1970"]})
    assert agreed({"day": ["31/01/1970"]}).encode(rows).item() == 31
    assert agreed({"day": ["01/31/1970"]}).encode(rows).item() == 1
    iso = agreed({"day": ["1970-01-31"]})
    assert iso.read(rows, day_first=True).x.item() == 31
    with pytest.raises(FedmixError, match="--day-first or --month-first"):
        iso.encode(rows)
    with pytest.raises(FedmixError, match="not a date with the day first"):
        agreed({"day": ["31/01/1970"]}).encode(pd.DataFrame({"day": ["1/2/1970", "1/31/1970"]}))
    with pytest.raises(FedmixError, match="'44958' is not a date"):
        iso.encode(pd.DataFrame({"day": [44958]}))


def test_units_are_kept_and_checked():
    encoding = agreed({"mass": ["1 kg", "2.5kg"], "cost": ["$1,000.50", "-$2"]})
    assert encoding.names == ["mass (kg)", "cost ($)"]
    assert encoding.means == [1.75, 499.25]
    with pytest.raises(FedmixError, match="'5 g' is not a number in 'kg'"):
        encoding.encode(pd.DataFrame({"mass": ["5 g"], "cost": [1]}))


def test_letter_case_separates_only_named_categories():
    genes = {"gene": ["AA", "Aa", "aa", "aa", "bb"]}
    assert agreed(genes).names == ["gene=bb"]
    assert "merged 2 spellings" in agreed(genes).notes[0]
    assert agreed(genes, categorical=["gene"]).names == ["gene=Aa", "gene=aa", "gene=bb"]


def test_constant_numbers_stay_and_useless_columns_are_skipped():
    encoding = agreed({"flat": [0.1] * 3, "word": "same", "empty": None})
    assert (encoding.names, encoding.means) == (["flat"], [0.1])
    assert encoding.notes == (
        "column 'word' skipped: it has fewer than two categories",
        "column 'empty' skipped: it has no values",
    )


def test_a_table_may_have_no_features():
    table = Table.from_bytes(table_of(pd.DataFrame(index=range(3))).to_bytes())
    assert Encoding.agree([Survey.of(table)]).encode(table.features).shape == (3, 0)


@pytest.mark.parametrize("rows", [20, 3_000])
def test_free_text_is_skipped_with_a_note(rows):
    encoding = agreed({"remark": [f"note {i}" for i in range(rows)]})
    assert encoding.names == []
    assert "--categorical" in encoding.notes[0]


def test_limits():
    def words(count):
        return [f"w{i}" for i in range(count)] * 3

    assert len(agreed({"x": words(1_000)}).names) == 999
    with pytest.raises(FedmixError, match="over 1,000 categories"):
        agreed({"x": words(1_001)})
    with pytest.raises(FedmixError, match="expand to 5,994 columns"):
        agreed(dict.fromkeys("abcdef", words(1_000)))
    assert len(agreed(np.ones((2, 4_096))).names) == 4_096
    with pytest.raises(FedmixError, match="5,001 feature columns"):
        table_of(np.ones((2, 5_001)))


@pytest.mark.parametrize("categorical", [[], ["x"]])
def test_categories_of_few_clients_are_withheld(categorical):
    table = table_of(
        {"x": ["p", "p", "rare", "rare", None]}, list("abccd"), categorical=categorical
    )
    survey = Survey.of(table, min_clients=2)
    assert survey.columns[0].categories == {"p": 2}
    assert "rare" not in survey.model_dump_json()


def test_models_survive_json():
    survey = Survey.of(table_of(FRAME.assign(third=1 / 3)))
    for value in (survey, Encoding.agree([survey])):
        assert (
            type(value).model_validate(json.loads(json.dumps(value.model_dump(mode="json"))))
            == value
        )


@pytest.mark.parametrize(
    "damage",
    [
        {"mean": float("nan")},
        {"mean": float("inf")},
        {"present": -1, "missing": 6},
        {"present": 10**15},
        {"missing": 3},
        {"name": "x" * 10_000},
        {"name": "Season"},
        {"categories": {"a": 99}},
    ],
)
def test_an_impossible_survey_is_rejected(damage):
    survey = Survey.of(table_of(FRAME)).model_dump(mode="json")
    survey["columns"][0] |= damage
    with pytest.raises(ValidationError):
        Survey.model_validate(survey)
