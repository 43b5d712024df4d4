"""What replacing a file keeps, and what cannot be written."""

import os
import stat

import pytest

from fedmix.errors import FedmixError
from fedmix.formats.storage import check_writable, write_atomically


@pytest.mark.parametrize("mode", [0o600, 0o666, 0o440])
def test_a_file_keeps_its_mode_its_owner_and_its_links(tmp_path, mode):
    (file := tmp_path / "file").write_bytes(b"old")
    file.chmod(mode)
    if os.geteuid() == 0:
        os.chown(file, 12, 34)
    before = file.stat()
    (link := tmp_path / "link").symlink_to("file")
    for path in file, link:
        write_atomically(path, path.name.encode())
        after = file.stat()
        assert file.read_text() == path.name and stat.S_IMODE(after.st_mode) == mode
        assert (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)
    assert link.is_symlink()


def test_a_new_file_behind_a_link_gets_the_usual_mode(tmp_path):
    (usual := tmp_path / "usual").touch()
    (link := tmp_path / "link").symlink_to("n" * 250)
    check_writable(link)
    assert set(tmp_path.iterdir()) == {usual, link}
    write_atomically(link, b"new")
    assert link.is_symlink() and link.stat().st_mode == usual.stat().st_mode


def test_what_is_no_file_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "astray").symlink_to("absent/file")
    causes = {"pipe": "not a regular file", "loop": "links", "astray": "no folder", "": "a folder"}
    for name, cause in causes.items():
        with pytest.raises(FedmixError, match=f"cannot write .*: .*{cause}"):
            write_atomically(tmp_path / name, b"new")
