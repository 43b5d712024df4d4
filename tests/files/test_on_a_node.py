"""Tables read for someone else, who names the columns and must learn no cell."""

import pandas as pd
import pytest

from fedmix.errors import FedmixError
from fedmix.files.file import TableFile
from fedmix.files.reading import read_table
from fedmix.schema import Encoding, Survey, Table
from tests.files.examples import parsed, saved, sheet_of, trained

ROWS = "a,1,10\na,2,20\nb,3,30\nb,5,45\n" * 3


@pytest.mark.parametrize("separator", [",", ";", "\t", None])
@pytest.mark.parametrize(
    "titles", ["", "Sales\n\n", "Report:,Sales\n", "Report:,Sales\nYear:,2024\nBy:,Ann\n"]
)
def test_the_header_is_found_under_titles_without_names(tmp_path, titles, separator):
    text = f"{titles}client,x,y\n{ROWS}"
    if separator:
        path = saved(tmp_path, text.replace(",", separator))
    else:
        path = sheet_of(tmp_path, [line.split(",") for line in text.splitlines()])
    assert parsed(path, own_names=[]).y.tolist() == [10, 20, 30, 45] * 3


@pytest.mark.parametrize(
    "names", ["0,1,2", "2019,2020,2021", "2019 sales,2024-01,2024-02", "7,x,NA", "a,b,"]
)
def test_names_may_look_like_cells(tmp_path, names):
    rows = "".join(f"c{n // 2},{n},{n % 3},{n / 4},{n}\n" for n in range(12))
    assert len(parsed(saved(tmp_path, f"client,{names},y\n{rows}"), own_names=[]).y) == 12


@pytest.mark.parametrize("first", ["a,1,10", "z,refused,0.5", "z,7,8", "a,NA,NA"])
def test_a_row_of_data_is_no_header(tmp_path, first):
    client, _, target = first.split(",")
    with pytest.raises(FedmixError, match="shows no header"):
        TableFile(saved(tmp_path, f"{first}\n{ROWS}")).parse(client, target, own_names=[])


def test_the_holders_own_names_settle_the_header(tmp_path):
    path = saved(tmp_path, f"client,0.5,y\n{ROWS}")
    with pytest.raises(FedmixError, match="set `client` in the node's config"):
        parsed(path, own_names=[])
    assert list(parsed(path, own_names=["client"]).features) == ["0.5"]


def test_a_row_of_words_is_no_part_of_the_header(tmp_path):
    rows = "".join(f"c{n},{'FM'[n % 2]},{n},{n}\n" for n in range(8))
    for first in ("z,F,NA,NA", "z,other,NA,NA", "z,F,refused,NA"):
        frame = read_table(saved(tmp_path, f"client,sex,,y\n{first}\n{rows}"))
        assert list(frame) == ["client", "sex", "Unnamed: 2", "y"]


def test_a_cell_does_not_choose_the_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"client": list("ab"), "y": [1, 2]}).to_excel(
            book, sheet_name="A", index=False
        )
        pd.DataFrame({"who": list("ab"), "pay": [3, 4]}).to_excel(book, sheet_name="B", index=False)
    assert TableFile(path).parse("who", "pay").y.tolist() == [3, 4]
    assert TableFile(path).parse("who", "pay", own_names=["who"]).y.tolist() == [3, 4]
    with pytest.raises(FedmixError, match="no column 'who'"):
        TableFile(path).parse("who", "pay", own_names=[])


def test_an_unlisted_unit_is_read_but_not_kept(tmp_path):
    path = saved(tmp_path, "client,x,y\na,2 hens,1 eggs\nb,4 hens,3 eggs\n")
    assert "'hens' in 'x', 'eggs' in 'y'" in parsed(path).notes[0]
    encoding = trained(path)
    assert encoding.names == ["x"] and "hens" not in repr(encoding) and "eggs" not in repr(encoding)
    later = pd.DataFrame({"x": ["5 hens", "6", "7"], "y": ["1", "2", "8 eggs"]})
    assert encoding.encode(later).ravel().tolist() == [5, 6, 7]
    assert encoding.targets(later)[0].tolist() == [1, 2, 8]
    with pytest.raises(FedmixError, match="'5 kg' is not a number in the unit of training"):
        encoding.encode(pd.DataFrame({"x": ["5 kg"]}))
    with pytest.raises(FedmixError, match="different units"):
        trained(path, saved(tmp_path, "client,x,y\na,2 kg,1\n", "other.csv"))


def test_an_earlier_model_keeps_its_unlisted_unit(tmp_path):
    stored = trained(saved(tmp_path, "client,x,y\na,2 kg,1\nb,4 kg,3\n")).to_stored()
    stored["features"][0]["spelling"]["unit"] = "hens"
    encoding = Encoding.from_stored(stored)
    assert encoding.names == ["x (hens)"]
    assert encoding.encode(pd.DataFrame({"x": ["5 hens", "6"]})).ravel().tolist() == [5, 6]
    with pytest.raises(FedmixError, match="not a number in 'hens'"):
        encoding.encode(pd.DataFrame({"x": ["5 geese"]}))


def test_a_stray_word_in_a_row_left_out_stops_only_a_private_node(tmp_path):
    path = saved(tmp_path, f"client,x,y\n{ROWS}c,pending,\n")
    assert parsed(path).features["x"].tolist() == [1, 2, 3, 5] * 3
    with pytest.raises(FedmixError, match="'pending' is not a number"):
        parsed(path, private=True)


def test_a_private_node_leaves_out_rows_with_unfit_weights(tmp_path):
    path = saved(tmp_path, "client,w,y\na,2,1\nb,,2\nc,-1,3\nd,0,4\n")
    table = parsed(path, sample_weight="w", private=True)
    assert table.y.tolist() == [1] and "3 rows left out" in table.notes[0]


def test_a_typed_true_does_not_spell_the_ones_after_it():
    cells = pd.Series([True, 1, 1, 0, None, 0], dtype=object)
    frame = pd.DataFrame({"client": range(6), "flag": cells, "y": cells.fillna(1)})
    for categorical in (["flag"], ["flag", "y"]):
        table = Table.from_frame(frame, "client", "y", categorical=categorical)
        assert Survey.of(table).columns[0].categories == {"0": 2, "1": 2, "true": 1}
        assert dict(table.target_column.labels) == {0: "0", 1: "1"}


def test_a_class_is_spelt_as_most_clients_spell_it():
    frame = pd.DataFrame({"client": list("aaaabcd"), "y": [*["1.00"] * 4, "01", "01", "2"]})
    assert dict(Table.from_frame(frame, "client", "y").target_column.labels) == {1: "01", 2: "2"}
