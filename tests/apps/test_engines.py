"""The apps on real Flower engines, on loopback, against the in-process fit."""

import json
import os
import signal
import ssl
from contextlib import closing
from http.client import HTTPSConnection

import pandas as pd
import pytest
import torch

import fedmix
from examples.loopback import HOST, NGINX, federation, kill
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from tests.support import PROJECT, shops

pytestmark = pytest.mark.filterwarnings("ignore:the fit did not converge")


def test_a_ray_simulation_gives_the_in_process_model(tmp_path):
    shops().to_csv(tmp_path / "shops.csv", index=False)
    config = {
        "table": tmp_path / "shops.csv",
        "client": "shop",
        "target": "sales",
        "output": tmp_path,
        "min-nodes": 3,
        "max-exchanges": 12,
    }
    with federation(tmp_path / "flower", simulation=True) as running:
        running.run(
            config,
            "--federation-config",
            # With one core, one process serves all three nodes, and must keep them apart.
            "num-supernodes=3 client-resources-num-cpus=1 init-args-num-cpus=1",
            app=PROJECT,
        )
    expected = fedmix.fit(shops(), "sales", "shop", nodes=3, max_exchanges=12)
    torch.testing.assert_close(
        fedmix.load(tmp_path / "model.fedmix").state_dict(), expected.state_dict()
    )


def status(running, port, path):
    """Of an empty call, sent with the path just as it is written."""
    trust = ssl.create_default_context(cafile=running.certificate)
    with closing(HTTPSConnection(HOST, port, context=trust, timeout=30)) as connection:
        connection.request("POST", path, b"", {"Content-Type": "application/protobuf"})
        return connection.getresponse().status


def assert_control_is_refused(running):
    assert status(running, running.port, "/v1/control/list-runs") == 200  # hence the proxy
    for path in (
        "/v1/control/list-runs",
        "/v1/control/start-run",
        "/v1/control/register-node",
        "/v1/runtime/acquire-task",
        "/v1/fleet/../control/list-runs",
        "/v1/fleet/%2e%2e%2fcontrol/list-runs",
    ):
        assert status(running, running.fleet_port, path) == 403
    assert status(running, running.fleet_port, "/v1/fleet/register-node") == 401  # it has no key


def test_a_deployment_behind_its_proxy_gives_the_in_process_model(tmp_path):
    """Without nginx, the nodes reach the SuperLink directly. CI must have it."""
    assert NGINX or not os.environ.get("CI")
    tables = {"north": shops()[:400], "south": shops()[400:].iloc[:, ::-1]}
    runs = {"north": "fedmix node", "south": "fedmix worker", "odd": "flower-supernode"}
    odd = shops(1).assign(price=lambda table: 1000 * table["price"])
    config = {
        "client": "shop",
        "target": "sales",
        "output": tmp_path,
        "min-nodes": 3,
        "max-exchanges": 12,
    }
    with federation(tmp_path / "flower") as running:
        if NGINX:
            running.start_proxy()
            assert_control_is_refused(running)
        for name, table in (tables | {"odd": odd}).items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
            files = {"data": tmp_path / f"{name}.csv", "output": tmp_path / name}
            # Flower's own slow way to answer is tried on the node that is asked only once.
            running.add_node(name, files, runs=runs[name])
        running.run(config)
    assert all(process.poll() is not None for process in running.processes)
    assert not any((running.folder / "flwr" / "fedmix-cache").iterdir())

    strategy = FedMix(max_exchanges=12)
    app = make_client_app(lambda context: (tables[context.node_config["name"]], "sales", "shop"))
    strategy.start(InProcessGrid(app, [{"name": name} for name in tables]))
    whole = strategy.model.state_dict()
    torch.testing.assert_close(fedmix.load(tmp_path / "model.fedmix").state_dict(), whole)
    del whole["_errors"]  # they come from the last exchange, so only the server has them
    for name in tables:
        own = fedmix.load(tmp_path / name / "model.fedmix")
        torch.testing.assert_close(own.state_dict(), whole)
    personal = pd.read_csv(tmp_path / "south" / "personal.csv", dtype={"client": str})
    expected = strategy.model.posterior(tables["south"], "sales", "shop")
    assert personal["client"].tolist() == list(expected.clients)
    assert personal["slope of price"].tolist() == pytest.approx(expected.weights[:, 0].tolist())
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["metrics"]["clients"] == 80
    assert ["'price' is about 1,000 times" in one["cause"] for one in report["incidents"]] == [True]
    assert not (tmp_path / "checkpoint.fedmix").exists()


@pytest.mark.trial
def test_fedmix_node_runs_no_code_of_a_run_and_keeps_its_budget_over_restarts(tmp_path):
    """The fit is secure and private, so a node must keep its state from message to message."""
    written, names = tmp_path / "written", ("north", "south")
    config = {"target": "sales", "output": tmp_path, "min-nodes": 2, "max-exchanges": 30}
    config |= {"secure": True, "epsilon": 50.0, "groups": 1}
    with federation(tmp_path / "flower") as running:
        with (running.app / "client_app.py").open("a") as app:
            app.write(f"open({str(written)!r}, 'w').close()\n")
        for seed, name in enumerate(names):
            shops(seed, clients=200).to_csv(tmp_path / f"{name}.csv", index=False)
            files = {"data": tmp_path / f"{name}.csv", "output": tmp_path / name}
            running.add_node(name, files | {"client": "shop", "secure": True, "total-epsilon": 51})
        running.run(config)
        report = json.loads((tmp_path / "report.json").read_text())
        kill(running.named["north"], signal.SIGTERM)
        assert running.named["north"].wait(30) == 0
        running.restart("north")
        running.run(config)
    assert report["finished"] and not report["incidents"] and not written.exists()
    model = fedmix.load(tmp_path / "north" / "model.fedmix")
    assert model.privacy["epsilon"] == pytest.approx(report["privacy"]["epsilon"])
    assert model.candidates[0, 1] == pytest.approx(5, abs=1)
    incidents = json.loads((tmp_path / "report.json").read_text())["incidents"]
    assert len({one["node"] for one in incidents if "over all runs" in one["cause"]}) == 2
    log = (running.folder / "north.log").read_text()
    assert f"have spent epsilon={report['privacy']['epsilon']:.2f} of total-epsilon=51" in log
