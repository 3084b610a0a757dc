"""The `spread` primitive: slab by slab, in the order that suits how A is stored."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.halves import is_half
from ..._base.random import Batch
from ..._base.threads import thread_count
from ..._base.types import HostArray, known_dense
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
from .spread import COLUMN_GROUP, add_column_group, add_dense_rows, add_sparse_rows, draw_entries, sort_entries
from .survey import digest_of_terms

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
