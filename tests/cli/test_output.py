"""What the commands write, and where. The model is a stored one, so that nothing is fitted."""

import io
import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import fedmix
from fedmix import evaluation
from tests.permissions import read_only
from tests.support import SAMPLES

ROLES = "--client", "shop", "--target", "sales"
ROWS = "shop,price,region,note\n007,0.5,east,=1+1\n008,-1.25,north,b\n"


@pytest.fixture
def run(command):
    """Runs a command beside a model and rows.csv. Gives its exit code, output and notes."""
    shutil.copy(SAMPLES / "model-1.fedmix", "model")
    Path("rows.csv").write_text(ROWS)
    Path("sales.csv").write_text("shop,price,region,sales\n007,1,east,13\n008,1,east,7\n")
    return command


@pytest.fixture
def fits(monkeypatch):
    """The options of each fit, which then fails."""
    calls = []

    def record(*_, **options):
        calls.append(options)
        raise fedmix.FedmixError("reached the fit")

    monkeypatch.setattr(fedmix, "fit", record, raising=False)
    monkeypatch.setattr(evaluation, "evaluate", record)
    return calls


def test_fit_replaces_only_a_model(run, fits):
    assert "is not a model" in run("fit", "sales.csv", *ROLES, "--out", "rows.csv")[0]
    assert Path("rows.csv").read_text() == ROWS and not fits
    Path("empty").touch()
    for name in ("model", "empty"):
        assert "reached the fit" in run("fit", "sales.csv", *ROLES, "--out", name)[0]


@pytest.mark.parametrize("out", ["locked/a.png", "link.png"])
@pytest.mark.parametrize(
    "words",
    [
        ["fit", "absent.csv", *ROLES, "--out"],
        ["evaluate", "absent.csv", *ROLES, "--plot"],
        ["predict", "absent", "rows.csv", "--out"],
        ["show", "absent", "--plot"],
    ],
)
def test_an_unwritable_folder_is_noticed_before_any_input_is_read(run, words, out):
    Path("link.png").symlink_to("locked/a.png")
    with read_only(Path("locked")):
        assert f"cannot write {out}: Permission denied" in run(*words, out)[0]


@pytest.mark.parametrize("words", [["fit", "--out", "new"], ["evaluate"]])
def test_deviation_can_be_decided(run, fits, words):
    for flags in ([], ["--deviation"], ["--no-deviation"]):
        run(*words, "sales.csv", *ROLES, *flags)
    assert [options["deviation"] for options in fits] == [None, True, False]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("p.xlsx", lambda name: pd.read_excel(name, dtype={"shop": str})),
        ("p.parquet", pd.read_parquet),
        ("p.feather", pd.read_feather),
        ("p.tsv", lambda name: pd.read_table(name, dtype={"shop": str})),
        ("p.csv.gz", lambda name: pd.read_csv(name, dtype={"shop": str})),
        ("p.zip", lambda name: pd.read_csv(name, dtype={"shop": str})),
    ],
)
def test_predict_writes_the_format_that_the_name_says(run, name, read):
    expected = pd.read_csv(io.StringIO(run("predict", "model", "rows.csv")[1]))
    assert run("predict", "model", "rows.csv", "--out", name)[0] == 0
    written = read(name)
    assert written["shop"].tolist() == ["007", "008"] and written["price"].tolist() == [0.5, -1.25]
    assert written["prediction"].tolist() == pytest.approx(expected["prediction"].tolist())


def test_a_workbook_gets_numbers_as_numbers_and_text_as_text(run):
    Path("rows.csv").write_text(ROWS.replace(",b", ",\x1b[2J"))
    run("predict", "model", "rows.csv", "--out", "p.xlsx")
    sheet = openpyxl.load_workbook("p.xlsx").active
    assert [cell.data_type for cell in sheet[2]] == list("snssn")
    assert [cell.value for cell in sheet["D"]] == ["note", "=1+1", "\\x1b[2J"]


def test_a_format_that_is_not_written_is_refused(run):
    assert "cannot write .xls files" in run("predict", "model", "rows.csv", "--out", "p.xls")[0]
    assert not Path("p.xls").exists()


def test_the_output_has_one_decimal_mark(run):
    Path("rows.csv").write_text("shop;price;region;cost;note\n1,5;0,25;east;1.234,5 €;a, b\n")
    line = run("predict", "model", "rows.csv")[1].splitlines()[1]
    assert line.startswith('"1,5",0.25,east,1234.5 €,"a, b",')


def test_escape_codes_stay_text_except_in_a_file(run):
    Path("rows.csv").write_text(ROWS.replace(",b", ",\x1b[2J\x9b"), encoding="utf-8")
    _, out, notes = run("predict", "model", "rows.csv")
    assert r",\x1b[2J\x9b," in out and "written as escapes" in notes
    run("predict", "model", "rows.csv", "--out", "p.csv")
    assert ",\x1b[2J\x9b," in Path("p.csv").read_text(encoding="utf-8")


def test_predict_says_when_nobody_is_personalised(run):
    assert "nobody is personalised" in run("predict", "model", "rows.csv")[2]
    assert "nobody" not in run("predict", "model", "rows.csv", "--history", "sales.csv")[2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_that_is_cut_short_is_an_error(tmp_path, unbuffered):
    program = (
        "import resource; from fedmix.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (3, 3)); main()"
    )
    with (tmp_path / "out").open("wb") as out:
        done = subprocess.run(
            [sys.executable, "-B", "-c", program, "--version"],
            stdout=out,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert done.returncode == 1
    assert done.stderr == b"fedmix: error: cannot write the output: File too large\n"


def test_help_and_version(run):
    assert run("--version")[:2] == (0, f"fedmix {version('fedmix')}\n")
    assert "scoring held-out clients." in " ".join(run("-h")[1].split())
    text = run("fit", "-h")[1]
    assert " [required]" in text and "\\" not in text
