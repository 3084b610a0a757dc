"""Sketches in which every row of A has entries of its own, gathered row of S by row of S.

The entries are drawn column by column and then sorted by their row. Each row of the output is so written once,
and the threads share none.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint64

from ..._base.random import SPREAD_BLOCK_BITS, Batch, Stream
from ..._base.threads import thread_count
from ..._base.types import HostArray, is_half, known_dense
from ..numpy_backend import NumpyBackend, is_mapped, is_plain
from ..protocol import Operand
from .arguments import (
    frozen,
    is_by_columns,
    kernel_matrix,
    lookahead_for,
    or_empty,
    row_bytes,
    shifted_matrix,
    weights_of,
)
from .jit import helper, kernel
from .rows import add_row, locate_row
from .simd import add_and_fold, prefetch, transpose_tile
from .stream import HALF, ONE, sign_of, words
from .survey import digest_of_terms, digest_term, row_digest

COLUMN_GROUP = 16  # a row of such a group fills at least one cache line
_TILE_ROWS = 32  # a transposed tile then stays in the L1 cache
_STREAM = int(Stream.SPREAD)
_BLOCK_BITS = np.uint64(SPREAD_BLOCK_BITS)


@helper
def _block(key: Any, sketch: int, column: int, number: int) -> Any:
    return words(key, _STREAM, sketch, column, uint64(number) | (uint64(column) >> HALF << _BLOCK_BITS))


@helper
def _placed(word: Any, low: int, high: int) -> Any:
    """Twice a row from low to high - 1, plus the sign's bit."""
    return ((uint64(low) + (((word >> ONE) * uint64(high - low)) >> uint64(31))) << ONE) | (word & ONE)


