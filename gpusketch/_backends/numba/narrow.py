"""The Gram matrix of a narrow matrix. BLAS would spend longer on packing the rows than on multiplying them."""

from typing import Any

import numpy as np

from .jit import kernel
from .simd import add_tile, prefetch

_RUN_BYTES = 2**14  # half of an L1 cache
_LONGEST_RUN = 256  # rows that are added up in their own precision: no more than BLAS does


@kernel
def narrow_gram(flat: Any, d: int) -> Any:
    lanes = 64 // flat.itemsize
    n = len(flat) // d
    padded = (d + lanes - 1) // lanes * lanes
    out = np.zeros((padded, padded))
    run = min(max(_RUN_BYTES // flat.itemsize // d, 32), _LONGEST_RUN)
    whole = max(n - lanes, 0)  # a tile reads past the end of a row, so the last rows go by themselves
    for top in range(0, whole, run):
        ahead = (top + run) * d
        end = (top + 2 * run) * d
        step = run * lanes * lanes // padded + lanes
        for i in range(0, d, lanes // 2):
            for j in range(i // lanes * lanes, d, lanes):
                for at in range(ahead, min(ahead + step, end), lanes):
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
