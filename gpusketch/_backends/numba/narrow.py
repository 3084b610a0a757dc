"""The Gram matrix of a narrow matrix. BLAS would spend longer on packing the rows than on multiplying them."""

from typing import Any

import numpy as np

from .jit import kernel
from .simd import add_tile, prefetch

_RUN_ENTRIES = 2048  # half of an L1 cache


@kernel
def narrow_gram(flat: Any, d: int) -> Any:
    n, padded = len(flat) // d, (d + 7) // 8 * 8
    out, run = np.zeros((padded, padded)), max(_RUN_ENTRIES // d, 32)
    whole = max(n - 8, 0)  # a tile reads past the end of a row, so the last rows go by themselves
    for top in range(0, whole, run):
        ahead, end = (top + run) * d, (top + 2 * run) * d
        step = run * d * 32 // (d * padded) * 2 + 8
        for i in range(0, d, 4):
            for j in range(i // 8 * 8, d, 8):
                for at in range(ahead, min(ahead + step, end), 8):
                    prefetch(flat, at)
                ahead += step
                add_tile(out, i * padded + j, padded, flat, top * d + i, top * d + j, d, min(run, whole - top))
    gram = np.empty((d, d))
    for i in range(d):
        for j in range(i, d):
            total = out[i, j]
            for row in range(whole * d, n * d, d):
                total += flat[row + i] * flat[row + j]
            gram[i, j] = gram[j, i] = total
    return gram
