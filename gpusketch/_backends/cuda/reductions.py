"""Keeps CuPy from compiling CUB's block reductions, which take seconds each, and again for each class of sizes.

Its plain reductions compile in a fraction of that. Whole arrays still go to the CUB routines that come compiled.
CuPy has one setting for the process, so the first caller in changes it, and the last one out restores it.
"""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_saved: list[list[int]] = []  # the caller's setting, once for each of ours that is under way


@contextmanager
def plain_reductions() -> Iterator[None]:
    settings = importlib.import_module("cupy._core")
    with _lock:
        _saved.append(_saved[0] if _saved else settings.get_reduction_accelerators())
        settings.set_reduction_accelerators([])
    try:
        yield
    finally:
        with _lock:
            earlier = _saved.pop()
            if not _saved:
                settings.set_reduction_accelerators(earlier)
