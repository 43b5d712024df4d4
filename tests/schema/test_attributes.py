import numpy as np
import pandas as pd
import pytest
import torch

from fedmix import FedmixError
from fedmix.schema import Encoding, Survey, Table, Target
from fedmix.schema.arrays import Arrays
from fedmix.schema.attributes import (
    as_attributes,
    check_constant,
    encoded_positions,
    named_attributes,
)

FRAME = pd.DataFrame(
    {
        "id": ["ann", "bo", "cy"] * 2,
        "price": [1.0, 2, 3, 4, 5, 6],
        "region": ["east", "north", "west"] * 2,
        "age, years": [30.0, 40, np.nan] * 2,
        "y": 1.0,
    }
)
ENCODING = Encoding.agree([Survey.of(Table.from_frame(FRAME, "id", "y"))])
WEIGHED = Target(sources={"sample_weight": 1})


@pytest.mark.parametrize(
    ("given", "encoding", "target", "positions"),
    [
        (None, ENCODING, Target(), ()),
        (" Region", ENCODING, Target(), (1, 2)),
        (["age, years", "region,price", "price"], ENCODING, Target(), (0, 1, 2, 3)),
        (torch.tensor([2, -1]), None, Target(), (2, 3)),
        ("0,2", None, Target(), (0, 2)),
        (np.array([0, 2, -1]), None, WEIGHED, (0, 1, 3)),
    ],
)
def test_attributes_are_found_among_the_encoded_columns(given, encoding, target, positions):
    assert encoded_positions(as_attributes(given), encoding, target, 4) == positions


@pytest.mark.parametrize(
    ("given", "encoding", "message"),
    [
        ("y", ENCODING, "'y' is not among the features, which are 'price', 'region', 'age"),
        (1, None, "'1' is not among the features, which are '0', '2', '3', '4'"),
        (-6, None, "not among"),
        ([True, False], None, "not their values or a mask"),
        (np.array([0, 2, 0, 2, 0, 0]), None, "not their values"),
        (np.ones((6, 2)), None, "not their values"),
    ],
)
def test_anything_else_is_refused(given, encoding, message):
    with pytest.raises(FedmixError, match=message):
        encoded_positions(as_attributes(given), encoding, WEIGHED, 4)


def test_a_position_in_a_frame_counts_all_its_columns_unless_it_is_a_label():
    assert named_attributes(FRAME, [2, -2, "price"]) == ("region", "age, years", "price")
    assert named_attributes(pd.DataFrame(columns=[1, 0]), 1) == (1,)


@pytest.mark.parametrize(("column", "value"), [("region", "west"), ("age, years", 99.0)])
def test_one_that_varies_is_named_and_its_client_stays_on_the_node(column, value):
    def check(frame):
        rows = Arrays.encode(Table.from_frame(frame, "id", "y"), ENCODING)
        check_constant(rows, ENCODING, Target(attributes=(1, 2, 3)))

    check(FRAME)
    with pytest.raises(FedmixError, match=f"'{column}' .* varies within client 'ann'") as caught:
        check(FRAME.assign(**{column: FRAME[column].mask(FRAME.index == 3, value)}))
    assert column in caught.value.cause and "ann" not in caught.value.cause
