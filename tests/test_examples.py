"""The examples and the README's code, run as a user would run them."""

import re
import runpy
import subprocess
import sys

import pandas as pd
import pytest
import torch

import fedmix
from examples.deploy import write_node_tables
from tests.support import PROJECT, RODENTS

EXAMPLES = PROJECT / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, since a new one would spend seconds on its imports."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with torch.random.fork_rng():
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def last_numbers(output):
    return [float(line.split()[-1]) for line in output.splitlines()]


def test_the_readmes_python(monkeypatch, capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (PROJECT / "README.md").read_text(), re.DOTALL)
    monkeypatch.chdir(PROJECT)
    exec(code, {})
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(45, abs=6)


def test_own_app_and_then_an_offline_client(example):
    assert "'clients': 27" in example("own_app")
    output = subprocess.check_output(
        [sys.executable, EXAMPLES / "offline_client.py", "model.fedmix"], text=True
    )
    assert "Flower imported: False" in output and re.search(r"weight: 4\d g", output)
    assert fedmix.load("model.fedmix").trace[-1]["nodes"] == 2


def test_one_client_per_node(example):
    summary, miss = example("one_client_per_node", "5").splitlines()
    assert summary == "3 groups, from 5 nodes" and last_numbers(miss)[0] < 0.2


def test_personal_head(example):
    personal, pooled = last_numbers(example("personal_head"))
    assert personal < 0.12 < 5 < pooled


@pytest.mark.parametrize("flags", [[], pytest.param(["--through"], marks=pytest.mark.trial)])
def test_a_network_that_fedavg_trains_and_fedmix_personalises(example, flags):
    shared, tuned, personal = last_numbers(example("network/network_app", *flags))
    assert personal > tuned > shared > 0.5


def test_the_deployment_deals_out_every_row(tmp_path):
    tables = [pd.read_csv(path) for path in write_node_tables(tmp_path)]
    assert sum(map(len, tables)) == len(pd.read_csv(RODENTS))
    assert sum(table["client"].nunique() for table in tables) == 330