@kernel
def draw_entries(entries: Any, counts: Any, key: Any, sketch: int, first_column: int, m: int) -> None:
    """`random_spread`, with each entry as twice its row plus its sign's bit. No counts stand for 1 everywhere."""
    if not len(counts):
        for i in range(len(entries)):
            entries[i] = _placed(_block(key, sketch, first_column + i, 0)[0], 0, m)
        return
    at = 0
    for i in range(len(counts)):
        count = int64(counts[i])
        for first in range(0, count, 4):
            block = _block(key, sketch, first_column + i, first // 4)
            for t in range(first, min(first + 4, count)):
                entries[at + t] = _placed(block[t - first], t * m // count, (t + 1) * m // count)
        at += count


@kernel
def sort_entries(entries: Any, counts: Any, n: int, m: int) -> Any:
    """A counting sort. Row r of S owns sources[starts[r]:starts[r + 1]]: twice the column, plus the sign's bit."""
    starts = np.zeros(m + 2, np.int64)
    sources = np.empty(len(entries), np.uint32)
    for entry in entries:
        starts[uint64(entry >> 1) + uint64(2)] += 1
    for r in range(m):
        starts[r + 2] += starts[r + 1]
    at = uint64(0)
    for i in range(n):
        for _ in range(counts[i] if len(counts) else 1):
            slot = uint64(entries[at] >> 1) + ONE
            sources[uint64(starts[slot])] = 2 * i + (entries[at] & 1)
            starts[slot] += 1
            at += ONE
    return starts[:-1], sources


@helper
def _source(sources: Any, entry: int) -> Any:
    """What an entry holds beside its sign. Looking ahead may pass the last entry."""
    return int64(sources[uint64(min(entry, len(sources) - 1))] >> 1)


@helper
def _weight(sources: Any, entry: int, root_weights: Any, counts: Any) -> Any:
    weight = sign_of(uint64(sources[uint64(entry)]))
    row = uint64(_source(sources, entry))
    if len(root_weights):
        weight *= root_weights[row]
    return weight / math.sqrt(counts[row]) if len(counts) else weight


@kernel
def add_sparse_rows(
    out: Any, matrix: Any, root_weights: Any, counts: Any, starts: Any, sources: Any, lookahead: int
) -> None:
    flat, d = out.reshape(-1), out.shape[1]
    for r in range(len(out)):
        for entry in range(starts[r], starts[r + 1]):
            weight = _weight(sources, entry, root_weights, counts)
            ahead = _source(sources, entry + lookahead)
            locate_row(matrix, _source(sources, entry + 2 * lookahead))
            add_row(flat, r * d, matrix, _source(sources, entry), weight, d, ahead)


@kernel
def add_dense_rows(
    out: Any,
    d: int,
    matrix: Any,
    shift: Any,
    root_weights: Any,
    counts: Any,
    starts: Any,
    sources: Any,
    lookahead: int,
    keys: Any,
    first_row: int,
) -> Any:
    """For flat rows, into the last d columns. With `keys`, it returns the digest of the rows that it read.

    Two rows go at a time, because two streams from memory keep more loads in flight than one.
    """
    flat, digest = out.reshape(-1), uint64(0)
    whole = d - d % 16
    for r in range(len(out)):
        at = (r + 1) * out.shape[1] - d
        for entry in range(starts[r], starts[r + 1], 2):
            # A last row without a partner stands in for one, with weight 0.
            paired = entry + 1 < starts[r + 1]
            rows = _source(sources, entry), _source(sources, entry + paired)
            weights = (
                _weight(sources, entry, root_weights, counts),
                _weight(sources, entry + paired, root_weights, counts) * paired,
            )
            aheads = _source(sources, entry + lookahead) * d, _source(sources, entry + lookahead + paired) * d
            sums = add_and_fold(flat, at, matrix, (rows[0] * d, rows[1] * d), weights, aheads, shift, keys, whole)
            for k in range(1 + paired):
                terms = sums[k]
                for j in range(whole, d):
                    x = matrix[uint64(rows[k] * d + j)]
                    if keys is not None:
                        terms += digest_term(x, keys[uint64(j)])
                    if shift is not None:
                        x -= shift[uint64(j)]
                    flat[uint64(at + j)] += weights[k] * x
                digest += row_digest(terms, first_row + rows[k])
    return digest


@helper
def _fill_tile(tile: Any, block: Any, top: int, left: int) -> None:
    """Rows and columns from there on, in C order. Columns beyond the block are zeros."""
    n, d = block.shape
    pitch = block.strides[1] // block.itemsize
    if top + _TILE_ROWS > n or left + COLUMN_GROUP > d:
        for j in range(COLUMN_GROUP):
            for i in range(min(_TILE_ROWS, n - top)):
                tile[i * COLUMN_GROUP + j] = block[top + i, left + j] if left + j < d else 0
        return
    for j in range(0, COLUMN_GROUP, 8):
        for i in range(0, _TILE_ROWS, 8):
            for column in range(left + j, left + j + 8):
                prefetch(block, column * pitch + top + i + 2 * _TILE_ROWS)
            transpose_tile(tile, i * COLUMN_GROUP + j, COLUMN_GROUP, block, (left + j) * pitch + top + i, pitch)


@kernel
def add_column_group(
    out: Any, block: Any, left: int, shift: Any, root_weights: Any, counts: Any, entries: Any, keys: Any, terms: Any
) -> None:
    """For a block whose columns are contiguous: COLUMN_GROUP of them, in order, into sums that stay in cache.

    `shift` and `keys` are the group's own. With `keys`, each row's digest terms are added to `terms`.
    """
    m, d = out.shape
    n = len(block)
    entry = 0
    sums = np.zeros(m * COLUMN_GROUP, out.dtype)
    tile = np.empty(_TILE_ROWS * COLUMN_GROUP, out.dtype)
    for top in range(0, n, _TILE_ROWS):
        _fill_tile(tile, block, top, left)
        for i in range(top, min(top + _TILE_ROWS, n)):
            count = counts[i] if len(counts) else 1
            start = ((i - top) * COLUMN_GROUP,)
            size = root_weights[i] if len(root_weights) else 1.0
            size = size / math.sqrt(count) if count > 1 else size
            for _ in range(count):
                later = _source(entries, entry + _TILE_ROWS // 2) * COLUMN_GROUP
                prefetch(sums, later)
                prefetch(sums, later + COLUMN_GROUP - 1)
                at = _source(entries, entry) * COLUMN_GROUP
                weight = size * sign_of(uint64(entries[uint64(entry)]))
                found = add_and_fold(sums, at, tile, start, (weight,), start, shift, keys, COLUMN_GROUP)
                if keys is not None:
                    terms[uint64(i)] += found[0]
                entry += 1
    for r in range(m):
        for j in range(min(COLUMN_GROUP, d - left)):
            out[r, left + j] += sums[r * COLUMN_GROUP + j]


_SLAB_ROWS = 2**20  # whose entries are sorted at once, in about 8 MB
_MAPPED_SLAB_BYTES = 2**28  # a slab is read in random order, so it has to stay in the page cache
_CONVERTED_SLAB_BYTES = 2**26  # of rows that must be copied first; it bounds the memory above A
_FEWEST_HALF_SLABS = 8  # a widened one then takes a quarter of what A takes
_TASK_BYTES = 2**24  # read in one call, which makes Python's share small


class Spread(NamedTuple):
    sketches: HostArray
    digest: int  # of no use unless there were keys


def spread_rows(
    backend: NumpyBackend, operand: Operand, counts: HostArray | None, batch: Batch, keys: HostArray | None
) -> Spread:
    margin = 0 if operand.sparse or is_by_columns(operand.data) else operand.margin
    out = np.zeros((batch.count, batch.m, margin + operand.d), operand.dtype)
    digest = 0
    for slab in _slabs(backend, operand):
        first = slab.offset - operand.offset
        own_counts = or_empty(counts, np.int32)[first : first + slab.n]
        entries = np.empty(own_counts.sum() if len(own_counts) else slab.n, np.uint32)
        add = _add_by_columns if is_by_columns(slab.data) else _add_by_rows
        for k in range(batch.count):
            draw_entries(entries, own_counts, np.uint64(batch.key), batch.start + k, slab.offset, batch.m)
            digest += add(backend, out[k], slab, own_counts, entries, keys)
    return Spread(out, digest % 2**64)


def _slabs(backend: NumpyBackend, operand: Operand) -> Iterator[Operand]:
    """Consecutive rows in a form that the kernels read. A converted slab lasts until the next."""
    data, dtype, size = operand.data, operand.dtype, _SLAB_ROWS
    by_columns = is_by_columns(data) and data.dtype == dtype
    in_place = by_columns or operand.sparse or is_plain(data, dtype)
    if not in_place or (is_mapped(data) and not by_columns):
        room = _MAPPED_SLAB_BYTES if in_place else _CONVERTED_SLAB_BYTES
        size = min(size, max(1, int(room / row_bytes(operand))))
    if is_half(data.dtype):
        size = min(size, -(-operand.n // _FEWEST_HALF_SLABS))
    buffer = np.empty((0 if in_place else min(size, operand.n), operand.d), dtype)
    for at in range(0, operand.n, size):
        rows = range(at, min(at + size, operand.n))
        if in_place:
            block = data[at : rows.stop] if by_columns else backend.block(data, rows, dtype)
        else:
            block = _converted(backend, operand, rows, buffer[: len(rows)])
        yield Operand(block, dtype, operand.weights_in(rows), operand.offset + at, operand.shift)


def _converted(backend: NumpyBackend, operand: Operand, rows: range, out: HostArray) -> HostArray:
    def work(span: range) -> None:
        out[span.start - rows.start : span.stop - rows.start] = backend.block(operand.data, span, operand.dtype)

    backend.run(work, rows, max(1, int(backend.block_bytes / row_bytes(operand))))
    return out


def _add_by_rows(
    backend: NumpyBackend, out: HostArray, slab: Operand, counts: HostArray, entries: HostArray, keys: HostArray | None
) -> int:
    starts, sources = sort_entries(entries, counts, slab.n, len(out))
    weights = weights_of(slab)
    lookahead = lookahead_for(slab)

    def work(rows: range) -> int:
        tile = out[rows.start : rows.stop]
        own = starts[rows.start : rows.stop + 1]
        if slab.sparse:
            add_sparse_rows(tile, shifted_matrix(slab), weights, counts, own, sources, lookahead)
            return 0
        matrix = kernel_matrix(slab.data, slab.dtype)
        shift = None if slab.shift is None else frozen(slab.shift)
        return int(
            add_dense_rows(tile, slab.d, matrix, shift, weights, counts, own, sources, lookahead, keys, slab.offset)
        )

    tasks = math.ceil(len(sources) * row_bytes(slab) / _TASK_BYTES)
    return int(backend.sum(work, range(len(out)), -(-len(out) // tasks)))


def _add_by_columns(
    backend: NumpyBackend, out: HostArray, slab: Operand, counts: HostArray, entries: HostArray, keys: HostArray | None
) -> int:
    groups = range(-(-slab.d // COLUMN_GROUP))
    shifts, key_groups = (
        [None] * len(groups) if x is None else np.pad(x, (0, -slab.d % COLUMN_GROUP)).reshape(-1, COLUMN_GROUP)
        for x in (slab.shift, keys)
    )

    def work(some: range) -> HostArray:
        terms = np.zeros(0 if keys is None else slab.n, np.uint64)
        block = frozen(known_dense(slab.data))
        weights = weights_of(slab)
        for k in some:
            add_column_group(out, block, k * COLUMN_GROUP, shifts[k], weights, counts, entries, key_groups[k], terms)
        return terms

    # Each column is summed in the order of the rows, so the number of threads does not show in the result.
    return int(digest_of_terms(backend.sum(work, groups, -(-len(groups) // thread_count())), slab.offset))
