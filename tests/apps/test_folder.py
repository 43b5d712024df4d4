import tomllib
import zipfile
from io import BytesIO

import pytest
from flwr.cli.build import build_fab_from_disk
from flwr.supercore.fab_format_version import normalize_and_validate_fab_format

from fedmix import FedmixError
from fedmix.apps.folder import write_app
from tests.support import PROJECT


def config(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]


def test_the_app_has_the_checkouts_keys_and_explains_each(tmp_path):
    write_app(tmp_path / "new" / "app")
    assert config(tmp_path / "new" / "app") == config(PROJECT)
    lines = (tmp_path / "new/app/pyproject.toml").read_text().split("app.config]\n")[1].splitlines()
    assert [line[0] == "#" for line in lines] == [True, False] * len(config(PROJECT))


def test_the_bundle_holds_nothing_else_of_the_folder(tmp_path):
    written = write_app(tmp_path)
    (tmp_path / "report.json").write_text("{}")
    project = tomllib.loads((tmp_path / "pyproject.toml").read_text())
    assert normalize_and_validate_fab_format(project).fab_format_version == 1
    assert (tmp_path / "LICENSE").read_text() == (PROJECT / "LICENSE").read_text()
    names = zipfile.ZipFile(BytesIO(build_fab_from_disk(tmp_path))).namelist()
    assert set(names) - {".info/CONTENT"} == set(written) - {"nginx.conf"}


def test_no_file_is_replaced(tmp_path):
    (tmp_path / "nginx.conf").write_text("mine")
    with pytest.raises(FedmixError, match=r"nginx\.conf exists"):
        write_app(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    with pytest.raises(FedmixError, match="cannot write the app"):
        write_app(tmp_path / "nginx.conf")
