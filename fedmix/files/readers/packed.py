"""Compressed files, and the limit on what any file may unpack to."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from fedmix.errors import FedmixError, require
from fedmix.files.readers.libraries import reading
from fedmix.schema.limits import MAX_EXPANSION, MAX_UNPACKED
from fedmix.schema.text import listed, quoted

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_UNREAD = rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[ \0]"  # zstd, 7z, rar and tar
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
_CLUTTER = re.compile(r"(.*/)?(__MACOSX/.*|\.[^/]*|Thumbs\.db|(readme|licen[cs]e)[^/]*)", re.I)
_CHUNK_BYTES = 1 << 20
_CELL_BYTES = 8


class Limit(NamedTuple):
    """Keeps a small file from filling the memory."""

    file_bytes: int

    @property
    def most(self) -> int:
        return max(MAX_UNPACKED, MAX_EXPANSION * self.file_bytes)

    def check(self, size: int) -> None:
        require(
            size <= self.most,
            f"the file unpacks to over {self.most // 10**6:,} MB, which is the limit for its size; "
            "save the table as plain CSV, or with fewer rows or columns",
        )

    def check_cells(self, cells: int) -> None:
        self.check(cells * _CELL_BYTES)


def unpack(data: bytes, name: str, limit: Limit) -> tuple[bytes, str]:
    """The table's own bytes, and the suffix of its own name. Other files pass as they are."""
    path = PurePosixPath(name.lower())
    if opener := _stream_opener(data):
        with reading("a whole compressed file"):
            packed, path = data, PurePosixPath(path.stem)
            data = _measured(lambda: opener(io.BytesIO(packed)), limit)
    elif data.startswith(ZIP) and path.suffix not in (".xlsx", ".ods"):
        with reading("a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not _WORKBOOK_PARTS.intersection(archive.namelist()):
                member = _only_member(archive)
                limit.check(member.file_size)
                data = _measured(lambda: archive.open(member), limit)
                path = PurePosixPath(member.filename.lower())
    is_unread = _stream_opener(data) or re.match(_UNREAD, data)
    require(not is_unread, "the file is packed twice, or by zstd, 7z, rar or tar; unpack it first")
    return data, path.suffix


def open_workbook(data: bytes, limit: Limit) -> zipfile.ZipFile:
    """A zipped workbook. `zipfile` never gives more of a part than the size that it declares."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    limit.check(sum(part.file_size for part in archive.infolist()))
    return archive


def _stream_opener(data: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((opener for start, opener in _STREAMS.items() if re.match(start, data)), None)


def _measured(open_stream: Callable[[], IO[bytes]], limit: Limit) -> bytes:
    """The size that a file declares may be false, so a first pass counts and keeps nothing."""
    size = 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            limit.check(size := size + len(chunk))
    with open_stream() as stream:
        return stream.read(size)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [f for f in archive.infolist() if not (f.is_dir() or _CLUTTER.fullmatch(f.filename))]
    require(files, "the archive holds no table; check the path")
    if len(files) > 1:
        names, fix = listed(quoted(file.filename) for file in files), "unpack it, and name one"
        problem = f"the archive holds {len(files):,} files"
        raise FedmixError(f"{problem} ({names}); {fix}", cause=f"{problem}; {fix}")
    require(not files[0].flag_bits & 1, "the archive has a password; unpack it first")
    return files[0]
