"""Matrices and vectors in the forms that the kernels take."""

from typing import Any

import numpy as np

from ..._base.device import is_sparse
from ..._base.types import FLOAT64, DType, HostArray, Matrix, is_half
from ..numpy_backend import is_plain
from ..protocol import Operand
from .gather import MAX_LOOKAHEAD
from .halves import as_records

_PREFETCH_BYTES = 2048  # about what a core can have on its way from memory at once


def frozen(array: HostArray) -> HostArray:
    """A read-only view: Numba would compile again for each mix of writable and read-only arguments."""
    view = array.view()
    view.flags.writeable = False
    return view


def kernel_matrix(data: Matrix, dtype: DType) -> Any:
    """The matrix as the kernels take it, or None if Numba cannot read its dtype."""
    if is_sparse(data):
        return tuple(frozen(np.ascontiguousarray(part)) for part in (data.data, data.indices, data.indptr))
    if is_plain(data, dtype):
        return frozen(data.reshape(-1))
    if is_half(data.dtype):
        return frozen(as_records(data))
    return frozen(data) if is_readable(data) else None


def is_readable(array: HostArray) -> bool:
    return bool(array.dtype.char not in "egV" and array.dtype.isnative and array.flags.aligned)


def is_by_columns(data: Matrix) -> bool:
    """As in Fortran order, which is how a data frame holds its values."""
    if is_sparse(data) or not is_readable(data) or data.dtype.kind == "b":
        return False
    return bool(data.strides[0] == data.itemsize < data.strides[1])


def or_empty(array: HostArray | None, dtype: Any = FLOAT64) -> HostArray:
    return frozen(np.empty(0, dtype) if array is None else array)


def shifted_matrix(operand: Operand) -> Any:
    matrix = kernel_matrix(operand.data, operand.dtype)
    return matrix if matrix is None or operand.shift is None else (matrix, frozen(operand.shift))


def weights_of(operand: Operand) -> HostArray:
    return or_empty(operand.root_weights)


def row_bytes(operand: Operand) -> float:
    return max(1.0, operand.width) * operand.dtype.itemsize


def lookahead_for(operand: Operand) -> int:
    return int(min(max(_PREFETCH_BYTES // row_bytes(operand), 2), MAX_LOOKAHEAD))
