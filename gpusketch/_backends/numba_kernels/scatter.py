"""Sparse sign sketches: one pass over A, in order."""

from typing import Any

import numpy as np
from numba import int64, uint64

from .jit import kernel
from .rows import add_row
from .stream import HALF, ONE, sign_of, words

_RUN = 256


@kernel
def scatter(
    out: Any, matrix: Any, n: int, root_weights: Any, first_column: int, key: Any, stream: int, start: int,
    nnz: int, lookahead: int,
) -> None:  # fmt: skip
    count, m, d = out.shape
    flat = out.reshape(-1)
    bands = np.arange(nnz + 1) * m // nnz
    raw = np.empty(_RUN * nnz + 8, np.uint64)
    for k in range(count):
        for at in range(0, n, _RUN):
            first_block, entry = divmod((first_column + at) * nnz, 4)
            stop = min(at + _RUN, n)
            for j in range((entry + (stop - at) * nnz + 3) // 4):
                block = uint64(first_block + j)
                raw[4 * j], raw[4 * j + 1], raw[4 * j + 2], raw[4 * j + 3] = words(
                    key, stream, start + k, block >> HALF, block
                )
            for i in range(at, stop):
                weight = root_weights[i] if len(root_weights) else 1.0
                ahead = min(i + lookahead, n - 1)
                for t in range(nnz):
                    word = raw[uint64(entry + t)]
                    bucket = bands[t] + ((int64(word >> ONE) * (bands[t + 1] - bands[t])) >> 31)
                    add_row(flat, (k * m + bucket) * d, matrix, i, weight * sign_of(word), d, ahead)
                entry += nnz
