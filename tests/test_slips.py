"""Slips in a table, and cells that are missing, spoil nothing that clients share."""

import numpy as np
import pandas as pd
import pytest
import torch

import fedmix
from fedmix import FedmixWarning
from fedmix.schema import Encoding, Survey, Table
from fedmix.schema.filling import Kin

pytestmark = pytest.mark.filterwarnings("ignore:missing values|such values")
CLIENTS = np.arange(150).repeat(6)


def visits(seed=0):
    """Weight and sex are steady within a client, and the dose is not."""
    rng = np.random.default_rng(seed)
    kg = rng.normal(80, 15, 150)[CLIENTS] + rng.normal(0, 2, 900)
    dose, male = rng.normal(size=900), rng.random(150)[CLIENTS] < 0.5
    y = 90 + kg / 2 + dose + 8 * male + rng.normal(0, 3, 150)[CLIENTS] + rng.normal(0, 2, 900)
    sex = np.where(male, "M", "F")
    return pd.DataFrame({"client": CLIENTS, "kg": kg, "dose": dose, "sex": sex, "y": y})


def holed(table):
    holes = np.random.default_rng(1).random((len(table), 3)) < 0.15
    return table.assign(**table[["kg", "dose", "sex"]].mask(holes))


@pytest.mark.parametrize(("factor", "note"), [(10, "far"), (1e4, "whole client")])
def test_a_few_clients_in_other_units_leave_newcomers_alone(factor, note):
    table = visits()
    slipped = table.assign(y=np.where(CLIENTS < 6, factor, 1) * table["y"])
    with pytest.warns(FedmixWarning, match=note):
        model = fedmix.fit(slipped, "y", "client")
    truth = 90 + table["kg"] / 2 + table["dose"] + 8 * (table["sex"] == "M")
    assert np.abs(model(table)[:, 0].numpy() - truth).max() < 2


def test_a_sentinel_cell_gives_the_model_without_its_row():
    table = visits()
    with pytest.warns(FedmixWarning, match=r"'kg' lies far .*: 1; check row 7 \(client '1'\)"):
        model = fedmix.fit(table.assign(kg=table["kg"].mask(table.index == 7, 9999)), "y", "client")
    torch.testing.assert_close(
        model.state_dict(), fedmix.fit(table.drop(7), "y", "client").state_dict()
    )


def test_a_missing_cell_gets_its_expectation_given_the_clients_other_rows():
    table = Table.from_frame(holed(visits()), "client", "y")
    encoding = Encoding.agree([Survey.of(table)])
    kg, dose, sex = encoding.features
    assert kg.steady == pytest.approx(225 / 229, abs=0.01) and (dose.steady, sex.steady) == (0, 1)
    rows = pd.DataFrame(
        {"kg": [60, 64, None, None], "dose": [1, 1, None, 1], "sex": ["M", None] * 2}
    )
    x = encoding.encode(rows, Kin(np.array([0, 0, 0, 1])))
    # The normal conditional mean, for rows that all correlate by `steady`.
    gains = kg.steady * np.linalg.solve([[1, kg.steady], [kg.steady, 1]], [1, 1])
    assert x[2:, 0] == pytest.approx([kg.mean + gains @ (np.array([60, 64]) - kg.mean), kg.mean])
    assert x[2, 1] == dose.mean and x[:, 2].tolist() == [1, 1, 1, sex.frequencies[1]]


@pytest.mark.parametrize("options", [{}, {"nodes": 3, "secure": True}], ids=str)
def test_steady_columns_keep_their_slopes_and_predictions_use_the_history(options, tmp_path):
    fedmix.fit(holed(visits()), "y", "client", groups=1, **options).save(tmp_path / "model")
    model, new = fedmix.load(tmp_path / "model"), visits(2)
    assert model.candidates[0].tolist() == pytest.approx([0.5, 1, 8], rel=0.15)
    past, later = holed(new)[new.index % 6 < 4], new[new.index % 6 >= 4]
    predictions = model.posterior(past, "y", "client").predict(later.assign(kg=np.nan), "client")
    assert np.mean((predictions.numpy() - later["y"]) ** 2) < 8  # the pooled mean would give 60


@pytest.mark.filterwarnings("error::fedmix.FedmixWarning")
def test_a_target_that_is_mostly_zero_keeps_its_mean():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(900, 2)), rng.lognormal(7, 1, 900) * (rng.random(900) < 0.1)
    predictions = fedmix.fit(x, y, CLIENTS).posterior(x, y, CLIENTS).predict(x, CLIENTS)
    assert float(predictions.mean()) == pytest.approx(y.mean(), rel=0.2)
