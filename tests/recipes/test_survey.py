"""Nodes agree on the target, and bring their rows to it."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from fedmix import FedmixError
from fedmix.federation.aggregation import total
from fedmix.federation.node import Node
from fedmix.federation.request import Request
from fedmix.federation.settings import Settings
from fedmix.flower import records
from fedmix.recipes.catalogue import AnyRequest, first_state
from fedmix.recipes.common.census import Census
from fedmix.recipes.common.survey import Surveying
from fedmix.schema import Table
from fedmix.schema.given import hold


def surveyed(*parts, family=None, min_batches=1):
    """What the server knows after the survey, and each node's rows."""
    nodes = [Node(part, min_batches) for part in parts]
    state = first_state(Settings(family=family))
    while True:
        request = records.unpack(records.pack(state.request(), AnyRequest), AnyRequest)
        answers = [node.answer(request) for node in nodes]
        if state.stage.name != "survey":
            return state.context, [node.preparation_for(request).rows(request) for node in nodes]
        state, _ = state.advance(
            total(records.unpack(records.pack(answer, Census), Census) for answer in answers)
        )


def arrays(y, **measures):
    return hold(np.arange(len(y))[:, None], y, np.arange(len(y)), **measures)


def frame(y, **measures):
    rows = pd.DataFrame({"x": range(len(y)), "c": range(len(y)), "y": y, **measures})
    return hold(rows, "y", "c", **{name: name for name in measures})


def file(y, **options):
    """As a deployed node has it: cells of text, and a round trip through its cache."""
    text = "x,c,y\n" + "".join(f"{row},{row},{cell}\n" for row, cell in enumerate(y))
    rows = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    rows.attrs["notes"] = ()
    return Table.from_bytes(Table.from_frame(rows, "c", "y", **options).to_bytes())


@pytest.mark.parametrize("form", [arrays, frame])
@pytest.mark.parametrize(
    "labels", [(2, 9, 10), (-1.0, 0.5, 3.0), (False, True), ("10", "9"), ("bus", "car", "train")]
)
def test_classes_come_back_sorted_in_their_own_type(form, labels):
    known, rows = surveyed(form([labels[-1]] * 2), form(list(labels[::-1])), family="classes")
    assert [(c, type(c)) for c in known.classes] == [(c, type(c)) for c in labels]
    positions = list(range(len(labels)))
    assert [part.y.tolist() for part in rows] == [positions[-1:] * 2, positions[::-1]]


@pytest.mark.parametrize(
    ("parts", "classes"),
    [
        ((file(["1.0", "1"]), frame([0, 1]), frame(["0", "1"])), (0, 1)),
        ((file(["TRUE", "TRUE"]), frame([False, True]), file(["False", "1"])), (False, True)),
        ((file(["Yes", "yes "]), frame(["no", "yes"]), file(["no", "yes."])), ("no", "yes")),
    ],
)
def test_spellings_of_a_class_agree(parts, classes):
    known, rows = surveyed(*parts, family="classes")
    assert [(c, type(c)) for c in known.classes] == [(c, type(c)) for c in classes]
    assert [part.y.tolist() for part in rows] == [[1, 1], [0, 1], [0, 1]]
    assert any("merged 2 spellings" in note for note in known.notes) == (classes[0] == "no")


def test_only_text_means_classes_unasked():
    assert surveyed(file(["b", "NA", "a"]))[0].classes == ("a", "b")
    assert surveyed(arrays(["a", "A", "NA"]))[0].classes == ("A", "NA", "a")
    assert surveyed(file(["1", "2", "3+"], categorical=["y"]))[0].classes == ("1", "2", "3+")
    for part in file(["1", "2"]), frame([True, False]), frame(pd.Categorical([1, 2])):
        known = surveyed(part)[0]
        assert (known.target.family, known.classes) == ("gaussian", ())


def test_a_word_among_numbers_is_a_class_only_if_classes_are_asked_for():
    known, rows = surveyed(file(["3+", "0"]), file(["1", "0"]), family="classes")
    assert known.classes == ("0", "1", "3+") and [p.y.tolist() for p in rows] == [[2, 0], [1, 0]]
    assert "numbers, and also '3+'" in known.notes[0]


def test_none_is_a_class():
    assert surveyed(file(["None", "Mild", "N/A"]))[0].classes == ("Mild", "None")


def test_a_sums_only_node_lists_no_rare_label():
    east, west = frame([*"aaaabbb", "c", "secret"]), frame([*"aaaccc"])
    request = first_state(Settings()).request()
    assert Node(east, 3).answer(request).targets[0].labels == {"a": 4, "b": 3}
    known, rows = surveyed(east, west, min_batches=3)
    assert known.classes == ("a", "b", "c") and (known.rows, known.clients) == (14, 14)
    assert rows[0].y.tolist() == [0, 0, 0, 0, 1, 1, 1, 2]
    assert known.notes == ["rows left out, as no node has min-batches clients of their class: 1"]


