"""The columns that have been read from a file, and copies of some of their rows and columns."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from ..._base.device import is_sparse
from ..._base.files import naming_failures
from ..._base.types import DType, HostArray, Matrix, SparseMatrix
from ..._data.inputs import check_matrix_shape, check_real, working_dtype
from .options import ReadOptions
from .selection import Columns

_PIECE_BYTES = 2**24  # copied at a time
_LARGEST_COPY = 2**28  # bytes of a mapped matrix that are copied to memory, and not to a file


@dataclass(frozen=True)
class Table:
    """What every reader gives: the matrix's columns, and then one for each role. A missing value is NaN."""

    values: Matrix
    names: tuple[Any, ...] | None
    positions: Sequence[int]  # in the file
    # The columns of labels. Their values are places in this list, or the labels themselves if there is none.
    labels: Mapping[int, Sequence[str] | None] = field(default_factory=dict)
    ordered: frozenset[int] = frozenset()  # those whose labels come in an order of the file's own
    has_types: bool = False  # whether the file itself says which labels are text
    totals: Sequence[int] = ()  # the file's rows that have been left out


def table_of(matrix: Matrix, options: ReadOptions, names: Sequence[str] | None = None) -> Table:
    """From a file that holds only numbers."""
    check_matrix_shape(matrix.shape, "the matrix")
    selection = Columns(matrix.shape[1], names, positions_first=True).select(options)
    chosen_names = None if names is None else tuple(names[j] for j in selection.positions)
    values = rearranged(matrix, selection.positions)
    return Table(values, chosen_names, selection.positions, dict.fromkeys(selection.labelled))


def rearranged(
    matrix: Matrix, positions: Sequence[int], *, intercept: bool = False, kept: HostArray | None = None
) -> Matrix:
    """Some columns, perhaps after one of ones, and of the rows for which `kept` is true. It copies only if it must."""
    first = positions[0]
    is_slice = isinstance(positions, range) or positions == list(range(first, first + len(positions)))
    is_whole = is_slice and len(positions) == matrix.shape[1]
    only_selects_columns = not intercept and kept is None
    if is_whole and only_selects_columns:
        return matrix
    if is_sparse(matrix):
        chosen = matrix.tocsr() if is_whole else _sparse_columns(matrix, positions)
        if kept is not None:
            chosen = chosen[kept]
        ones = np.ones((chosen.shape[0], 1), chosen.dtype)
        return scipy.sparse.hstack([ones, chosen], "csr") if intercept else chosen
    if is_slice and only_selects_columns:
        return matrix[:, first : first + len(positions)]
    return _dense_copy(matrix, positions, intercept, kept)


def _dense_copy(matrix: HostArray, positions: Sequence[int], intercept: bool, kept: HostArray | None) -> HostArray:
    check_real(matrix.dtype, "the matrix")
    n = len(matrix) if kept is None else int(kept.sum())
    d = len(positions) + intercept
    dtype = working_dtype(matrix.dtype)
    pieces = _pieces(matrix, positions, intercept, kept, dtype)
    if not isinstance(matrix, np.memmap) or n * d * dtype.itemsize <= _LARGEST_COPY:
        return np.concatenate(list(pieces))
    # A mapped matrix may be larger than memory, so its copy is mapped too.
    with naming_failures(f"a temporary file in {tempfile.gettempdir()}"), tempfile.TemporaryFile() as file:
        file.writelines(piece.tobytes() for piece in pieces)
        file.flush()
        return np.memmap(file, dtype, "r", shape=(n, d))


def _sparse_columns(matrix: SparseMatrix, positions: Sequence[int]) -> SparseMatrix:
    """SciPy's own indexing would allocate for every column, of which there may be billions."""
    entries = matrix.tocoo()
    distinct, order = np.unique(positions, return_inverse=True)
    kept = np.isin(entries.col, distinct, kind="sort")
    places = entries.row[kept], np.searchsorted(distinct, entries.col[kept])
    return scipy.sparse.csr_array((entries.data[kept], places), shape=(matrix.shape[0], len(distinct)))[:, order]


def _spans(n: int, d: int) -> Iterator[slice]:
    step = max(1, _PIECE_BYTES // (8 * d))
    return (slice(at, at + step) for at in range(0, n, step))


def _pieces(
    matrix: HostArray, positions: Sequence[int], intercept: bool, kept: HostArray | None, dtype: DType
) -> Iterator[HostArray]:
    for span in _spans(len(matrix), len(positions)):
        piece = matrix[span, list(positions)].astype(dtype)
        piece = piece if kept is None else piece[kept[span]]
        yield np.hstack([np.ones((len(piece), int(intercept)), dtype), piece])


def complete_rows(matrix: Matrix) -> HostArray:
    """Whether each row is free of NaN."""
    if not is_sparse(matrix):
        check_real(matrix.dtype, "the matrix")
        return np.concatenate([~np.isnan(matrix[span]).any(axis=1) for span in _spans(*matrix.shape)])
    entries = matrix.tocoo()
    complete = np.ones(matrix.shape[0], bool)
    complete[entries.row[np.isnan(entries.data)]] = False
    return complete
