"""The compiler options that all kernels share."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .cache import OptionalCache

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _sources_digest() -> str:
    """Of every file that a kernel may inline a function or a constant from."""
    package = Path(__file__).parents[2]
    paths = [*package.glob("_backends/numba/*.py"), *package.glob("_backends/*.py"), package / "_base" / "random.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths) if path.is_file())).hexdigest()[:12]


_SOURCES = _sources_digest()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    # Numba watches only the kernel's own file, but it names its cache files after the function.
    function.__qualname__ += f"_{_SOURCES}"
    try:
        compiled = numba.njit(function, nogil=True, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(function, nogil=True, **_OPTIONS, **options)
    if hasattr(compiled, "_cache"):
        compiled._cache = OptionalCache(compiled._cache)
    return compiled


def reordering_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be added up in any order, and so in vectors."""
    return kernel(function, fastmath={"reassoc", "contract"})


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call. LLVM inlines it, so the loops around it can be vectorised."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
