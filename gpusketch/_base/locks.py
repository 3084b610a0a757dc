"""A lock on a path that the operating system gives up when its process dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import warn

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
