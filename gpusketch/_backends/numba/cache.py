"""Numba's cache of compiled kernels, made quick to load and safe to lose.

A cache that is full, read-only or damaged should cost a compile, and never the result. Numba has no public hook for
that, so this wraps private parts. What relies on their details is used only with the releases that it was checked on.
"""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

import numba

_CHECKED_RELEASES = (0, 61), (0, 68)  # the first and the last
_IS_CHECKED = _CHECKED_RELEASES[0] <= numba.version_info.short <= _CHECKED_RELEASES[1]


class _CheckedFile:
    """Stores each entry with its key and a checksum. Machine code with a flipped bit would load, and then run."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def flush(self) -> None:
        self._file.flush()

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((key, data))
        self._file.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (entry := self._file.load(key)) is None:
            return None
        checksum, content = entry
        if hashlib.sha256(content).digest() != checksum:
            return None
        # After a failed write, the index can name a file that holds the kernel for other argument types.
        stored_key, data = pickle.loads(content)
        return data if stored_key == key else None


class OptionalCache:
    """Stands in for a dispatcher's cache."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache
        if _IS_CHECKED:
            cache._cache_file = _CheckedFile(cache._cache_file)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._loaded(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self._cache.flush()  # so that the next save can succeed
            return None

    def _loaded(self, signature: Any, context: Any) -> Any:
        if not _IS_CHECKED:
            return self._cache.load_overload(signature, context)
        # Numba would first import its whole compiler, which is half of the first call's wait.
        # These kernels need only its allocator.
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return self._cache._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # the kernel is compiled, whatever becomes of its copy
            self._cache.save_overload(signature, compiled)