def test_a_late_node_with_a_new_class_refuses():
    known = surveyed(frame([*"ab"]))[0]
    request = Request.of(Surveying(), known)
    request = Request(**{**vars(request), "target": known.target})
    with pytest.raises(FedmixError, match="a class that no surveyed node has"):
        Node(frame([*"abc"])).answer(request)


@pytest.mark.parametrize("form", [arrays, frame])
def test_exposures_and_weights_reach_the_rows(form):
    part = form([3, -0.5, 0, 7], exposure=[2, 0, 0.5, 1], sample_weight=[1, 0, 4, 60])
    if isinstance(part, Table):
        part = Table.from_bytes(part.to_bytes())
    known, (rows,) = surveyed(part, family="count")
    assert (known.rows, known.clients) == (3, 3) and rows.x.tolist() == [[0], [2], [3]]
    assert rows.exposures.tolist() == [2, 0.5, 1] and rows.sample_weights.tolist() == [1, 4, 60]


def test_a_column_of_an_array_may_be_the_exposure():
    x = torch.tensor([[5.0, 2, 7], [6, 3, 8]])
    known, (rows,) = surveyed(hold(x, [1, 2], [0, 1], exposure=-2), family="count")
    assert rows.x.tolist() == [[5, 7], [6, 8]] and rows.exposures.tolist() == [2, 3]
    assert known.target.sources == {"exposure": 1}


@pytest.mark.parametrize("form", [arrays, frame])
@pytest.mark.parametrize(
    ("family", "y", "measures", "message"),
    [
        ("count", [1, -77, 2], {}, "row 1, .*'-77' is not a count"),
        ("count", [1, 2, 77.5], {}, "row 2, .*'77.5' is not a count"),
        ("count", ["a77", "b"], {}, "row 0, .*'a77' is not a number"),
        ("gaussian", ["a77", "b"], {}, "row 0, .*'a77' is not a number"),
        (None, ["1", "2", "a77"], {}, "row 2, .*'a77' is not a number"),
        ("count", ["1", "0", "a77"], {}, "row 2, .*'a77' is not a number"),
        ("classes", [77, 77], {}, "a single class"),
        (
            "classes",
            list(range(-923, 90)),
            {},
            "row 1,?000, .*'77' is one class more than .* 1,000",
        ),
        ("count", [1, 2], {"exposure": [1, 0]}, "row 1, .*exposure that is not positive"),
        ("count", [1, 2], {"exposure": [None, 1]}, "row 0, .*exposure that is missing"),
        (None, [1, 2], {"exposure": [1, 1]}, "for counts only"),
        (None, [1, 2], {"sample_weight": [1, -77]}, "row 1, .*weight that is negative"),
        (None, [1, 2], {"sample_weight": [1, np.nan]}, "row 1, .*weight that is missing"),
        (None, [1, 2], {"sample_weight": [0, 0]}, "every row has a weight of zero"),
    ],
)
def test_bad_input_names_its_row_and_keeps_its_cell(form, family, y, measures, message):
    with pytest.raises(FedmixError, match=message) as raised:
        surveyed(form(y, **measures), family=family)
    assert "77" not in raised.value.cause and "\n" not in str(raised.value)


def test_nodes_that_disagree_stop_the_run():
    with pytest.raises(FedmixError, match="`sample_weight` is given on only 1 of 2 nodes"):
        surveyed(frame([1, 2], sample_weight=[1, 2]), frame([1, 2]))
    for family in None, "classes":
        with pytest.raises(FedmixError, match="text on 1 node and numbers on 1"):
            surveyed(file(["yes", "no"]), file(["1", "0"]), family=family)


def test_a_note_names_a_column_that_most_nodes_lack():
    usual = pd.DataFrame({"x": [1.5, 2.5], "c": [1, 2], "y": [0.5, 3.5]})
    parts = [hold(table, "y", "c") for table in (usual.assign(Rare=[4, 9]), usual, usual)]
    known, rows = surveyed(*parts)
    assert [part.x.shape for part in rows] == [(2, 1)] * 3
    (note,) = known.notes
    assert note.startswith("columns skipped, as most nodes lack them: 'Rare'.")
    assert not surveyed(*parts[1:])[0].notes


def test_a_note_names_the_family_that_may_suit():
    rng = np.random.default_rng(0)

    def note(y, family=None):
        return "".join(surveyed(arrays(y[:250]), arrays(y[250:]), family=family)[0].notes)

    bits, visits = rng.random(500) < 0.3, rng.poisson(rng.gamma(2, 1, 500))
    assert "family='classes'" in note(bits) and "family='count'" in note(visits)
    assert not note(bits, "gaussian") and not note(visits, "gaussian")
    grams, stars = rng.lognormal(3.5, 0.7, 500).round(), rng.integers(0, 6, 500)
    assert not note(grams) and not note(stars) and not note(visits / 2)
