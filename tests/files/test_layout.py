"""Tables laid out for people to read."""

import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fedmix.errors import FedmixError
from fedmix.files.reading import read_table
from fedmix.schema import Table
from tests.files.examples import parsed, saved, sheet_of

HEADER = "client,x,y\n"
A, B = "a,1,10\na,2,20\n", "b,3,30\nb,5,45\n"


def assert_is_the_plain_table(table, note):
    assert table.clients.tolist() == list("aabb")
    assert table.features.to_dict("list") == {"x": [1, 2, 3, 5]}
    assert table.y.tolist() == [10, 20, 30, 45]
    assert note in " ".join(table.notes)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        (f"{A}a Total,,30\n{B}b Total,,75\nGrand Total,,105\n", "rows 4, 7, 8 skipped"),
        (f"{A}Subtotal,3,30\n{B}Subtotal,8,75\n", "rows 4, 7 skipped: each holds totals"),
        (f"Total a,3,30\n{A}Total b,8,75\n{B}", "rows 2, 5 skipped"),
        (f"All shops,11,105\n{A}{B}", "row 2 skipped: it holds totals"),
        (f"{A}a Ergebnis,,30\n{B}Gesamtergebnis,,105\n", "rows 4, 7 skipped"),
        (f"{A}{B}Total,,105\n,,\nSource: till,,\n", "row 8 skipped: it holds a footnote"),
        (f"{A}{B}Total,,105\nPrinted on Monday\n", "row 7 skipped: it holds a footnote"),
        (f"{A}{B}Average,2.75,26.25\n", "row 6 skipped: it holds totals"),
        (f"{A}{HEADER}{B}", "row 4 skipped: it holds the header again"),
        (f"{A}\ufeff{HEADER.upper()}{B}", "row 4 skipped: it holds the header again"),
    ],
)
def test_rows_that_are_not_data_are_skipped(tmp_path, rows, note):
    assert_is_the_plain_table(parsed(saved(tmp_path, HEADER + rows)), note)


def test_clients_and_labels_that_only_sound_like_totals_are_kept(tmp_path):
    rows = f"{A}Total Wine,3,30\nTotal Wine,4,41\nTotal Wine,5,52\n{B}Sum Li,2,7\n"
    table = parsed(saved(tmp_path, HEADER + rows))
    assert len(table.y) == 8 and not table.notes
    assert len(parsed(saved(tmp_path, f"{HEADER}{A}All Stars,3,7\n{B}")).y) == 5


def test_a_common_label_is_kept_though_small_counts_add_up_by_chance(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(1, 4, (200, 40))).add_prefix("q")
    frame = frame.assign(client="a", y=1, rating=rng.choice(["good", "average", "ok", "bad"], 200))
    assert len(parsed(saved(tmp_path, frame.to_csv(index=False))).y) == 200


def test_a_row_cut_short_is_no_footnote(tmp_path):
    with pytest.raises(FedmixError, match="row 4 has 1 field"):
        read_table(saved(tmp_path, f"{HEADER}{A}b"))


def test_joined_files_must_have_one_order(tmp_path):
    with pytest.raises(FedmixError, match="row 4 repeats the header with the columns in another"):
        read_table(saved(tmp_path, f"{HEADER}{A}client,y,x\n{B}"))


def test_merged_cells_are_filled(tmp_path):
    rows = [["client", "x", "y"], ["a", 1, 10], [None, 2, 20], ["b", 3, 30], [None, 5, 45]]
    table = parsed(sheet_of(tmp_path, rows, merged=["A2:A3", "A4:A5"]))
    assert_is_the_plain_table(table, "2 merged cells filled")


def test_ids_on_first_rows_only_are_refused(tmp_path):
    with pytest.raises(FedmixError, match="'client' names a client only on the first row"):
        parsed(saved(tmp_path, f"{HEADER}a,1,1\n,2,2\n,3,3\nb,4,4\n,5,5\n"))


