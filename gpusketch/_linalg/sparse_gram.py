"""The Gram matrix of sparse rows with too many columns for a dense one. It is on the host."""

from functools import reduce
from operator import add

import numpy as np
import scipy.sparse

from .._backends.numpy_backend import NumpyBackend
from .._base.device import to_host
from .._base.types import FLOAT64, HostArray, SparseMatrix, known_sparse
from .._data.passes import ONE_TASK_ENTRIES
from .._data.rows import Rows

_GLANCE_ROWS = 64  # that tell which columns are nearly full. Any choice gives the same sums
_MOST_FULL_ENTRIES = 2**22  # in their dense products with all columns


def _gram_of_rare(rare: SparseMatrix) -> SparseMatrix:
    """The dummies of one factor never share a row, which leaves a diagonal."""
    if np.diff(rare.indptr).max() > 1:
        return (rare.T @ rare).tocsr()
    return scipy.sparse.diags_array(np.bincount(rare.indices, rare.data**2, rare.shape[1]), format="csr", dtype=FLOAT64)


def _gram_of_block(rows: Rows[object], span: range, full: HostArray) -> SparseMatrix:
    """A sparse product takes several times as long for each pair as one with dense columns."""
    host = rows.backend if isinstance(rows.backend, NumpyBackend) else NumpyBackend()
    block = known_sparse(to_host(rows.block(span, FLOAT64)))
    crossed, rare = host.split_columns(block, full, to_host(rows.weights_in(span)))
    crossed[full] /= 2  # The transpose brings the other half.
    columns, places = np.nonzero(crossed)
    half = scipy.sparse.csr_array((crossed[columns, places], (columns, full[places])), (rows.d, rows.d))
    return (_gram_of_rare(rare) + half + half.T).tocsr()


def sparse_gram_of(rows: Rows[object]) -> SparseMatrix:
    glance = known_sparse(to_host(rows.block(range(min(rows.n, _GLANCE_ROWS)), FLOAT64)))
    full = np.flatnonzero(2 * np.bincount(glance.indices, minlength=rows.d) > glance.shape[0])
    full = full[: _MOST_FULL_ENTRIES // rows.d]
    grams: list[SparseMatrix] = []

    size = max(4 * rows.block_rows(), int(4 * rows.d / max(rows.width, 1)))

    def work(half: range) -> SparseMatrix:
        return reduce(add, (_gram_of_block(rows, half[at : at + size], full) for at in range(0, len(half), size)))

    # SciPy's product releases the GIL. Two halves keep two threads busy, and few partial sums alive.
    rows.backend.run(
        work, range(rows.n), -(-rows.n // 2) if rows.n * rows.width > ONE_TASK_ENTRIES else rows.n, grams.append
    )
    return reduce(add, grams).tocsr()
