import pytest
from flwr.app import Context, RecordDict

from fedmix import FedmixError
from fedmix.apps.server import server_app
from fedmix.flower import InProcessGrid, make_client_app
from tests.permissions import read_only
from tests.support import shops


def test_a_second_run_cannot_share_the_firsts_output(tmp_path):
    context, refusals = Context(0, 0, {}, RecordDict(), {"output": str(tmp_path)}), []

    def load(_):
        with pytest.raises(FedmixError, match="another run is writing") as raised:
            server_app()(InProcessGrid(make_client_app(load), []), context)
        refusals.append(raised)
        return shops(), "sales", "shop"

    for _ in range(2):
        server_app()(InProcessGrid(make_client_app(load), [{}]), context)
    assert len(refusals) == 2
    assert {path.name for path in tmp_path.iterdir()} == {"model.fedmix", "report.json"}


@pytest.mark.parametrize("name", ["", "new"])
def test_an_unwritable_output_is_noticed_before_a_node_is_asked(tmp_path, name):
    context, asked = Context(0, 0, {}, RecordDict(), {"output": str(tmp_path / name)}), []
    with read_only(tmp_path), pytest.raises(FedmixError, match=r"cannot write .*Permission denied"):
        server_app()(InProcessGrid(make_client_app(asked.append), [{}]), context)
    assert not asked
