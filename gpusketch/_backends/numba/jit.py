"""The compiler options that all kernels share."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_CHECKED_RELEASES = (0, 61), (0, 68)


def _load_without_the_compiler(cache: Any, signature: Any, context: Any) -> Any:
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def _sources_digest() -> str:
    """Of every file that a kernel may inline a function or a constant from."""
    package = Path(__file__).parents[2]
    paths = [*package.glob("_backends/numba/*.py"), *package.glob("_backends/*.py"), package / "_base" / "random.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths) if path.is_file())).hexdigest()[:12]


_SOURCES = _sources_digest()


def kernel(function: Callable[..., Any]) -> Any:
    # Numba watches only the kernel's own file, but it names its cache files after the function.
    function.__qualname__ += f"_{_SOURCES}"
    try:
        compiled = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(function, nogil=True, **_OPTIONS)
    # Before it loads from the cache, Numba imports its whole compiler: half of the first call's wait.
    # These kernels need only its allocator. This is private API, so other releases go the slow way.
    if _CHECKED_RELEASES[0] <= numba.version_info.short <= _CHECKED_RELEASES[1] and hasattr(compiled, "_cache"):
        compiled._cache.load_overload = partial(_load_without_the_compiler, compiled._cache)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call. LLVM inlines it, so the loops around it can be vectorised."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
