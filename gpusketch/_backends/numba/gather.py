"""Drawing and gathering, fused.

Draws are sorted into bins by their position in the CDF, which is their position in A. A bin is
then served in one go, from a slice of the table and of A that stays in cache.
"""

import math
from typing import Any

import numpy as np
from numba import int64, uint64

from ..._base.random import Law, Stream
from ..protocol import MASS_BITS
from .jit import helper, kernel
from .rows import add_row, locate_row
from .simd import prefetch
from .stream import HALF, fill_values, sign_of, words

_SIGN, _NORMAL, _ENTRIES = int(Law.SIGN), int(Law.NORMAL), int(Stream.ENTRIES)
_SPARE_BITS = np.uint64(64 - MASS_BITS)  # of a draw; the lowest gives the sign
_RUN = 512  # draws handled by each stage at a time, so that the stages meet in the L1 cache
MAX_LOOKAHEAD = 16  # rows; more prefetches than this would only wait for each other


@helper
def _look_up(bits: Any, table: Any, matrix: Any, index: Any, weight: Any) -> None:
    """Find each draw's row and mass. The first loop's loads are independent, so their misses overlap."""
    edges, guide, low, _, shift = table
    for t in range(len(bits)):
        guess = guide[uint64((int64(bits[t] >> _SPARE_BITS) - low) >> shift)]
        prefetch(edges, guess + 1)
        locate_row(matrix, guess)
        index[t] = guess
    for t in range(len(bits)):
        point = int64(bits[t] >> _SPARE_BITS)
        i = index[t]
        i += edges[uint64(i + 1)] <= point  # the usual steps, without a branch to mispredict
        i += edges[uint64(i + 1)] <= point
        if edges[uint64(i + 1)] <= point:  # many rows of little or no mass
            last = int64(guide[uint64(((point - low) >> shift) + 1)])
            while i < last:
                middle = (i + last + 1) >> 1
                i, last = (middle, last) if edges[uint64(middle)] <= point else (i, middle - 1)
        index[t], weight[t] = i, edges[uint64(i + 1)] - edges[uint64(i)]


@kernel
def _serve(
    out: Any,
    matrix: Any,
    root_weights: Any,
    table: Any,
    law: int,
    scale: float,
    lookahead: int,
    bits: Any,
    targets: Any,
    normals: Any,
    index: Any,
    weight: Any,
) -> None:
    d = out.shape[1]
    flat = out.reshape(-1)
    for at in range(0, len(bits), _RUN):
        run = bits[at : at + _RUN]
        rows = targets[at : at + _RUN]
        _look_up(run, table, matrix, index, weight)
        sign_bit = uint64(law == _SIGN)
        for t in range(len(run)):
            weight[t] = sign_of(run[t] & sign_bit) * math.sqrt(scale / weight[t])
        if law == _NORMAL:
            for t in range(len(run)):
                weight[t] *= normals[at + t]
        if len(root_weights):
            for t in range(len(run)):
                weight[t] *= root_weights[uint64(index[t])]
        for t in range(len(run)):
            add_row(flat, rows[t] * d, matrix, index[t], weight[t], d, index[uint64(t + lookahead)])


@kernel
def gather(
    out: Any,
    matrix: Any,
    root_weights: Any,
    table: Any,
    key: Any,
    stream: int,
    start: int,
    m: int,
    first_row: int,
    nnz: int,
    law: int,
    bin_shift: int,
    lookahead: int,
    bits: Any,
    targets: Any,
    normals: Any,
) -> None:
    """Add rows first_row, ... of a batch to `out`. The last three arguments are scratch space, one row a bin."""
    low, high = table[2], table[3]
    scale = 2.0**MASS_BITS / (nnz * m)
    bins, capacity = bits.shape
    filled = np.zeros(bins, np.int64)
    index = np.zeros(_RUN + MAX_LOOKAHEAD, np.int64)
    weight = np.empty(_RUN)
    fresh = np.empty(nnz + 1, np.uint64)
    entries = np.empty((1, (nnz + 3) // 4 * 4))
    sketch = start + first_row // m
    row = first_row % m
    for r in range(out.shape[0]):
        for j in range((nnz + 1) // 2):
            a, b, c, d = words(key, stream, sketch, row, j)
            fresh[2 * j], fresh[2 * j + 1] = (a << HALF) | b, (c << HALF) | d
        if law == _NORMAL:
            fill_values(entries, law, key, int64(_ENTRIES), start, m, first_row + r, int64(0))
        t = 0
        while t < nnz:
            full = -1
            while t < nnz and full < 0:  # kept free of calls, so that it stays in registers
                draw = fresh[uint64(t)]
                point = int64(draw >> _SPARE_BITS)
                if low <= point < high:
                    which = uint64((point - low) >> bin_shift)
                    slot = uint64(filled[which])
                    bits[which, slot], targets[which, slot] = draw, r
                    if law == _NORMAL:
                        normals[which, slot] = entries[0, t]
                    filled[which] += 1
                    if filled[which] == capacity:
                        full = int64(which)
                t += 1
            if full >= 0:
                _serve(
                    out,
                    matrix,
                    root_weights,
                    table,
                    law,
                    scale,
                    lookahead,
                    bits[full],
                    targets[full],
                    normals[full],
                    index,
                    weight,
                )
                filled[full] = 0
        row += 1
        if row == m:
            sketch, row = sketch + 1, 0
    for k in range(bins):
        _serve(
            out,
            matrix,
            root_weights,
            table,
            law,
            scale,
            lookahead,
            bits[k, : filled[k]],
            targets[k],
            normals[k],
            index,
            weight,
        )
