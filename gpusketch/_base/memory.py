"""How much memory there is, and the error for asking for more."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from .errors import TooLargeError


def _windows_memory() -> int:
    """MEMORYSTATUSEX is eight 64-bit words: its own length, and next the physical memory."""
    status = (ctypes.c_uint64 * 8)(64)
    return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 2**46  # type: ignore[attr-defined]


@cache
def host_memory() -> int:
    """Physical memory, or the limit of the container or of `ulimit -v` if that is lower."""
    limits = [_windows_memory() if sys.platform == "win32" else 2**46]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if sys.platform != "win32":
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(limits)


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def require_memory(what: str, needed: int, available: int, fix: str) -> None:
    if needed > available:
        raise TooLargeError(
            f"{what} would take {format_bytes(needed)} of memory, and there is {format_bytes(available)}; {fix}"
        )
