"""The bytes of a table, from behind standard input, compression and archives. No archive is extracted by its names."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._base.errors import TooLargeError, import_extra
from ..._base.files import naming_failures
from ..._base.memory import format_bytes, host_memory
from .keys import chosen_key

STANDARD_INPUT = Path("-")
_MOST_LAYERS = 4  # a compressed file in a compressed archive has three
_CHUNK_BYTES = 2**20  # read at a time
_FIRST_PROBE, _LONGEST_PROBE = 2**22, 2**28  # bytes that are unpacked to tell the whole size
_ORDINARY_RATIO = 30  # a table may expand beyond memory, since few of its columns may be read; but not by more
_PAPERWORK = re.compile(r"(?i)\.(json|ya?ml|toml|md|rst)$|(^|/)(readme|licen[sc]e)[^/]*$")  # members that are no data
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: import_extra("pyarrow", "io").CompressedInputStream(file, "zstd"),
}


@dataclass(frozen=True)
class ByteSource:
    open: Callable[[], AbstractContextManager[Any]]  # starts again each time
    size: int  # an estimate behind compression
    path: Path | None = None  # if the bytes lie in a file as they are

    def start(self, count: int = 2056) -> bytes:
        with self.open() as file:
            return bytes(file.read(count))


def from_file(path: Path) -> ByteSource:
    return ByteSource(lambda: path.open("rb"), path.stat().st_size, path)


class Scratch:
    """Temporary files, for what must be read twice or out of order. The folder is made when it is first needed."""

    def __init__(self) -> None:
        self.folder: tempfile.TemporaryDirectory[str] | None = None

    def copy_of(self, stream: Any, size: int = 0) -> Path:
        self.folder = self.folder or tempfile.TemporaryDirectory(prefix="gpusketch-", ignore_cleanup_errors=True)
        room = min(host_memory(), shutil.disk_usage(self.folder.name).free)
        descriptor, name = tempfile.mkstemp(dir=self.folder.name)
        with naming_failures(name), os.fdopen(descriptor, "wb") as file:
            while max(size, file.tell()) <= room:
                if not (chunk := stream.read(_CHUNK_BYTES)):
                    return Path(name)
                file.write(chunk)
            raise TooLargeError(
                f"it needs a temporary copy of {format_bytes(max(size, file.tell()))} or more, and memory and disk "
                f"allow {format_bytes(room)}; save it as a plain file, or set TMPDIR"
            )

    def on_disk(self, source: ByteSource) -> Path:
        if source.path is not None:
            return source.path
        with source.open() as stream:
            return self.copy_of(stream, source.size)

    def close(self) -> None:
        if self.folder is not None:
            self.folder.cleanup()


def opened(path: Path, scratch: Scratch) -> ByteSource:
    if path == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped in; pipe a table, or name a file")
        return from_file(scratch.copy_of(sys.stdin.buffer))
    if path.is_fifo():
        with path.open("rb") as pipe:
            return from_file(scratch.copy_of(pipe))
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file; save the data to one")
    return from_file(path)


def unpacked(source: ByteSource, key: str | None, scratch: Scratch) -> tuple[ByteSource, str | None]:
    """The innermost file, and `key` unless an archive has used it."""
    packed = source.size
    for _ in range(_MOST_LAYERS + 1):
        start = source.start()
        if decompress := next((value for mark, value in _DECOMPRESSORS.items() if re.match(mark, start)), None):
            source = _decompressed(source, decompress)
        elif start[257:265] in (b"ustar\x0000", b"ustar  \0"):
            source, key = _member(_tar_members(scratch.on_disk(source)), key)
        elif start.startswith(b"PK\x03\x04"):
            path = scratch.on_disk(source)
            members = _zip_members(path)
            if zip_format(list(members), key):
                _check_expansion(sum(member.size for member in members.values()), packed)
                return from_file(path), key
            source, key = _member(members, key)
        else:
            return source, key
        _check_expansion(source.size, packed)
    raise ValueError(f"it is packed more than {_MOST_LAYERS} times over; unpack it")


def zip_format(names: list[str], key: str | None = None) -> str | None:
    """The format whose files are zip archives with such members."""
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise ValueError("it is an .xlsb or OpenDocument workbook; save it as .xlsx or CSV")
    if any(name.endswith("/data.pkl") for name in names):
        raise ValueError("it is a PyTorch pickle, and those are never loaded; save it with safetensors or np.save")
    data = [name for name in names if not _PAPERWORK.search(name)]
    is_npz = f"{key}.npy" in names or (bool(data) and all(name.endswith(".npy") for name in data))
    return "npz" if is_npz else None


def _check_expansion(size: int, packed: int) -> None:
    if size > max(host_memory(), _ORDINARY_RATIO * packed):
        raise TooLargeError(
            f"its {format_bytes(packed)} would expand to about {format_bytes(size)}, and there is "
            f"{format_bytes(host_memory())} of memory; check the file, or unpack it first"
        )


def _member(members: dict[str, ByteSource], key: str | None) -> tuple[ByteSource, str | None]:
    if len(members) == 1 and key not in members:
        return next(iter(members.values())), key
    return members[chosen_key({name: format_bytes(file.size) for name, file in members.items()}, key, "files")], None


def _is_content(name: str) -> bool:
    return not re.search(r"/$|(^|/)(__MACOSX/|\._[^/]*$|\.DS_Store$)", name)


def _check_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        raise ValueError("it holds two files of one name; unpack the one that is wanted")


def _zip_members(path: Path) -> dict[str, ByteSource]:
    def source(entry: zipfile.ZipInfo) -> ByteSource:
        @contextmanager
        def open_member() -> Iterator[Any]:
            if entry.flag_bits & 1:
                raise ValueError("it has a password; unpack it first")
            with zipfile.ZipFile(path) as archive, archive.open(entry) as file:
                yield file

        return ByteSource(open_member, entry.file_size)

    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if _is_content(entry.filename)]
    _check_distinct([entry.filename for entry in entries])
    return {entry.filename: source(entry) for entry in entries}


def _tar_members(path: Path) -> dict[str, ByteSource]:
    def source(entry: tarfile.TarInfo) -> ByteSource:
        @contextmanager
        def open_member() -> Iterator[Any]:
            with tarfile.open(path, "r:") as archive:
                yield archive.extractfile(entry)

        return ByteSource(open_member, entry.size)

    with tarfile.open(path, "r:") as archive:
        entries = [entry for entry in archive if entry.isfile() and _is_content(entry.name)]
    _check_distinct([entry.name for entry in entries])
    return {entry.name: source(entry) for entry in entries}


class _Metered(io.RawIOBase):
    """Hands out little at a time, so that `count` is close to what a decompressor has used."""

    def __init__(self, file: Any) -> None:
        self.file, self.count = file, 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = self.file.read(min(size, 16 + self.count // 16))
        self.count += len(data)
        return bytes(data)


def _decompressed(source: ByteSource, decompress: Callable[[Any], Any]) -> ByteSource:
    @contextmanager
    def open_stream() -> Iterator[Any]:
        with source.open() as packed, decompress(packed) as file:
            yield file

    # No format but xz states its full size, so the start is expanded and thrown away.
    with source.open() as packed, decompress(meter := _Metered(packed)) as file:
        size = 0
        while chunk := file.read(_CHUNK_BYTES):
            size += len(chunk)
            if size >= _LONGEST_PROBE or _FIRST_PROBE <= size <= _ORDINARY_RATIO * meter.count:
                return ByteSource(open_stream, max(size, size * source.size // meter.count))
    return ByteSource(open_stream, size)
