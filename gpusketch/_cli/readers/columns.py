"""Choosing columns, and adding an intercept."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._base.device import is_sparse
from ..._base.files import naming_failures
from ..._base.types import HostArray, Matrix
from ..._matrix.inputs import check_real, working_dtype
from .limits import check_columns
from .options import ReadOptions

_PIECE_BYTES = 2**24
_LARGEST_COPY = 2**28


@dataclass(frozen=True)
class NamedArray:
    """An array with column names, which need not have come through pandas."""

    array: HostArray
    column_names: tuple[Any, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(self.array, dtype, copy=copy)


def chosen_positions(options: ReadOptions, count: int, names: Sequence[str] | None) -> Sequence[int]:
    """Positions for a comma-separated list of names, positions from 0, and inclusive ranges such as 2-5."""
    if options.columns is None:
        check_columns(count, options)
        return range(count)
    positions = list[int]()
    for item in map(str.strip, options.columns.split(",")):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        if names is not None and item in names:
            if names.count(item) > 1:
                raise ValueError(f"{names.count(item)} columns are named {item!r}; give --columns their positions")
            positions.append(names.index(item))
        elif span and int(span[1]) <= int(span[2] or span[1]) < count:
            added = range(int(span[1]), int(span[2] or span[1]) + 1)
            check_columns(len(positions) + len(added), options)
            positions += added
        else:
            named = f", named {', '.join(name[:40] for name in names[:30])}{', ...' * (count > 30)}" if names else ""
            raise ValueError(f"--columns has {item!r}, but the columns are 0 to {count - 1}{named}")
    return positions


def rearranged(matrix: Matrix, positions: Sequence[int], *, intercept: bool = False) -> Matrix:
    n, first = matrix.shape[0], positions[0]
    consecutive = isinstance(positions, range) or positions == list(range(first, first + len(positions)))
    if consecutive and len(positions) == matrix.shape[1] and not intercept:
        return matrix
    if is_sparse(matrix):
        chosen = (
            matrix.tocsr() if len(positions) == matrix.shape[1] and consecutive else _sparse_columns(matrix, positions)
        )
        return scipy.sparse.hstack([np.ones((n, 1), chosen.dtype), chosen], "csr") if intercept else chosen
    if consecutive and not intercept:
        return matrix[:, first : first + len(positions)]
    check_real(matrix.dtype, "the matrix")
    shape, dtype = (n, len(positions) + intercept), working_dtype(matrix.dtype)
    pieces = _pieces(matrix, positions, intercept, dtype)
    if not isinstance(matrix, np.memmap) or n * shape[1] * dtype.itemsize <= _LARGEST_COPY:
        return np.concatenate(list(pieces))
    # A mapped matrix may be larger than memory, so its copy is mapped too.
    with naming_failures(f"a temporary file in {tempfile.gettempdir()}"), tempfile.TemporaryFile() as file:
        file.writelines(piece.tobytes() for piece in pieces)
        file.flush()
        return np.memmap(file, dtype, "r", shape=shape)


def _sparse_columns(matrix: Matrix, positions: Sequence[int]) -> Matrix:
    """SciPy's own indexing would allocate for every column, of which there may be billions."""
    entries, (distinct, order) = matrix.tocoo(), np.unique(positions, return_inverse=True)
    kept = np.isin(entries.col, distinct, kind="sort")
    places = entries.row[kept], np.searchsorted(distinct, entries.col[kept])
    return scipy.sparse.csr_array((entries.data[kept], places), shape=(matrix.shape[0], len(distinct)))[:, order]


def _pieces(matrix: HostArray, positions: Sequence[int], intercept: bool, dtype: Any) -> Any:
    step = max(1, _PIECE_BYTES // (8 * len(positions)))
    for at in range(0, len(matrix), step):
        piece = matrix[at : at + step, list(positions)].astype(dtype)
        yield np.hstack([np.ones((len(piece), int(intercept)), dtype), piece])
