"""Stata's and SPSS's value labels, in fitting and at prediction."""

import pandas as pd
import pyreadstat
import pytest

from fedmix.files.echo import echoed
from fedmix.files.reading import read_table
from fedmix.files.writing import csv_text
from fedmix.schema import Encoding, Survey, client_ids
from tests.files.examples import parsed, saved, trained

AREAS = {1: "east", 2: "north", 3: "west"}


@pytest.fixture(params=["sav", "dta"])
def file_of(request, tmp_path):
    """Writes a column `x` with these labels. Other columns come as (values, labels)."""

    def write(values, labels, **others):
        rows = range(len(values))
        columns = {"client": (rows, {}), "y": (rows, {}), "x": (values, labels)} | others
        frame = pd.DataFrame({name: list(cells) for name, (cells, _) in columns.items()})
        names = {name: names for name, (_, names) in columns.items() if names}
        path = tmp_path / f"table.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels=names)
        return path

    return write


def test_an_unlabelled_code_alone_is_unseen(file_of):
    encoding = trained(file_of([1, 1, 2, 3], AREAS))
    x, notes, _ = encoding.read(read_table(file_of([2, 7, 8, 9, None], AREAS)))
    assert x.tolist() == [[1, 0], *[[0.25, 0.25]] * 4]
    assert [note.split(": ")[1] for note in notes] == ["1 in 'x'", "3 in 'x'"]


@pytest.mark.parametrize(
    ("labels", "categories"),
    [
        (["None", "NA", "some"], ["None", "NA", "some"]),
        (["Disagree", "2", "3", "4", "Agree"], ["Disagree", "2", "3", "4", "Agree"]),
        (["0", "1", "2"], ["0", "1", "2"]),
        (["3", "2", "1"], ["3", "2", "1"]),
        (["low", "other", "other"], ["low", "other", "other"]),
        (["a", "b", None], ["a", "b", "3"]),
        (["3", "4", None], ["3", "4", "3 (no label)"]),
    ],
)
def test_each_value_becomes_its_label(file_of, labels, categories):
    names = {code: label for code, label in enumerate(labels, 1) if label}
    path = file_of(range(1, len(labels) + 1), names)
    encoding, frame = trained(path), read_table(path)
    assert set(encoding.features[0].labels) == set(categories)
    for row, category in enumerate(categories):
        x, notes, _ = encoding.read(frame.iloc[[row]])
        assert x[0].tolist() == [name == f"x={category}" for name in encoding.names] and not notes


def test_a_few_labelled_values_leave_a_number_a_number(file_of):
    path = file_of([20, 30, 40, 99], {99: "refused"})
    encoding = trained(path)
    assert encoding.means == [47.25] and "labelled values read as numbers" in parsed(path).notes[0]
    assert encoding.encode(read_table(file_of([99], {99: "refused"}))).tolist() == [[99]]


def test_clients_targets_and_weights_keep_their_codes(file_of):
    twins = [1, 2, 3], {1: "Lee", 2: "Lee", 3: "10"}
    path = file_of([1, 2, 3], AREAS, client=twins, y=twins, w=twins)
    table = parsed(path, sample_weight="w")
    assert table.clients.tolist() == ["1", "2", "3"]
    assert table.y.tolist() == table.sample_weights.tolist() == [1, 2, 3]
    later = read_table(file_of([1], AREAS, client=([3], twins[1])))
    assert client_ids(later, "client").tolist() == ["3"]


@pytest.mark.parametrize(
    ("cells", "options", "labels", "expected"),
    [
        (["1", "2", "3"], {"categorical": ["x"]}, {1: "0", 2: "1"}, [[0, 0], [1, 0]]),
        (["0", "1", "2", "2", "2"], {}, {1: "0", 2: "1", 3: "2"}, [[0], [1]]),
        (["1", "2", "3", "5"], {}, {1: "0", 5: "100"}, [[1], [2]]),
        (["1", "2", "3"], {}, AREAS, [[1], [2]]),
        (["Jan 1970", "Feb 1970"], {}, {1: "Jan 1970", 2: "Feb 1970"}, [[0], [31]]),
    ],
)
def test_a_model_gets_codes_or_labels_as_in_training(
    file_of, tmp_path, cells, options, labels, expected
):
    """Earlier releases read such files as these cells."""
    text = "client,y,x\n" + "".join(f"a,0,{cell}\n" for cell in cells)
    encoding = Encoding.agree([Survey.of(parsed(saved(tmp_path, text), **options))])
    assert encoding.encode(read_table(file_of([1, 2], labels))).tolist() == expected


def test_categories_are_written_back_as_labels(file_of):
    frame = read_table(file_of([1, 2, 9, None], AREAS))[["x"]]
    assert csv_text(echoed(frame, {}, ["x"], typed=False)).split() == [
        "x",
        "east",
        "north",
        "9",
        '""',
    ]


def test_text_codes_have_labels_too(tmp_path):
    frame = pd.DataFrame({"client": list("abcd"), "x": ["NA", "EU", "EU", ""], "y": 0})
    labels = {"x": {"NA": "America", "EU": "Europe"}}
    pyreadstat.write_sav(frame, path := tmp_path / "table.sav", variable_value_labels=labels)
    assert trained(path).encode(read_table(path)).tolist() == [[0], [1], [1], [2 / 3]]
