import unicodedata
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fedmix.errors import FedmixError
from fedmix.files.reading import read_table
from fedmix.schema import Encoding, Survey, Table, client_ids, target_values
from tests.files.examples import saved

HEADER = "client,size,city,day,member,y\n"
ROWS = (
    "007,1200.5,Zürich,1970-01-02,true,1.5\n"
    "7,-2,São Paulo,1970-01-31,false,2\n"
    "NA,3,Zürich,1970-02-01,true,-4\n"
)
CLEAN = HEADER + ROWS
IDS = ["007", "7", "NA"]
Y = [1.5, 2, -4]
X = [[1200.5, 1, 1, 1], [-2, 0, 30, 0], [3, 1, 31, 1]]
CELLS = [
    HEADER.strip().split(","),
    ["007", 1200.5, "Zürich", datetime(1970, 1, 2), True, 1.5],
    [7, -2, "São Paulo", datetime(1970, 1, 31), False, 2],
    ["NA", 3, "Zürich", datetime(1970, 2, 1), True, -4],
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def with_dates(*dates):
    text = CLEAN
    for old, new in zip(["1970-01-02", "1970-01-31", "1970-02-01"], dates, strict=True):
        text = text.replace(old, new)
    return text


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "western code page": CLEAN.encode("cp1252"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "space before quotes": CLEAN.replace(",", ", ").replace("Zürich", '"Zürich"'),
    "trailing separators": each_line(lambda line: line + ","),
    "trailing separators on rows only": HEADER + ROWS.replace("\n", ",\n"),
    "header case and space": " CLIENT,Size ,CITY,Day,Member,Y \n" + ROWS,
    "title": "Sales; by client,,,,,\n,,,,,\n" + CLEAN,
    "metadata": "Client:,ACME\n# Exported 2024\n" + CLEAN,
    "two header rows": "Who,What,,,,\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n7", "\n\n  \n,,,,,\n7") + ",,,,,\n\n",
    "units row": HEADER + ",m²,,,,kg\n" + ROWS,
    "row of dashes": HEADER + ",-,,,,-\n" + ROWS,
    "totals row": CLEAN + "Total,1201.5,,,,-0.5\n",
    "pandas index": "," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(ROWS.splitlines())),
    "r row names": HEADER + "".join(f'"{i}",{r}\n' for i, r in enumerate(ROWS.splitlines(), 1)),
    "decimal comma": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "exponent": CLEAN.replace("1200.5", "1.2005E+03"),
    "other minus signs": CLEAN.replace(",-2", ",−2").replace("-4", "4-"),
    "accounting negatives": CLEAN.replace(",-2", ",(2)"),
    "full-width digits": CLEAN.replace("1200.5", "１２００．５"),
    "boolean case": CLEAN.replace("true", "TRUE", 1).replace("false", "False"),
    "label case and stop": CLEAN.replace("Zürich", "zürich.", 1),
    "space in labels": CLEAN.replace("São Paulo", " São\xa0Paulo\0"),
    "day first": with_dates("02/01/1970", "31/01/1970", "01/02/1970"),
    "month first": with_dates("1/2/70", "1/31/70", "2/1/70"),
    "dotted dates": with_dates("02.01.1970", "31.01.1970", "1.2.1970"),
    "month names": with_dates("2 Jan 1970", '"January 31, 1970"', "01-Feb-70"),
    "sas dates": with_dates("02JAN1970", "31JAN70", "01FEB1970:00:00:00"),
    "weekdays": with_dates("Fri 2 Jan 1970", '"Saturday, January 31st, 1970"', "1970-02-01 (Sun)"),
    "spaces": CLEAN.replace("São Paulo", '"São Paulo"').replace(",", "  "),
    "times": with_dates("1970-01-02T01:00+01:00", "1970/01/31 12:00 AM", "1970-02-01 00:00:00Z"),
}


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def fitted(frame):
    table = Table.from_frame(frame, "client", "y")
    return table, Encoding.agree([Survey.of(table)])


