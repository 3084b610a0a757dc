"""The rows' digests, as `Backend.row_digests` defines them, for dense rows."""

from typing import Any

from numba import float64, uint64

from .jit import helper, kernel
from .simd import bits_of, prefetch
from .stream import HALF


@helper
def _term(value: Any, key: Any) -> Any:
    bits = bits_of(float64(value) + 0.0)
    return (bits ^ (bits >> HALF)) * key


@kernel
def row_digests(out: Any, block: Any, keys: Any) -> None:
    d = len(keys)
    for i in range(len(out)):
        total = uint64(0)
        # Eight at a time, in scalar registers: AVX2 has no 64-bit multiply.
        for at in range(0, d - 7, 8):
            prefetch(block, i * d + at + 256)
            for j in range(8):
                total += _term(block[i, uint64(at + j)], keys[uint64(at + j)])
        for j in range(d - d % 8, d):
            total += _term(block[i, j], keys[j])
        out[i] = total
