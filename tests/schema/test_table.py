import numpy as np
import pandas as pd
import pytest

from fedmix.errors import FedmixError
from fedmix.schema import Table, has_column, ids_as_text, target_values


def table_of(cells, **options):
    frame = pd.DataFrame({"client": "a", "x": cells, "y": 1.0})
    return Table.from_frame(frame, "client", "y", **options)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([7, 8]), ["7", "8"]),
        (pd.Series([7.0, np.nan, 7.5]), ["7", "", "7.5"]),
        (["007", "7", "7.0", "NA", " a ", None], ["007", "7", "7.0", "NA", "a", ""]),
        (["7.0", "", "8.0"], ["7", "", "8"]),
        ([7, 7.0, "b"], ["7", "7", "b"]),
        (pd.Categorical(["b", None]), ["b", ""]),
        (np.array([[1], [2]]), ["1", "2"]),
    ],
)
def test_ids_as_text(values, expected):
    assert ids_as_text(values).tolist() == expected


def test_rows_without_client_or_target_are_left_out_and_counted():
    frame = pd.DataFrame(
        {"c": ["a", "", "b", "b", "d"], "x": ["1", "2", "3", "4", "?"], "y": [1, 2, "", "n/a", 5]}
    )
    table = Table.from_frame(frame, "c", "y")
    assert table.clients.tolist() == ["a", "d"]
    assert table.y.tolist() == [1, 5]
    assert table.notes == (
        "1 row left out for having no client",
        "2 rows left out for having no target",
        "missing values filled with the pooled mean or frequencies: 1 in 'x'",
    )


def test_series_are_aligned_by_position_and_never_become_features():
    frame = pd.DataFrame({"x": [1, 2], "who": ["a", "b"], "price": [3, 4]}, index=[9, 9])
    table = Table.from_frame(frame, frame.who, pd.Series([5, 6], index=[1, 0], name="price"))
    assert (table.client, table.target) == ("who", "price")
    assert table.y.tolist() == [5, 6]
    assert table.features.to_dict("list") == {"x": [1, 2]}


def test_labels_that_are_not_strings():
    frame = pd.DataFrame([[1, 2, 3], [4, 5, 6]])
    assert Table.from_frame(frame, 0, 2).features.to_dict("list") == {"1": [2, 5]}
    table = Table.from_frame(frame, np.array([7, 8]), pd.Series([0.5, 1.5], name=0))
    assert list(table.features) == ["0", "1", "2"]
    assert has_column(frame, "1")
    assert not has_column(frame, 3)


def test_features_are_chosen_and_excluded_by_name():
    frame = pd.DataFrame([range(5)], columns=["client", "a", "B ", "c", "y"])
    assert list(Table.from_frame(frame, "client", "y", features=["C", "b"]).features) == ["c", "B"]
    assert list(Table.from_frame(frame, "client", "y", exclude=["b"]).features) == ["a", "c"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"client": "who"}, "no column 'who', only 'client', 'y'; check --client"),
        ({"client": "Y"}, "same column"),
        ({"target": [1, 2]}, "2 targets for 1 row"),
        ({"target": [np.nan]}, "no row has both"),
        ({"features": ["y"]}, "take it out of --features"),
        ({"exclude": ["z"]}, "check --exclude"),
    ],
)
def test_bad_choices_are_refused(arguments, message):
    frame = pd.DataFrame({"client": ["a"], "y": [1]})
    with pytest.raises(FedmixError, match=message):
        Table.from_frame(frame, **{"client": "client", "target": "y"} | arguments)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "secret", "3"], "'secret' is not a number"),
        ([1, "secret", 3], "'secret' is not a number"),
        (["1", "secret", "2", "secret", "secret"], r"'secret' is not a number \(and 2 more"),
        (["1", "\x1b[2J", "3"], r"'\\x1b\[2J' is not a number"),
        (["1.234", "1,5", "2.345", "0.5"], "'1,5' is not a number"),
        (["1 kg", "2 lb", "3 kg"], "'2 lb' is not a number"),
        (["1", "2%", "3"], "'2%' is not a number"),
        ([1, np.inf], "'inf' is infinite"),
        (["1", "-Infinity"], "'-Infinity' is infinite"),
        (["2024-01-31", "2024-02-30"], "'2024-02-30' is not a date"),
        (["01/01/2024", "01/02/2024"], "'01/02/2024' could have the day or the month first"),
        (["31/01/2024", "01/31/2024"], "'01/31/2024' is not a date with the day first"),
    ],
)
def test_a_bad_cell_is_named_but_stays_out_of_the_cause(cells, message):
    with pytest.raises(FedmixError, match=f"row 1, column 'x': {message}") as refusal:
        table_of(cells)
    assert f"'{cells[1]}'" not in refusal.value.cause
    assert "column 'x'" in refusal.value.cause


