"""Writing a file so that it is either the old one or the new one, and locking it against other jobs."""

import errno
import glob
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from .errors import warn

PathLike: TypeAlias = str | os.PathLike[str]
_DISK_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO}


def as_path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {name}={value!r}")
    return Path(value)


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def check_writable(path: Path) -> None:
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is a directory or a device; name a file")
    scratch = _scratch_beside(target)
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(
            f"cannot write {path}: {error.strerror}; choose a folder that exists, is writable and has room"
        ) from error
    scratch.unlink()


@contextmanager
def naming_failures(name: object) -> Iterator[None]:
    """The system's errors for a full or failing disk name no file."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_ERRORS or error.strerror is None:
            raise
        fix = "check the disk" if error.errno == errno.EIO else "free some space, or choose another place"
        named = OSError(f"cannot write {name}: {error.strerror}; {fix}")
        named.errno = error.errno
        raise named from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    check_writable(path)
    target = path.resolve()
    scratch = _scratch_beside(target)
    try:
        with naming_failures(path), scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a directory
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_leftovers(path: Path) -> None:
    """Delete what killed writers of this file have left."""
    target = path.resolve()
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            leftover.unlink()


_BUSY = (errno.EAGAIN, errno.EACCES)
_held: set[int] = set()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _drop_inherited() -> None:
    """A forked child shares its parent's locks, and would keep them after the parent is killed."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited)


def _acquire(marker: Path, path: Path) -> int:
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in _BUSY:
                os.close(descriptor)
                raise ValueError(
                    f"checkpoint {path} is in use by another job; wait for that one, or give each job its own path"
                ) from None
            warn(f"checkpoint {path} cannot be locked ({error.strerror}); make sure that no other job uses it")
            return descriptor
        with suppress(FileNotFoundError):  # the holder before may have removed the file that was opened
            if os.path.samestat(os.fstat(descriptor), marker.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The lock is on a hidden file beside the path, because each save replaces the path's own."""
    target = path.resolve()
    marker = target.with_name(f".{target.name}.lock")
    _held.add(descriptor := _acquire(marker, path))
    try:
        yield
    finally:
        if descriptor in _held:
            with suppress(OSError):
                marker.unlink()
            _held.remove(descriptor)
            os.close(descriptor)
