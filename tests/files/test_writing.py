import io

import pandas as pd
import pytest

from fedmix.files.writing import csv_text
from fedmix.schema import plain_text


def read_back(frame):
    return pd.read_csv(io.StringIO(csv_text(frame)), dtype=str, keep_default_na=False)


@pytest.mark.parametrize("dtype", ["str", object, "category"])
@pytest.mark.parametrize("formula", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1"])
def test_formulas_become_text(formula, dtype):
    frame = pd.DataFrame({formula: pd.Series([formula, None], dtype=dtype), "n": [-1.5, 2]})
    assert read_back(frame).to_dict("list") == {
        f"'{formula}": [f"'{formula}", ""],
        "n": ["-1.5", "2.0"],
    }


def test_numbers_and_ordinary_text_stay():
    cells = ["-1.5", "-1,5", "-1.234,5", "+3", "-1e-3", "-5%", "-", "007", 'a, "b"\nc', "a\r=1"]
    assert read_back(pd.DataFrame({"x": cells}))["x"].tolist() == cells


def test_plain_text_shows_control_characters():
    assert plain_text("Zoë \x1b[31m\n\x9b\u202e") == r"Zoë \x1b[31m\n\x9b\u202e"
