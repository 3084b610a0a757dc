"""Half precision, which Numba has no type for. An entry comes as a record whose one field names its format."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, int32, types, uint32, uint64
from numba.extending import intrinsic, overload

from ..._base.types import BFLOAT16, HostArray, Matrix, bits_of
from .jit import kernel

_FLOAT16_RECORD = np.dtype([("float16", np.uint16)])


def as_records(data: Matrix) -> HostArray:
    return np.asarray(bits_of(data).view(BFLOAT16 if data.dtype == BFLOAT16 else _FLOAT16_RECORD))


@intrinsic
def _float_with_bits(context: Any, bits: Any) -> Any:
    return float32(uint32), lambda context, builder, signature, values: builder.bitcast(values[0], ir.FloatType())


def number(entry: Any) -> Any:
    """The value of an entry of any dtype."""
    raise TypeError("number exists only inside compiled kernels")


@overload(number, jit_options={"forceinline": True, "_nrt": False})
def _number(entry: Any) -> Any:
    def plain(entry: Any) -> Any:
        return entry

    def from_bfloat16(entry: Any) -> Any:
        return _float_with_bits(uint32(entry.bfloat16 << 16))

    def from_float16(entry: Any) -> Any:
        size = int32(entry.float16 & 0x7FFF)
        # The exponent's bias goes from 15 to 127, and the exponent of infinity and NaN stays the highest.
        rebiased = uint32((size << 13) + (224 << 23 if size >= 0x7C00 else 112 << 23))
        value = float32(size) * float32(2.0**-24) if size < 0x400 else _float_with_bits(rebiased)
        return -value if entry.float16 & 0x8000 else value

    if not isinstance(entry, types.Record):
        return plain
    return from_bfloat16 if "bfloat16" in entry.fields else from_float16


@kernel
def widen(out: Any, records: Any) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[uint64(i), uint64(j)] = number(records[uint64(i), uint64(j)])
