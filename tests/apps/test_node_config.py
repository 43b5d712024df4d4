import pytest
from flwr.app import Context, RecordDict

from fedmix import FedmixError
from fedmix.apps.client import load
from fedmix.apps.supernode import run_node
from tests.support import shops

RUN = {
    "client": "shop",
    "target": "y",
    "features": "",
    "exclude": "",
    "categorical": "",
    "table": "",
}


def context(node, **run):
    return Context(1, 2, node, RecordDict(), RUN | run)


def test_the_nodes_config_overrides_the_runs(tmp_path):
    shops().to_csv(tmp_path / "own.csv", index=False)
    node = {
        "data": str(tmp_path / "own.csv"),
        "output": str(tmp_path),
        "target": "sales",
        "exclude": "region",
    }
    assert list(load(context(node, table="elsewhere.csv")).features) == ["price"]


@pytest.mark.parametrize(("node", "key"), [({}, "data"), ({"data": "own.csv"}, "output")])
def test_a_missing_key_is_named(node, key):
    with pytest.raises(FedmixError, match=f"needs `{key}`"):
        load(context(node))


@pytest.mark.parametrize(
    ("value", "months"), [(False, [1, 3]), ("false", [1, 3]), (0, [1, 3]), ("True", [2, 4])]
)
def test_day_first_means_what_it_says_however_it_is_written(tmp_path, value, months):
    (tmp_path / "own.csv").write_text("shop,day,y\na,01/02/2024,1\nb,03/04/2024,2\n")
    node = {"data": str(tmp_path / "own.csv"), "output": str(tmp_path)}
    assert load(context(node | {"day-first": value})).features["day"].dt.month.tolist() == months
    with pytest.raises(FedmixError, match=r"`day-first` .* must be true or false"):
        load(context(node | {"day-first": "perhaps"}))


def test_a_scenario_is_dealt_out_whole():
    nodes = [{"partition-id": part, "num-partitions": 2} for part in range(2)]
    first, second = (set(load(context(node, scenario="scarce", seed=0)).clients) for node in nodes)
    assert len(first) == len(second) == 6528 and not first & second


@pytest.mark.parametrize(
    ("own", "run"),
    [
        ({"exclude": "region,Wage"}, {"target": "wage "}),
        ({"exclude": "wage"}, {"client": "wage"}),
        ({"exclude": "wage"}, {"sample-weight": "wage"}),
        ({"features": "price"}, {"exposure": "wage"}),
    ],
)
def test_a_run_cannot_give_a_part_to_a_column_that_the_node_keeps_back(tmp_path, own, run):
    shops().assign(wage=range(1, 801)).to_csv(tmp_path / "own.csv", index=False)
    node = {"data": str(tmp_path / "own.csv"), "output": str(tmp_path)} | own
    with pytest.raises(FedmixError, match=f"the run's `{next(iter(run))}` is a column that"):
        load(context(node, **{"target": "sales"} | run))


@pytest.mark.parametrize("own", [{"exclude": "region"}, {"features": "price"}])
@pytest.mark.parametrize("run", [{"features": "price,region"}, {"categorical": "region"}])
def test_a_run_cannot_widen_the_nodes_features(tmp_path, own, run):
    shops().to_csv(tmp_path / "own.csv", index=False)
    node = {"data": str(tmp_path / "own.csv"), "output": str(tmp_path)} | own
    assert list(load(context(node, target="sales", **run)).features) == ["price"]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *(
            (key, "min-batches")
            for key in ("min_batches", "min-batch", "minBatches", "min-bathces")
        ),
        ("secur", "secure"),
        ("secure_min_node", "secure-min-nodes"),
        ("epsilom", "epsilon"),
        ("detla", "delta"),
        ("Exclude", "exclude"),
    ],
)
def test_a_misspelt_key_is_refused_before_the_table_is_read(tmp_path, written, meant):
    node = {"data": "absent.csv", "output": str(tmp_path), written: 5}
    with pytest.raises(FedmixError, match=f"`{written}`; write `{meant}`"):
        load(context(node))


def test_a_node_may_have_keys_of_its_own(tmp_path):
    shops().to_csv(tmp_path / "own.csv", index=False)
    own = "site", "date", "beta", "seed", "secret", "client-id", "max-batches", "output-dir"
    node = {"data": str(tmp_path / "own.csv"), "output": str(tmp_path), "client": "shop"}
    node |= dict.fromkeys([*own, "epsilon", "delta"], 1)
    assert len(load(context(node, target="sales")).y) == 800


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("output='out'", "needs `data`"),
        ("data='absent.csv' output='out'", "no file absent.csv"),
        ("data=unquoted.csv", "cannot read --node-config"),
        ("data='.' output='out' total_epsilon=2", "write `total-epsilon`"),
        ("data='.' output='out' total-epsilon=2", "set `client`"),
    ],
)
def test_fedmix_node_checks_its_config_before_it_connects(config, cause):
    with pytest.raises(FedmixError, match=cause):
        run_node("", config, True, None, None)