def assert_is_the_clean_table(frame, folder):
    table, encoding = fitted(frame)
    assert table.clients.tolist() == IDS
    assert table.y.tolist() == Y
    assert encoding.encode(table.features).tolist() == X

    _, trained = fitted(read_table(saved(folder, CLEAN, "clean.csv")))
    assert client_ids(frame, "client").tolist() == IDS
    assert target_values(frame, "y").tolist() == Y
    assert trained.encode(frame).tolist() == X


@pytest.mark.parametrize("expect", [("client", "y"), ()])
@pytest.mark.parametrize("kind", SAME_TABLE)
def test_text_files_as_people_save_them(tmp_path, kind, expect):
    frame = read_table(saved(tmp_path, SAME_TABLE[kind]), expect=expect)
    assert_is_the_clean_table(frame, tmp_path)


def test_workbook_with_notes_first_and_an_offset_table(tmp_path):
    offset = [["Report"], [], *([None, *row] for row in CELLS)]
    frame = read_table(workbook(tmp_path, Notes=[["Read me"]], Data=offset), expect=["client"])
    assert frame.index.tolist() == [4, 5, 6]
    assert frame.attrs["notes"][0] == "read sheet 2 of 2; --sheet chooses another"
    assert_is_the_clean_table(frame, tmp_path)


def test_sheet_is_chosen_by_name(tmp_path):
    path = workbook(tmp_path, Old=[["y"], [1]], New=[["y"], [2]])
    assert read_table(path, sheet="new")["y"].tolist() == [2]
    with pytest.raises(FedmixError, match="no sheet 'Newer', only 'Old', 'New'"):
        read_table(path, sheet="Newer")


def test_typed_cells_keep_their_value_beside_decimal_commas(tmp_path):
    path = workbook(tmp_path, Data=[["y"], [1.234], ["2,5"]])
    assert target_values(read_table(path), "y").tolist() == [1.234, 2.5]


def test_parquet_with_the_client_as_its_index(tmp_path):
    frame = pd.DataFrame(CELLS[1:], columns=CELLS[0]).astype({"client": str})
    frame.set_index("client").to_parquet(tmp_path / "table.parquet")
    assert_is_the_clean_table(read_table(tmp_path / "table.parquet"), tmp_path)


def test_parquet_keeps_every_digit_of_long_ids(tmp_path):
    ids = pd.array([2**60 + 1, None], dtype="Int64")
    pd.DataFrame({"client": ids}).to_parquet(tmp_path / "table.parquet")
    found = client_ids(read_table(tmp_path / "table.parquet"), "client")
    assert found.tolist() == ["1152921504606846977", ""]


def test_cells_are_untouched_and_rows_keep_their_numbers(tmp_path):
    frame = read_table(saved(tmp_path, 'Title\n\nclient,x\n 007 ,1.50\n\n"a\nb",NA\n'))
    assert frame.to_numpy().tolist() == [[" 007 ", "1.50"], ["a\nb", "NA"]]
    assert frame.index.tolist() == [4, 6]
    assert frame.attrs["notes"] == ("1 empty row skipped", "1 row above the header skipped")


def test_a_row_of_missing_values_is_counted_unless_it_trails(tmp_path):
    frame = read_table(saved(tmp_path, "a,b\n1,2\n,\n3,4\n,\n\n"))
    assert frame.index.tolist() == [2, 4] and frame.attrs["notes"] == ("1 empty row skipped",)


def test_one_column_of_decimal_commas(tmp_path):
    frame = read_table(saved(tmp_path, "y\n1,5\n2,25\n"), expect=["y"])
    assert target_values(frame, "y").tolist() == [1.5, 2.25]


