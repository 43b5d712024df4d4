"""A column is read at prediction, and on every node, as it was read in training."""

import numpy as np
import pandas as pd
import pytest

from fedmix.errors import FedmixError
from fedmix.files.reading import read_table
from fedmix.schema import Encoding, Survey, Table
from tests.files.examples import parsed, saved, sheet_of, trained

GERMAN = "client\tx\ty\na\t2.852\t1692,25\nb\t2.158\t1373,5\n"
WAYS = {"text": 4.0, "workbook": 0.04, "points": 4.0, "fractions": 0.04}  # and how each has 4%


def percentages(folder, way, points, column="x"):
    """A table whose column holds these percentages, written in one of the `WAYS`."""
    other, name = "y" if column == "x" else "x", f"{way}-{len(points)}"
    cells = [f"{p}%" if way == "text" else p if way == "points" else p / 100 for p in points]
    rows = [["client", column, other], *(["a", cell, 1] for cell in cells)]
    if way == "workbook":
        return sheet_of(folder, rows, percent="B", name=f"{name}.xlsx")
    return saved(folder, "\n".join(",".join(map(str, row)) for row in rows), f"{name}.csv")


def released(encoding):
    """As version 1 of the model file held it."""
    stored = encoding.to_stored()
    del stored["outcome"]
    for feature in stored["features"]:
        del feature["spread"], feature["spelling"]["decimal"], feature["spelling"]["fraction"]
    return Encoding.from_stored(stored)


def encoded(encoding, path, **options):
    x, notes, _ = encoding.read(read_table(path, expect=encoding.columns, **options))
    return x[:, 0].tolist(), " ".join(notes)


def fitted_on(values):
    table = Table.from_frame(pd.DataFrame({"x": values}), range(len(values)), np.ones(len(values)))
    return Encoding.agree([Survey.of(table)])


@pytest.mark.parametrize("later", ["text", "workbook"])
@pytest.mark.parametrize("first", WAYS)
def test_percentages_keep_the_scale_of_training(tmp_path, first, later):
    encoding = trained(percentages(tmp_path, first, [3, 5, 7]))
    rows = percentages(tmp_path, later, [4])
    values, notes = encoded(encoding, rows)
    assert values == encoded(released(encoding), rows)[0] == pytest.approx([WAYS[first]])
    assert bool(notes) == (first == "points" or (first, later) == ("fractions", "text"))


@pytest.mark.parametrize("later", ["text", "workbook"])
@pytest.mark.parametrize("first", WAYS)
def test_so_does_a_target(tmp_path, first, later):
    encoding = trained(percentages(tmp_path, first, [3, 5, 7], "y"))
    y, _ = encoding.targets(read_table(percentages(tmp_path, later, [4], "y")))
    assert y.tolist() == pytest.approx([WAYS[first]])


@pytest.mark.parametrize(("first", "later"), [("text", "fractions"), ("workbook", "points")])
def test_bare_numbers_on_the_other_scale_get_a_note(tmp_path, first, later):
    encoding = trained(percentages(tmp_path, first, [3, 5, 7]))
    assert "100 times off" in encoded(encoding, percentages(tmp_path, later, [4]))[1]


def test_a_workbook_may_mix_percent_cells_and_text(tmp_path):
    path = sheet_of(tmp_path, [["client", "x", "y"], ["a", 0.03, 1], ["a", "5%", 1]], percent="B")
    assert parsed(path).features["x"].tolist() == [0.03, 0.05]


@pytest.mark.parametrize("second", ["workbook", "points", "fractions"])
def test_nodes_share_one_scale_of_percentages(tmp_path, second):
    paths = percentages(tmp_path, "text", [4]), percentages(tmp_path, second, [4, 4])
    encoding, four = trained(*paths), 0.04 if second == "fractions" else 4
    tables = [Table.from_bytes(parsed(path).to_bytes()).take(np.array([0])) for path in paths]
    values = [encoding.encode(table.features).item() for table in tables]
    assert [*values, *encoding.means] == pytest.approx([four] * 3)


def test_nodes_whose_targets_differ_in_scale_are_refused(tmp_path):
    with pytest.raises(FedmixError, match="the target 'y' has 12% as 12 on some nodes"):
        trained(*(percentages(tmp_path, way, [4], "y") for way in ("text", "workbook")))


def test_the_decimal_mark_of_training_holds(tmp_path):
    encoding = trained(saved(tmp_path, GERMAN))
    rows = saved(tmp_path, "client\tx\ty\na\t2.499\t1.500\n", "next.tsv")
    assert encoded(encoding, rows) == ([2499], "")
    assert encoding.targets(read_table(rows))[0].tolist() == [1500]
    assert encoded(encoding, rows, decimal=".")[0] == [2.499]
    assert encoded(encoding, saved(tmp_path, "x,z\n2499.5,1\n"))[0] == [2499.5]
    values, notes = encoded(released(encoding), rows)
    assert values == [2499] and "was read with ','" in notes


def test_the_scale_settles_a_mark_that_has_changed(tmp_path):
    encoding = trained(saved(tmp_path, "client;x;y\na;1,25;1\nb;2,5;2\n"))
    values, notes = encoded(encoding, saved(tmp_path, "client,x\na,1.375\n"))
    assert values == [1.375] and "was read with '.'" in notes


def test_a_mark_that_nothing_shows_is_noted_or_checked_against_other_nodes(tmp_path):
    unclear = saved(tmp_path, "client\tx\ty\nc\t2.499\t1500\n", "unclear.tsv")
    assert "'x' does not show its decimal mark" in parsed(unclear).notes[0]
    with pytest.raises(FedmixError, match="set `decimal`"):
        trained(saved(tmp_path, GERMAN), unclear)
    assert trained(saved(tmp_path, "client,x,y\na,2.5,1\n"), unclear).means == pytest.approx(
        [2.4995]
    )


@pytest.mark.parametrize(
    ("training", "later", "outside"),
    [
        ([1000, 2000, 3000], [2.5], True),
        ([1000, 2000, 3000], [2e6, 1e6, None], True),
        ([1000, 2000, 3000], [2e6, 2000], False),
        ([1000, 2000, 3000], [3500], False),
        ([1000, 2000, 3000], [None], False),
        ([-1, 0, 1], [0.001], False),
        ([-1, 0, 1], np.linspace(-0.001, 0.001, 20), True),
        ([0] * 99 + [1], [1], False),
        ([0.1] * 3, [0.1], False),
        (["2024-01-01", "2024-03-01"], ["2024-03-08"], False),
        (["2024-01-01", "2024-03-01"], ["1924-03-08"], True),
    ],
)
def test_a_column_wholly_outside_its_scale_gets_a_note(training, later, outside):
    notes = fitted_on(training).read(pd.DataFrame({"x": later})).notes
    assert any("'x' lies wholly outside" in note for note in notes) == outside


def test_a_sums_only_node_withholds_the_spread_of_a_rare_column():
    table = Table.from_frame(pd.DataFrame({"x": [1, 5, None]}), list("aab"), [1, 2, 3])
    assert [Survey.of(table, least).columns[0].spread for least in (1, 2)] == [2, 0]