@pytest.mark.parametrize("expect", [("client", "y"), ("client", "x", "z"), ()])
@pytest.mark.parametrize("merged", [None, [], ["A1:A2", "B1:C1", "D1:D2"]])
def test_names_come_from_both_rows_of_a_header(tmp_path, merged, expect):
    rows = [
        ["client", "Drivers", None, "y"],
        [None, "x", "z", None],
        ["a", 1, 2, 3],
        ["b", 4, 5, 6],
    ]
    text = "\n".join(",".join(str(cell or "") for cell in row) for row in rows)
    path = saved(tmp_path, text) if merged is None else sheet_of(tmp_path, rows, merged=merged)
    frame = read_table(path, expect=expect)
    assert list(frame) == ["client", "x", "z", "y"] and frame.index.tolist() == [3, 4]


@pytest.mark.parametrize(
    "top", ["client,May,,June,,y\n,x,z,x,z,", ",May,May,June,June,\nclient,x,z,x,z,y"]
)
def test_a_heading_tells_equal_names_apart(tmp_path, top):
    table = parsed(saved(tmp_path, f"{top}\na,1,2,3,4,5\n"))
    assert list(table.features) == ["May x", "May z", "June x", "June z"]


def test_a_title_does_not_name_the_saved_row_numbers(tmp_path):
    table = parsed(saved(tmp_path, "Report:,Sales\n,client,x,y\n0,a,1,2\n1,b,3,4\n"))
    assert list(table.features) == ["x"]


def test_a_subtotal_of_one_row_is_known_by_its_label(tmp_path):
    table = parsed(saved(tmp_path, f"{HEADER}a,1,2\na Total,1,2\nb,3,4\nTotal b,3,4\n"))
    assert table.clients.tolist() == ["a", "b"]


def test_equal_names_matter_only_if_the_column_is_used(tmp_path):
    path = saved(tmp_path, "client,x,y,note,Note \na,1,2,p,q\n")
    assert list(parsed(path, features=["x"]).features) == ["x"]
    assert list(parsed(path, exclude=["note"]).features) == ["x"]
    with pytest.raises(FedmixError, match="columns 4 and 5 are both named"):
        parsed(path)


def test_row_numbers_are_skipped_or_noted():
    def table_of(columns, **options):
        return Table.from_frame(pd.DataFrame(columns), ["a"] * 12, [1] * 12, **options)

    skipped = table_of({"X": range(1, 13)})
    assert skipped.features.empty and "row numbers that R or pandas saved" in skipped.notes[0]
    assert list(table_of({"X": range(1, 13)}, features=["X"]).features) == ["X"]
    for columns in ({"X": range(1, 25, 2)}, {"line": range(12)}):
        kept = table_of(columns)
        assert list(kept.features) == list(columns) and "looks like row numbers" in kept.notes[0]
    assert not table_of({"X": [1.5, 2] * 6}).notes


@pytest.mark.parametrize("names", [("1", "2"), ("first one", "other")])
def test_what_r_writes_by_default(tmp_path, names):
    text = '"client" "x" "y"\n"{}" "a \\"b\\"" NA 1.5\n"{}" "c, d" 2 3\n'.format(*names)
    table = parsed(saved(tmp_path, text, "table.txt"))
    assert table.clients.tolist() == ['a "b"', "c, d"] and table.y.tolist() == [1.5, 3]


def test_formatting_far_away_costs_nothing(tmp_path):
    book = openpyxl.load_workbook(path := sheet_of(tmp_path, [["client", "y"], ["a", 1]]))
    book.active["XFD2000"].number_format = "0.0"
    book.save(path)
    tracemalloc.start()
    frame = read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frame.shape == (1, 2) and peak < 20e6


def with_saved_value(path, value, settings=b'fullCalcOnLoad="1"'):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            part = re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, part)
            archive.writestr(name, part.replace(b'fullCalcOnLoad="1"', settings))
    return path


def test_formulas_need_their_values(tmp_path):
    def book():
        return sheet_of(tmp_path, [["client", "x", "y"], ["a", "=2*2", 1]])

    message = "'x' has formulas that were saved without their values, from row 2"
    with pytest.raises(FedmixError, match=message):
        parsed(book())
    with pytest.raises(FedmixError, match=message):
        parsed(with_saved_value(book(), 0))
    assert parsed(book(), exclude=["x"]).y.tolist() == [1]
    assert parsed(with_saved_value(book(), 4)).features["x"].tolist() == [4]
    assert parsed(with_saved_value(book(), 0, settings=b"")).features["x"].tolist() == [0]
