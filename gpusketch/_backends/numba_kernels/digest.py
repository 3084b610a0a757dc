"""The rows' digests, as `Backend.row_digests` defines them, for dense rows."""

from typing import Any

from numba import float64, uint64

from .jit import kernel
from .simd import bits_of, prefetch
from .stream import HALF


@kernel
def row_digests(out: Any, block: Any, keys: Any) -> None:
    d = len(keys)
    for i in range(len(out)):
        for j in range(0, d, 8):
            prefetch(block, i * d + j + 256)
        total = uint64(0)
        for j in range(d):
            bits = bits_of(float64(block[i, j]) + 0.0)
            total += (bits ^ (bits >> HALF)) * keys[j]
        out[i] = total