@pytest.mark.parametrize(("day_first", "date"), [(True, "2024-02-01"), (False, "2024-01-02")])
def test_the_order_of_dates_can_be_given(day_first, date):
    assert table_of(["01/02/2024"], day_first=day_first).features.x[0] == pd.Timestamp(date)


@pytest.mark.parametrize(
    "cell",
    ["2024-04", "2024M04", "04/2024", "Apr-24", "April 2024", "APR2024", "2024-Apr", "2024Q2"],
)
def test_a_month_or_a_quarter_is_its_first_day(cell):
    assert table_of([cell]).features.x[0] == pd.Timestamp("2024-04-01")


@pytest.mark.parametrize(
    "cells",
    [
        ["2010-11", "2011-12"],
        ["2024-12", "2024-13"],
        ["2014Q1", "2014", "2014Q2"],
        ["Market-24", "Decor-01"],
        ["Mon", "May"],
        ["Q1", "Q2"],
    ],
)
def test_labels_that_resemble_dates_stay_labels(cells):
    assert table_of(cells).features.x.tolist() == cells


def test_categorical_keeps_labels_as_written():
    cells = ["01", "1", "None", "x"]
    assert table_of(cells, categorical=["x"]).features.x.tolist() == cells
    table = table_of(["None", "some"])
    assert table.features.x.isna().tolist() == [True, False]
    assert "--categorical" in table.notes[0]


def test_a_boolean_target_counts_as_one_and_zero():
    frame = pd.DataFrame({"typed": [True, False], "text": ["TRUE", "false"]})
    assert target_values(frame, "typed").tolist() == target_values(frame, "text").tolist() == [1, 0]


def test_nested_cells_are_refused():
    with pytest.raises(FedmixError, match="holds lists"):
        table_of([[1, 2], [3, 4]])


def test_take_and_bytes_keep_everything():
    frame = pd.DataFrame(
        {
            "client": ["007", "b", "c"],
            "mass": ["1 kg", "", "3 kg"],
            "day": ["31/01/2024", "", "01/02/2024"],
            "word": ["p", None, "q"],
            "code": [1, None, 2],
            "y": [1, 2, 3],
        }
    )
    table = Table.from_frame(frame, "client", "y", categorical=["code"]).take(np.array([1, 0]))
    copy = Table.from_bytes(table.to_bytes())
    pd.testing.assert_frame_equal(copy.features, table.features)
    assert copy.clients.tolist() == ["b", "007"]
    assert copy.y.tolist() == [2, 1]
    assert (copy.notes, copy.spellings) == (table.notes, table.spellings)
    with pytest.raises(FedmixError, match="damaged"):
        Table.from_bytes(table.to_bytes()[:200])


def test_a_long_table_is_parsed_as_a_short_one_is():
    short = pd.DataFrame({"a": ["1.5", ""], "b": ["1970-01-02", ""], "c": ["p", "NA"], "y": "1"})
    long = short.iloc[np.arange(100_000) % 2]
    first, second = (
        Table.from_frame(frame, np.ones(len(frame), int), "y") for frame in (short, long)
    )
    pd.testing.assert_frame_equal(second.features[-2:].reset_index(drop=True), first.features)


def test_a_few_numbers_beside_ranges_are_labels():
    cells = ["0", "1", "2-4", "5+", "1"]
    assert table_of(cells).features.x.tolist() == cells
    for measurements in ["1.5", "<1", "2"], [*map(str, range(5, 30)), "<5"]:
        with pytest.raises(FedmixError, match="is not a number"):
            table_of(measurements)
