"""Sparse rows times a dense matrix, added in SciPy's order, with the dense rows fetched ahead."""

from typing import Any

from numba import int64, uint64

from .jit import helper, kernel
from .simd import add_scaled, prefetch

_AHEAD = 8  # entries
LINE = 8  # float64 values in a cache line. Loops over that many unroll, where the compiler is told of it


@helper
def _add_product(out: Any, matrix: Any, right: Any, width: int) -> None:
    values, columns, pointers = matrix
    last = len(columns) - 1
    for i in range(len(out)):
        for entry in range(pointers[i], pointers[i + 1]):
            start = int64(columns[uint64(entry)]) * width
            ahead = int64(columns[uint64(min(entry + _AHEAD, last))])
            add_scaled(out, i * width, right, (start,), (values[uint64(entry)],), width, ahead * width)


@kernel
def add_product(out: Any, matrix: Any, right: Any) -> None:
    if out.shape[1] == LINE:
        _add_product(out, matrix, right, LINE)
    else:
        _add_product(out, matrix, right, out.shape[1])


@helper
def _add_transposed_product(out: Any, matrix: Any, right: Any, width: int) -> None:
    values, columns, pointers = matrix
    last = len(columns) - 1
    for i in range(len(right)):
        for entry in range(pointers[i], pointers[i + 1]):
            ahead = int64(columns[uint64(min(entry + _AHEAD, last))]) * width
            for j in range(0, width, LINE):
                prefetch(out, ahead + j)
            at = int64(columns[uint64(entry)]) * width
            add_scaled(out, at, right, (i * width,), (values[uint64(entry)],), width, (i + 2) * width)


@kernel
def add_transposed_product(out: Any, matrix: Any, right: Any) -> None:
    if out.shape[1] == LINE:
        _add_transposed_product(out, matrix, right, LINE)
    else:
        _add_transposed_product(out, matrix, right, out.shape[1])
