"""Several fits in one Flower run."""

import gc
import weakref

import pytest

from fedmix import FedmixError
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.schema import Table
from tests.recipes.private.panels import QUICK, panel

ROWS = panel(clients=200, rows=4, spread=0).drop(columns="region")
SIMPLE = {"groups": 1, "deviation": False, "discovery": False, "max_exchanges": 12}


class Killed(Exception):
    pass


class Site:
    """Two nodes, whose slope is half of `sign`. Deployed, each message gets a new app."""

    def __init__(self, deployed):
        self.sign, self.loads = 1, 0
        self.grid = InProcessGrid(self.anew if deployed else make_client_app(self.load), [{}] * 2)

    def load(self, context):
        self.loads += 1
        own = ROWS[ROWS["client"] % 2 == context.node_id % 2]
        return Table.from_frame(own.assign(x=self.sign * own["x"]), "client", "y")

    def anew(self, message, context):
        context.run_id = message.metadata.run_id
        return make_client_app(self.load)(message, context)

    def slope(self, strategy):
        strategy.start(self.grid)
        return float(strategy.model.candidates[0, 0])


@pytest.fixture(params=[False, True], ids=["in process", "deployed"])
def site(request, tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    return Site(request.param)


def kill(exchange):
    if exchange["stage"] == "describe":
        raise Killed


@pytest.mark.parametrize(
    ("first", "options"),
    [
        ("finished", {}),
        ("killed", {}),
        ("paused", {"secure": True}),
        ("paused", {"epsilon": 100, **QUICK}),
    ],
    ids=str,
)
def test_each_fit_loads_once(site, first, options, tmp_path):
    if first == "killed":
        with pytest.raises(Killed):
            FedMix(on_exchange=kill, **SIMPLE).start(site.grid)
    else:
        FedMix(**SIMPLE | options).start(site.grid, num_rounds=5 if first == "paused" else None)
    site.sign, second = -1, FedMix(**SIMPLE | options)
    second.start(site.grid, num_rounds=3)
    assert site.slope(second) == pytest.approx(-0.5, abs=0.1)
    assert site.loads == 4 and not [*tmp_path.glob("fedmix-cache/*")]


@pytest.mark.parametrize("options", [{}, {"curves": True}, {"epsilon": 100, **QUICK}], ids=str)
@pytest.mark.parametrize("min_batches", [1, 5])
def test_a_node_lets_go_of_its_last_table_without_waiting_for_the_collector(options, min_batches):
    tables = []

    def load(_):
        table = Table.from_frame(ROWS, "client", "y")
        tables.append(weakref.ref(table))
        return table

    grid = InProcessGrid(make_client_app(load, min_batches=min_batches), [{}])
    gc.disable()
    try:
        for _ in range(2):
            FedMix(**SIMPLE | {"max_exchanges": 30} | options).start(grid)
        assert [table() is not None for table in tables] == [False, True]
    finally:
        gc.enable()


def test_a_fit_that_stopped_loads_again_in_case_the_rows_were_mended(site):
    strategy = FedMix(family="count", **SIMPLE)  # which the nodes refuse
    with pytest.raises(FedmixError, match="quorum"):
        strategy.start(site.grid)
    loads = site.loads
    with pytest.raises(FedmixError, match="quorum"):
        strategy.start(site.grid)
    assert site.loads == 2 * loads > 0


def test_a_fit_resumes_after_another(site, tmp_path):
    paused = FedMix(checkpoint=tmp_path / "saved", **SIMPLE)
    paused.start(site.grid, num_rounds=2)
    resumed, site.sign = FedMix(checkpoint=tmp_path / "saved", **SIMPLE), -1
    opposite, site.sign = site.slope(FedMix(**SIMPLE)), 1
    assert [site.slope(paused), site.slope(resumed)] == pytest.approx([-opposite] * 2, rel=1e-4)
