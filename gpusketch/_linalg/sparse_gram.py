"""The Gram matrix of sparse rows with too many columns for a dense one. It is on the host."""

import copy
from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import scipy.sparse

from .._base.device import to_host
from .._base.types import FLOAT64, HostArray, SparseMatrix, known_sparse
from .._data.passes import ONE_TASK_ENTRIES
from .._data.rows import Rows

_GLANCE_ROWS = 64  # that tell which columns are nearly full. Any choice gives the same sums
_MOST_FULL_ENTRIES = 2**22  # in their dense products with all columns


def host_blocks(rows: Rows[object], whole: range) -> Iterator[SparseMatrix]:
    size = max(4 * rows.block_rows(), int(4 * rows.d / max(rows.width, 1)))
    for span in (whole[at : at + size] for at in range(0, len(whole), size)):
        block = known_sparse(to_host(rows.block(span, FLOAT64)))
        weights = to_host(rows.weights_in(span))
        if weights is not None:
            block = copy.copy(block)
            block.data = block.data * np.repeat(weights, np.diff(block.indptr))
        yield block


def _without_columns(block: SparseMatrix, is_kept: HostArray) -> SparseMatrix:
    stays = is_kept[block.indices]
    pointers = np.zeros(len(stays) + 1, block.indptr.dtype)
    np.cumsum(stays, out=pointers[1:])
    return scipy.sparse.csr_array((block.data[stays], block.indices[stays], pointers[block.indptr]), block.shape)


def _gram_of_block(block: SparseMatrix, full: HostArray) -> SparseMatrix:
    """A sparse product takes several times as long for each pair as one with dense columns."""
    if not len(full):
        return (block.T @ block).tocsr()
    d = block.shape[1]
    selector = np.zeros((d, len(full)))
    selector[full, np.arange(len(full))] = 1
    crossed = block.T @ (block @ selector)
    crossed[full] /= 2  # The transpose brings the other half.
    columns, places = np.nonzero(crossed)
    half = scipy.sparse.csr_array((crossed[columns, places], (columns, full[places])), (d, d))
    rare = _without_columns(block, ~np.isin(np.arange(d), full))
    return (rare.T @ rare + half + half.T).tocsr()


def sparse_gram_of(rows: Rows[object]) -> SparseMatrix:
    glance = known_sparse(to_host(rows.block(range(min(rows.n, _GLANCE_ROWS)), FLOAT64)))
    full = np.flatnonzero(2 * np.bincount(glance.indices, minlength=rows.d) > glance.shape[0])
    full = full[: _MOST_FULL_ENTRIES // rows.d]
    grams: list[SparseMatrix] = []

    def work(spans: range) -> SparseMatrix:
        return reduce(add, (_gram_of_block(block, full) for block in host_blocks(rows, spans)))

    # SciPy's product releases the GIL. Two halves keep two threads busy, and few partial sums alive.
    rows.backend.run(
        work, range(rows.n), -(-rows.n // 2) if rows.n * rows.width > ONE_TASK_ENTRIES else rows.n, grams.append
    )
    return reduce(add, grams).tocsr()
