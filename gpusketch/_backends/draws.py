"""The entries of sparse sketches, written out on the host."""

import numpy as np
import scipy.sparse

from .._base.random import Batch, Law, Stream, random_bits, random_buckets, random_spread, random_values, signs_of
from .._base.types import HostArray, SparseMatrix
from .protocol import MASS_BITS, Sampler

_CACHED_DRAWS = 2**15  # Philox's temporaries for that many stay in the L2 cache


def draw_entries(table: Sampler, batch: Batch, rows: range, nnz: int, law: Law) -> tuple[HostArray, HostArray]:
    """The columns and values, each (len(rows), nnz), of rows of a sampled sketch."""
    columns = np.empty((len(rows), nnz), np.int32)
    values = np.empty((len(rows), nnz))
    step = max(1, _CACHED_DRAWS // nnz)
    for at in range(0, len(rows), step):
        columns[at : at + step], values[at : at + step] = _draw(table, batch, rows[at : at + step], nnz, law)
    return columns, values


def _draw(table: Sampler, batch: Batch, rows: range, nnz: int, law: Law) -> tuple[HostArray, HostArray]:
    bits = random_bits(batch, rows, nnz)
    point = (bits >> np.uint64(64 - MASS_BITS)).view(np.int64).ravel()
    low, high = table.edges[[0, -1]]
    inside = (low <= point) & (point < high)
    if not inside.any():
        return np.zeros(bits.shape, np.int32), np.zeros(bits.shape)
    point = np.where(inside, point, low)
    index = table.guide[(point - low) >> table.shift].astype(np.intp)
    behind = np.flatnonzero(table.edges[index + 1] <= point)
    for _ in range(3):
        index[behind] += 1
        behind = behind[table.edges[index[behind] + 1] <= point[behind]]
    index[behind] = np.searchsorted(table.edges, point[behind], side="right") - 1
    mass = table.edges[index + 1] - table.edges[index]
    values = (inside * np.sqrt(2.0**MASS_BITS / (nnz * batch.m) / mass)).reshape(bits.shape)
    if law is Law.SIGN:
        values *= signs_of(bits)
    elif law is Law.NORMAL:
        values *= random_values(batch.on(Stream.ENTRIES), law, rows, range(nnz))
    return index.reshape(bits.shape), values


def padded_to_csr(columns: HostArray, values: HostArray, n: int) -> SparseMatrix:
    """A CSR matrix from rows of equal length, in which a zero value stands for no entry."""
    used = values != 0
    # 64-bit pointers would make SciPy copy the other factor's indices to match.
    pointers = np.zeros(len(values) + 1, np.int32 if values.size < 2**31 else np.int64)
    np.cumsum(used.sum(axis=1), out=pointers[1:])
    return scipy.sparse.csr_array((values[used], columns[used].astype(np.int32), pointers), shape=(len(values), n))


def sign_columns(batch: Batch, sketch: int, columns: range, nnz: int) -> SparseMatrix:
    """Columns of a sparse sign sketch, with entries ±1, in CSC form."""
    return padded_to_csr(*random_buckets(batch, sketch, columns, nnz), batch.m).T


def spread_columns(batch: Batch, sketch: int, first_column: int, counts: HostArray) -> SparseMatrix:
    """Consecutive columns of unit length, with `counts` entries each, in CSC form."""
    rows, signs = random_spread(batch, sketch, first_column, counts)
    pointers = np.concatenate([[0], np.cumsum(counts)])
    values = signs / np.sqrt(np.repeat(counts, counts))
    return scipy.sparse.csc_array((values, rows, pointers), shape=(batch.m, len(counts)))
