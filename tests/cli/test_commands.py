import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import fedmix
from tests.support import SAMPLES, shops

ROLES = "--client", "shop", "--target", "sales"


@pytest.fixture
def run(command):
    """Runs a command in a folder that holds shops.csv. Gives its exit code, output and notes."""
    shops().to_csv("shops.csv", index=False)
    return command


@pytest.fixture
def model(run):
    assert run("fit", "shops.csv", *ROLES, "--out", "model")[0] == 0
    return fedmix.load("model")


@pytest.mark.trial  # the released program runs the demo too
def test_the_demo_beats_the_pooled_model(run):
    code, out, _ = run("demo")
    personal, pooled = (float(line.split()[1]) for line in out.splitlines()[-2:])
    assert code == 0 and "group 1" in out and personal < pooled / 2


def test_help_imports_neither_torch_nor_flower():
    command = [
        sys.executable,
        "-X",
        "importtime",
        Path(sys.executable).with_name("fedmix"),
        "--help",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"torch", "flwr", "pandas"}


def test_a_file_however_saved_gives_the_frames_model(run, model):
    assert torch.equal(model.candidates, fedmix.fit(shops(), "sales", "shop").candidates)
    text = (
        shops()
        .rename(columns=str.upper)
        .to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    )
    Path("european.csv").write_bytes(f"Sales report\r\n\r\n{text}\r\n".encode("utf-16"))
    shops().to_excel("shops.xlsx", index=False)
    shops().to_parquet("shops.parquet")
    expected = pd.read_csv(
        io.StringIO(run("predict", "model", "shops.csv", "--history", "shops.csv")[1])
    )
    for name in ("european.csv", "shops.xlsx", "shops.parquet"):
        assert run("fit", name, *ROLES, "--out", "other")[0] == 0
        assert torch.equal(fedmix.load("other").candidates, model.candidates)
        predicted = pd.read_csv(io.StringIO(run("predict", "other", name, "--history", name)[1]))
        assert predicted["prediction"].equals(expected["prediction"])


def test_predict_gives_every_row_a_prediction_in_order(run, model):
    Path("rows.csv").write_text(
        "note,region,prediction,Price,shop\n=1+1,east,x,1,007\nb,east,x,1,7\nc,mars,x,1,008\nd,north,x,,\n"
    )
    code, out, notes = run(
        "predict",
        "model",
        "rows.csv",
        "--history",
        "shops.csv",
        "--interval",
        "0.9",
        "--probabilities",
    )
    rows = pd.read_csv(io.StringIO(out), dtype={"shop": str})
    assert code == 0 and rows["note"].tolist() == ["'=1+1", "b", "c", "d"]
    assert (
        rows["shop"].tolist()[:3] == ["007", "7", "008"] and (rows["prediction_input"] == "x").all()
    )
    # Shop 007 has slope 3 and 008 has −3. Shop 7 is a stranger, and Mars is half north.
    assert np.allclose(rows["prediction"], [13, 10, 9.5, 15], atol=0.5)
    assert rows["upper"][0] - rows["lower"][0] < 1.3 < 5 < rows["upper"][1] - rows["lower"][1]
    assert np.allclose(rows[["group_1", "group_2"]].max(axis=1), [1, 0.5, 1, 0.5], atol=0.02)
    assert "unseen categories" in notes and "no history: 2" in notes


def test_columns_can_be_chosen_and_excluded(run):
    for flags in (["--features", "price"], ["--exclude", "region"]):
        run("fit", "shops.csv", *ROLES, "--out", "model", *flags)
        assert fedmix.load("model").columns == ["price"]


def test_show_uses_the_columns_names_and_keeps_them_text(run):
    shops().rename(columns={"price": "$\\bad{$ \x1b[31m[/b]"}).to_csv("odd.csv", index=False)
    run("fit", "odd.csv", *ROLES, "--out", "model")
    code, out, _ = run("show", "model", "--plot", "plot.png")
    line = next(line for line in out.splitlines() if line.startswith("region=north"))
    assert [float(cell) for cell in line.split()[1::3]] == pytest.approx([5, 5], abs=0.1)
    assert code == 0 and "\x1b" not in out and "\\x1b[31m[/b]" in out
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_show_says_which_model_was_chosen_and_how_the_others_scored(run, model):
    lines = run("show", "model")[1].split("Models compared")[1].splitlines()
    (chosen,) = (line.split()[1:] for line in lines[2:] if line.endswith("chosen"))
    pooled = next(line.split()[1:] for line in lines if line.startswith("1 pooled"))
    assert chosen[:2] == ["groups", "2"] and float(chosen[2]) == pytest.approx(0.09, abs=0.02)
    # Each client's is 9 χ²/10, and so far above the typical that it weighs inversely to that.
    assert float(pooled[2]) == pytest.approx(9 * 8 / 10, abs=0.7)


def test_evaluate_says_whether_personalising_helps(run):
    results = json.loads(run("evaluate", "shops.csv", *ROLES, "--json")[1])["results"]
    assert [row["revealed"] for row in results] == [0, 1, 2, 4, 8]
    last = results[-1]
    assert last["fedmix"]["mse"] == pytest.approx(0.09, abs=0.03)
    assert last["pooled"]["mse"] == pytest.approx(9, abs=3 * last["pooled"]["se"])
    assert last["fedmix"]["mse"] < last["local"]["mse"] < last["pooled"]["mse"]
    assert "Personalising helps" in run("evaluate", "shops.csv", *ROLES, "--no-curves")[1]
    shops().query("shop.str[-1] in ['1', '3', '5']").to_csv("alike.csv", index=False)
    assert "does not clearly help" in run("evaluate", "alike.csv", *ROLES, "--no-curves")[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="sales"), "no column 'sales'"),
        (
            lambda table: table.assign(price=table["price"].mask(table.index == 3, np.inf)),
            "row 5, column 'price'",
        ),
        (
            lambda table: table.assign(
                price=table["price"].astype(str).mask(table.index == 3, "oops")
            ),
            "'oops'",
        ),
        (lambda table: table[:10], "too few clients"),
    ],
)
def test_a_bad_table_gets_one_line_and_no_model(run, change, message):
    change(shops()).to_csv("bad.csv", index=False)
    code, out, _ = run("fit", "bad.csv", *ROLES, "--out", "model")
    assert message in code and "\n" not in code and not out and not Path("model").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "shops.csv"], "not a fedmix model"),
        (["show", "model", "--plot", "plot.gif"], "must end in"),
        (["predict", "absent", "shops.csv"], "no model file"),
        (["predict", "model", "shops.csv", "--interval", "90"], "between 0 and 1"),
        (["predict", "model", "shops.csv", "--out", "shops.csv"], "also an input"),
        (["fit", "shops.csv", *ROLES, "--out", "absent/model"], "no folder"),
    ],
)
def test_bad_arguments_get_one_line(run, model, arguments, message):
    assert message in run(*arguments)[0]
    assert sorted(path.name for path in Path().iterdir()) == ["model", "shops.csv"]


@pytest.mark.trial
def test_export_writes_three_files_and_may_replace_them(command, tmp_path):
    for rule in "best", "tournament":
        code, out, notes = command(
            "export", str(SAMPLES / "model-1.fedmix"), "--out", "device", "--rule", rule
        )
        assert (code, notes) == (0, "") and "update.onnx" in out
        assert rule in (tmp_path / "device" / "selector.json").read_text()
