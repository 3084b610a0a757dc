"""Sparse sign sketches: one pass over A, in order."""

from typing import Any

import numpy as np
from numba import int64, uint64

from .jit import helper, kernel
from .rows import add_row
from .simd import add_scaled, prefetch
from .stream import HALF, LOW, ONE, sign_of, words

_RUN = 64  # rows whose entries of S are drawn together, within the L1 cache
QUEUE = 4  # rows that are added to a bucket for one load and store of it


@kernel
def _draw_run(scratch: Any, key: Any, stream: int, sketch: int, first_entry: int, count: int) -> None:
    """The buckets and signs of `count` entries of S, from the top of a column on."""
    buckets, signs, raw, band_starts, band_sizes = scratch
    first_block, skip = divmod(first_entry, 4)
    for j in range((skip + count + 3) // 4):
        block = uint64(first_block + j)
        raw[4 * j], raw[4 * j + 1], raw[4 * j + 2], raw[4 * j + 3] = words(key, stream, sketch, block >> HALF, block)
    drawn = raw[skip:]
    for e in range(count):
        buckets[e] = band_starts[e] + ((((drawn[e] & LOW) >> ONE) * (band_sizes[e] & LOW)) >> uint64(31))
    for e in range(count):
        signs[e] = sign_of(drawn[e])


@kernel
def _scratch(m: int, nnz: int) -> Any:
    size = _RUN * nnz
    starts = np.empty(size, np.uint64)
    sizes = np.empty(size, np.uint64)
    for e in range(size):
        starts[e] = e % nnz * m // nnz
        sizes[e] = (e % nnz + 1) * m // nnz - e % nnz * m // nnz
    return np.empty(size, np.uint64), np.empty(size), np.empty(size + 8, np.uint64), starts, sizes


@kernel
def scatter(
    out: Any,
    matrix: Any,
    n: int,
    root_weights: Any,
    first_column: int,
    key: Any,
    stream: int,
    start: int,
    nnz: int,
    lookahead: int,
) -> None:
    count, m, d = out.shape
    scratch = _scratch(m, nnz)
    buckets, signs = scratch[:2]
    for k in range(count):
        flat = out[k].reshape(-1)
        for at in range(0, n, _RUN):
            _draw_run(scratch, key, stream, start + k, (first_column + at) * nnz, min(_RUN, n - at) * nnz)
            for i in range(at, min(at + _RUN, n)):
                weight = root_weights[i] if len(root_weights) else 1.0
                ahead = min(i + lookahead, n - 1)
                for e in range(uint64((i - at) * nnz), uint64((i - at + 1) * nnz)):
                    add_row(flat, int64(buckets[e]) * d, matrix, i, weight * signs[e], d, ahead)


@helper
def _add_far_row(out: Any, place: int, row: Any, factor: Any, following: int) -> None:
    d = len(row)
    for j in range(0, min(d, 64), 8):  # The processor follows a row once it has seen its start.
        prefetch(out, following * d + j)
    target = out[place]
    for j in range(d):
        target[j] += factor * row[j]


@kernel
def add_rows_at(out: Any, block: Any, places: Any, factors: Any) -> None:
    for i in range(len(block)):
        _add_far_row(out, places[i], block[i], factors[i], places[min(i + 1, len(block) - 1)])


@kernel
def scatter_widening(
    out: Any, block: Any, root_weights: Any, first_column: int, key: Any, stream: int, start: int, nnz: int
) -> None:
    """Into float64 sketches that are far larger than the cache."""
    scratch = _scratch(out.shape[1], nnz)
    buckets, signs = scratch[:2]
    for k in range(len(out)):
        sketch = out[k]
        for at in range(0, len(block), _RUN):
            entries = min(_RUN, len(block) - at) * nnz
            _draw_run(scratch, key, stream, start + k, (first_column + at) * nnz, entries)
            for e in range(entries):
                i, following = at + e // nnz, int64(buckets[min(e + 1, entries - 1)])
                _add_far_row(sketch, int64(buckets[e]), block[i], root_weights[i] * signs[e], following)


@kernel
def scatter_queued(
    out: Any,
    matrix: Any,
    n: int,
    root_weights: Any,
    first_column: int,
    key: Any,
    stream: int,
    start: int,
    nnz: int,
    lookahead: int,
) -> None:
    """The same sums, to the bit, for flat dense rows. A bucket waits for four rows and is then stored once."""
    count, m, d = out.shape
    scratch = _scratch(m, nnz)
    buckets, signs = scratch[:2]
    starts = np.empty((m, QUEUE), np.int64)
    scales = np.empty((m, QUEUE), out.dtype)
    for k in range(count):
        flat = out[k].reshape(-1)
        waiting = np.zeros(m, np.uint64)
        full = np.empty(nnz + 1, np.uint64)
        for at in range(0, n, _RUN):
            _draw_run(scratch, key, stream, start + k, (first_column + at) * nnz, min(_RUN, n - at) * nnz)
            for i in range(at, min(at + _RUN, n)):
                weight = root_weights[i] if len(root_weights) else 1.0
                ready = uint64(0)
                for e in range(uint64((i - at) * nnz), uint64((i - at + 1) * nnz)):
                    b = buckets[e]
                    place = waiting[b]
                    waiting[b], full[ready] = (place + ONE) % uint64(QUEUE), b
                    starts[b, place], scales[b, place] = i * d, weight * signs[e]
                    ready += uint64(place == QUEUE - 1)
                for t in range(ready):
                    b = full[t]
                    rows = starts[b, 0], starts[b, 1], starts[b, 2], starts[b, 3]
                    factors = scales[b, 0], scales[b, 1], scales[b, 2], scales[b, 3]
                    add_scaled(flat, int64(b) * d, matrix, rows, factors, d, (i + lookahead + int64(t)) * d)
        for row in range(m):
            for t in range(waiting[row]):
                add_scaled(flat, row * d, matrix, (starts[row, t],), (scales[row, t],), d, 0)