def test_a_client_named_total_is_kept(tmp_path):
    frame = read_table(saved(tmp_path, "client,y\nShell,1\nEni,2\nTotal,7\n"))
    assert frame["client"].tolist() == ["Shell", "Eni", "Total"]


def test_an_ambiguous_mark_needs_the_option(tmp_path):
    path = saved(tmp_path, "client;y\na;1,234\n")
    with pytest.raises(FedmixError, match=r"row 2, column 'y': '1,234' .* --decimal"):
        target_values(read_table(path), "y")
    assert target_values(read_table(path, decimal=","), "y").tolist() == [1.234]
    assert target_values(read_table(path, decimal="."), "y").tolist() == [1234]


def test_another_column_settles_the_mark(tmp_path):
    frame = read_table(saved(tmp_path, "x;y\n0,5;1.234\n"))
    assert target_values(frame, "y").tolist() == [1234]


@pytest.mark.parametrize(("word", "page"), [("男", "gbk"), ("Łódź", "cp1250"), ("да", "cp1251")])
def test_an_unclear_code_page_needs_the_option(tmp_path, word, page):
    path = saved(tmp_path, f"client,y\n{word},1\n".encode(page))
    with pytest.raises(FedmixError, match="--encoding"):
        read_table(path)
    assert read_table(path, encoding=page)["client"].tolist() == [word]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "", "file is empty"),
        ("t.csv", "\n ,\n", "table is empty"),
        ("t.csv", CLEAN + "secret,1\n", "row 5 has 2 fields, but the header has 6"),
        ("t.csv", CLEAN.replace("São Paulo", "São, SP"), "row 3 has 7 fields"),
        ("t.csv", 'client,x\na,"1\nb,2\n', "line 2 has an unclosed"),
        ("t.csv", CLEAN.encode() + b"\xe9,1,a,,,1\n", "line 5 is not valid utf-8"),
        ("t.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01", "not a table"),
        ("t.csv", 'client,x\na,"1"2\n', "line 2 has an unclosed or misplaced"),
        ("t.csv", "client,x\n" + "a,1\n" * 99 + 'a,"1\nb,2\n', "line 101 has an unclosed"),
        ("t.xls", "<html><table>", "HTML, XML or JSON"),
        ("t.xls", b"\xd0\xcf\x11\xe0", "damaged or not an xls workbook"),
        ("t.xlsx", b"PK\x03\x04 cut short", "damaged or not an xlsx"),
        ("t.parquet", b"PAR1 cut short", "damaged or not Parquet"),
    ],
)
def test_bad_files_are_refused_in_one_line(tmp_path, name, content, message):
    with pytest.raises(FedmixError, match=message) as refusal:
        read_table(saved(tmp_path, content, name), expect=["client"])
    assert "\n" not in str(refusal.value)
    assert str(tmp_path) not in refusal.value.cause
    assert "secret" not in refusal.value.cause


def test_too_many_columns_are_refused(tmp_path):
    with pytest.raises(FedmixError, match="over 100,000 columns"):
        read_table(saved(tmp_path, "a," * 100_001))


def test_bad_paths_and_options_are_refused(tmp_path):
    with pytest.raises(FedmixError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(FedmixError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(FedmixError, match="unknown encoding"):
        read_table(saved(tmp_path, CLEAN), encoding="klingon")
    with pytest.raises(FedmixError, match="--decimal"):
        read_table(saved(tmp_path, CLEAN), decimal=";")


def test_a_file_and_its_data_frame_agree():
    path = Path(__file__).parents[2] / "examples" / "rodents.csv"
    table, encoding = fitted(read_table(path))
    plain = pd.read_csv(path)
    assert fitted(plain)[1].means == encoding.means
    expected = pd.get_dummies(plain.drop(columns=["client", "y"]), prefix_sep="=", drop_first=True)
    assert sorted(encoding.names) == sorted(expected.columns)
    np.testing.assert_array_equal(encoding.encode(table.features), expected[encoding.names])
