import json

import pandas as pd
import pytest

from fedmix.errors import FedmixError
from fedmix.schema import Encoding, Survey, Table

# As version 1 of the model file and of the checkpoint holds it.
FIRST = {
    "client": "shop",
    "target": "sales",
    "features": [
        {"kind": "number", "name": "m", "mean": 2.0, "spelling": {"unit": "kg", "day_first": None}},
        {"kind": "date", "name": "day", "mean": 9.0, "spelling": {"unit": "", "day_first": True}},
        {"kind": "categories", "name": "c", "labels": ["a", "b"], "frequencies": [0.25, 0.75]},
    ],
    "notes": ["a note"],
}
ROWS = pd.DataFrame({"m": ["1,5 kg", ""], "day": ["01/02/1970", "13/01/1970"], "c": ["a", "b"]})


def test_the_first_version_is_read():
    encoding = Encoding.from_stored(FIRST)
    assert (encoding.client, encoding.target, encoding.notes) == ("shop", "sales", ("a note",))
    assert encoding.encode(ROWS).tolist() == [[1.5, 31, 0], [2, 12, 1]]


def test_an_encoding_survives_json():
    fresh = Encoding.agree([Survey.of(Table.from_frame(ROWS, [1, 2], ["1,5 €", "2 €"]))])
    for encoding in (fresh, Encoding.from_stored(FIRST)):
        assert Encoding.from_stored(json.loads(json.dumps(encoding.to_stored()))) == encoding


@pytest.mark.parametrize(
    "damaged",
    [
        None,
        {},
        FIRST | {"target": 3},
        FIRST | {"features": ["m"]},
        FIRST | {"features": [FIRST["features"][0] | {"mean": float("nan")}]},
        FIRST | {"features": [FIRST["features"][0] | {"kind": "colour"}]},
        FIRST | {"features": [FIRST["features"][2] | {"frequencies": [1.0]}]},
    ],
)
def test_damage_is_refused(damaged):
    with pytest.raises(FedmixError, match="damaged"):
        Encoding.from_stored(damaged)
