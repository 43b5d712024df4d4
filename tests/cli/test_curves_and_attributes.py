import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fedmix
from fedmix.model import contents_of
from tests.support import SAMPLES

ROLES = "--client", "shop", "--target", "y"
QUICK = "--groups", "2", "--no-deviation"


def table(wave):
    """The slope of price is 2, with log odds of (age − 45) / 5, or else −2. The noise is 0.5."""
    rng, shop = np.random.default_rng(0), np.arange(300).repeat(8)
    age, price = rng.integers(20, 70, 300), rng.normal(size=len(shop)).round(2)
    signs = np.where(rng.random(300) < expit((age - 45) / 5), 1, -1)[shop]
    days = rng.integers(0, 365, len(shop))
    y = 2 * signs * price + wave * np.sin(days / 58) + rng.normal(size=len(shop)) / 2
    day = np.datetime64("2024-01-01") + days
    return pd.DataFrame({"shop": shop, "price": price, "age": age[shop], "day": day, "y": y})


def test_attributes_personalise_a_newcomer_from_its_first_row(command):
    table(wave=0).to_csv("t.csv", index=False)
    assert command("fit", "t.csv", *ROLES, *QUICK, "--attributes", "age", "--out", "m")[0] == 0
    model, new = fedmix.load("m"), table(0)[:3].assign(shop="new", price=1, age=[30, 45, 60])
    new.to_csv("new.csv", index=False)
    rising, chances = int(model.candidates[:, 0].argmax()), expit((new["age"] - 45) / 5)
    for history in (), ("--history", "t.csv"):
        _, out, notes = command("predict", "m", "new.csv", "--probabilities", *history)
        rows = pd.read_csv(io.StringIO(out))
        assert rows[f"group_{rising + 1}"].tolist() == pytest.approx(chances, abs=0.08)
        assert rows["prediction"].tolist() == pytest.approx(4 * chances - 2, abs=0.35)
        assert rows["prediction"].tolist() == pytest.approx(model(new)[:, 0].tolist())
        assert "clients of like attributes" in notes

    coefficients, effects = command("show", "m")[1].split("each attribute")
    price, age = (
        next(line.split() for line in text.splitlines() if line.startswith(name))
        for text, name in ((coefficients, "price"), (effects, "age"))
    )
    assert float(price[3]) == pytest.approx(0.5 / 1200**0.5, rel=0.25)  # its standard error
    assert float(age[2]) == pytest.approx(0.2 if rising else -0.2, abs=0.05)

    table(0).assign(age=range(2400)).to_csv("bad.csv", index=False)
    for arguments in (
        ("predict", "m", "new.csv", "--history", "bad.csv"),
        ("fit", "bad.csv", *ROLES, "--attributes", "age", "--out", "m"),
    ):
        assert "column 'age' is an attribute, but varies" in command(*arguments)[0]


def test_the_plot_draws_a_columns_curve(command):
    table(wave=2).to_csv("t.csv", index=False)
    assert "share a curve" in command("fit", "t.csv", *ROLES, *QUICK, "--curves", "--out", "m")[1]
    panels = {axes.get_title(): axes for axes in fedmix.load("m").plot().axes}
    dates, heights = panels["curve along day"].lines[0].get_data()
    days = (dates - np.datetime64("2024-01-01")) / np.timedelta64(1, "D")
    assert days[[0, -1]] == pytest.approx([0, 364], abs=5)
    assert np.std(heights - 2 * np.sin(days / 58)) < 0.25


@pytest.mark.parametrize("wave", [0, 2])
def test_evaluate_says_when_curves_would_help(command, wave):
    table(wave)[:800].to_csv("t.csv", index=False)
    code, out, _ = command("evaluate", "t.csv", *ROLES, *QUICK)
    assert code == 0 and ("Shared curves would help" in out) == (wave > 0)


def test_a_released_model_says_that_it_has_no_standard_errors(command):
    _, out, notes = command("show", str(SAMPLES / "model-1.fedmix"), "--plot", "plot.png")
    assert "no standard errors" in out and "±" not in out and not notes


def test_a_start_carries_its_roles_over_unless_a_flag_says_otherwise(command):
    table(wave=2).assign(n=2).to_csv("t.csv", index=False)
    fit = "fit", "t.csv", *ROLES, *QUICK, "--max-exchanges", "22"
    command(*fit, "--curves", "--sample-weight", "n", "--attributes", "age", "--out", "m")
    command(*fit, "--start", "m", "--out", "same")
    command(*fit, "--start", "m", "--no-curves", "--out", "straight")
    for name, curved in ("m", True), ("same", True), ("straight", False):
        contents = contents_of(fedmix.load(name))
        assert contents.target.sources == {"sample_weight": "n"} and contents.target.attributes
        assert (contents.design.curves is not None) == curved
