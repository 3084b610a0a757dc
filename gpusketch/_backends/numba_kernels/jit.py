"""The compiler options that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(function, nogil=True, **_OPTIONS)


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call. LLVM inlines it, so the loops around it can be vectorised."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
