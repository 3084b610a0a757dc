"""The compiler options that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    return _compile(function)


def reordering_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered into vector lanes."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call. LLVM inlines it, so the loops around it can be vectorised."""
    return numba.njit(function, error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
