"""The table that a deployed node keeps on its disk between messages."""

import os
import stat

import pytest
import torch
from flwr.app import Context, RecordDict

import fedmix
from fedmix.flower import FedMix, InProcessGrid, make_client_app
from fedmix.flower.cache import TableCache
from fedmix.schema import Table
from tests.support import shops

TABLE = Table.from_frame(shops(), "shop", "sales")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    return tmp_path / "fedmix-cache"


def cache(run=1, node=2, **config):
    return TableCache(Context(run, node, config, RecordDict(), {}))


def test_a_table_is_parsed_once_though_each_message_gets_a_new_app(folder):
    loads = []

    def load(_):
        loads.append(1)
        return TABLE

    def deployed(message, context):
        context.run_id = message.metadata.run_id
        reply = make_client_app(load)(message, context)
        assert not context.state
        return reply

    strategy, grid = FedMix(), InProcessGrid(deployed, [{}])
    strategy.start(grid, num_rounds=3)
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]
    assert modes == [0o700, 0o600]
    strategy.start(grid)
    assert len(loads) == 1 and not any(folder.iterdir())
    assert torch.equal(strategy.model.candidates, fedmix.fit(shops(), "sales", "shop").candidates)


def test_a_fit_in_one_process_writes_nothing(folder):
    FedMix().start(InProcessGrid(make_client_app(lambda _: TABLE), [{}]), num_rounds=2)
    assert not folder.exists()


def test_only_the_same_run_and_config_read_it_and_only_if_it_is_whole(folder):
    cache().write(TABLE)
    assert cache().read().features.equals(TABLE.features)
    assert cache(run=3).read() is cache(node=3).read() is cache(exclude="price").read() is None
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:2000])
    assert cache().read() is None


def test_the_next_run_removes_what_a_killed_one_left(folder):
    cache(node=7).write(TABLE)
    os.utime(next(folder.iterdir()), (0, 0))
    for run, node in (1, 2), (1, 22), (5, 2):
        cache(run, node).write(TABLE)
    assert len([*folder.iterdir()]) == 2 and cache(1, 22).read() and cache(5, 2).read()


def test_a_node_that_cannot_write_goes_on(folder, caplog):
    folder.touch()
    cache().write(TABLE)
    assert cache().read() is None and "cannot cache the table" in caplog.text
