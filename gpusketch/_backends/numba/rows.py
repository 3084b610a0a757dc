"""Operations on one row of A, for each way that A is stored.

A matrix is a flat C-ordered array, a two-dimensional array of any layout and dtype, or a CSR tuple.
`add_row` also takes one of those paired with a shift, which it takes from each stored entry.
"""

from typing import Any

from numba import types, uint64
from numba.extending import overload

from .halves import number
from .simd import add_scaled, prefetch

_OPTIONS = {"forceinline": True, "_nrt": False}


def add_row(out: Any, at: int, matrix: Any, row: int, scale: float, d: int, ahead: int) -> None:
    """out[at:at + d] += scale * matrix[row], while fetching row `ahead`."""
    raise TypeError("add_row exists only inside compiled kernels")


def dot_row(matrix: Any, row: int, x: Any) -> float:
    """matrix[row] @ x, for a CSR matrix."""
    raise TypeError("dot_row exists only inside compiled kernels")


def locate_row(matrix: Any, row: int) -> None:
    """Start fetching what is needed to find a row."""
    raise TypeError("locate_row exists only inside compiled kernels")


def _is_csr(matrix: Any) -> bool:
    return isinstance(matrix, types.BaseTuple) and len(matrix) == 3


@overload(add_row, jit_options=_OPTIONS)
def _add_row(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> Any:
    def flat(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> None:
        add_scaled(out, at, matrix, (row * d,), (scale,), d, ahead * d)

    def strided(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> None:
        for j in range(d):
            out[uint64(at + j)] += scale * number(matrix[uint64(row), uint64(j)])

    def compressed(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> None:
        values, columns, pointers = matrix
        first = pointers[uint64(ahead)]
        last = pointers[uint64(ahead + 1)] - 1
        prefetch(values, first)
        prefetch(values, last)
        prefetch(columns, first)
        prefetch(columns, last)
        for entry in range(pointers[uint64(row)], pointers[uint64(row + 1)]):
            out[uint64(at + columns[uint64(entry)])] += scale * values[uint64(entry)]

    def flat_shifted(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> None:
        values, shift = matrix
        for j in range(0, d, 8):
            prefetch(values, ahead * d + j)
        for j in range(d):
            out[uint64(at + j)] += scale * (values[uint64(row * d + j)] - shift[j])

    def strided_shifted(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> None:
        values, shift = matrix
        for j in range(d):
            out[uint64(at + j)] += scale * (number(values[uint64(row), uint64(j)]) - shift[j])

    def compressed_shifted(out: Any, at: Any, matrix: Any, row: Any, scale: Any, d: Any, ahead: Any) -> None:
        (values, columns, pointers), shift = matrix
        for entry in range(pointers[uint64(row)], pointers[uint64(row + 1)]):
            j = columns[uint64(entry)]
            out[uint64(at + j)] += scale * (values[uint64(entry)] - shift[uint64(j)])

    if _is_csr(matrix):
        return compressed
    if isinstance(matrix, types.BaseTuple):
        if _is_csr(matrix[0]):
            return compressed_shifted
        return flat_shifted if matrix[0].ndim == 1 else strided_shifted
    return flat if matrix.ndim == 1 else strided


@overload(locate_row, jit_options=_OPTIONS)
def _locate_row(matrix: Any, row: Any) -> Any:
    def compressed(matrix: Any, row: Any) -> None:
        prefetch(matrix[2], row)

    def dense(matrix: Any, row: Any) -> None:
        return

    return compressed if _is_csr(matrix) else dense


@overload(dot_row, jit_options=_OPTIONS | {"fastmath": {"reassoc", "contract", "nsz"}})
def _dot_row(matrix: Any, row: Any, x: Any) -> Any:
    def compressed(matrix: Any, row: Any, x: Any) -> Any:
        values, columns, pointers = matrix
        total = 0.0
        for entry in range(pointers[uint64(row)], pointers[uint64(row + 1)]):
            total += values[uint64(entry)] * x[uint64(columns[uint64(entry)])]
        return total

    return compressed
