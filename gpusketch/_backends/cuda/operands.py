"""A matrix as the kernels that read it take it."""

from typing import Any

from ..._base.device import address_of, is_sparse
from ..._base.types import DType, Matrix, bits_of, is_half
from ..protocol import Operand
from .launch import WARP
from .sources import LOAD_BYTES, NARROWER, Variant, reader


def stored_dtype(data: Matrix, dtype: DType) -> DType:
    """What the device holds a matrix in, for sums in `dtype`. Narrower floats are widened as they are read."""
    own = data.data.dtype if is_sparse(data) else data.dtype
    return own if own in NARROWER[dtype] and not (is_sparse(data) and is_half(own)) else dtype


def matrix_arguments(operand: Operand, span: range | None = None) -> dict[str, Any]:
    data = operand.data
    span = span or range(operand.n)
    if is_sparse(data):
        stored: dict[str, Any] = {
            "values": data.data,
            "columns": data.indices,
            "pointers": data.indptr[span.start : span.stop + 1],
        }
    else:
        values = bits_of(data) if is_half(data.dtype) else data
        stored = {"values": values[span.start : span.stop], "columns": None, "pointers": None}
    return stored | {"d": operand.d, "root_weights": operand.weights_in(span)}


def reader_for(name: str, data: Matrix, dtype: DType) -> Variant:
    """The instantiation of one of the kernels that read A."""
    own = stored_dtype(data, dtype)
    stored = None if own == dtype else own
    if is_sparse(data):
        return Variant(name, dtype, sparse=True, stored=stored)
    d = data.shape[1]
    vector = reader(name, dtype, stored, aligned=True).vector
    address = address_of(bits_of(data) if is_half(own) else data)
    aligned = not (address % min(vector * own.itemsize, LOAD_BYTES) or d % vector)
    return reader(name, dtype, stored, aligned=aligned, narrow=d // (vector if aligned else 1) <= WARP)
