"""A dense matrix or table that is mostly zeros, turned into its non-zeros by one read.

Dummies are the usual case. A sample of the rows decides, so a matrix without zeros is not read at all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse

from .._backends.choice import host_backend
from .._backends.costs import may_skip_zeros, skipping_zeros_pays
from .._backends.numpy_backend import Nonzeros, NumpyBackend
from .._base.device import is_sparse, on_device, to_host
from .._base.memory import host_memory
from .._base.types import FLOAT32, FLOAT64, DType, HostArray, Matrix, known_sparse
from .foreign import check_column_types, is_pandas, table_columns
from .inputs import Input, Labels, Residence, as_input, column_names, epsilons_of, working_dtype
from .rows import Other, Rows

_SAMPLE_ROWS = 256  # they tell the share of zeros well enough for a choice of route

_SAMPLE_ENTRIES = 2**18  # Of long rows, fewer tell as much.
_GOLDEN_RATIO = 0.6180339887498949  # its multiples spread evenly, and keep in step with no period of the rows
_PIECE_ENTRIES = 2**20  # scanned at a time: a few MB
_MEMORY_SHARE = 1 / 8  # that the non-zeros may take: a memory map can be far larger than the memory
_SLACK = 1.25  # room for more non-zeros than the sample promised


def without_zeros(value: Any, name: str, backend_name: str) -> Input:
    """`as_input`, but sparse if the products of the non-zeros alone are the cheaper ones."""
    if (columns := _plain_columns(value, name)) is not None:
        found = _from_columns(columns, backend_name)
        if found is not None:
            return Input(found, Labels(name, column_names(value)), Residence(), epsilons_of(value, found), scanned=True)
    given = as_input(value, name)
    found = _from_array(given.data, backend_name)
    return given if found is None else replace(given, data=found, scanned=True)


def part_without_zeros(rows: Rows[Other]) -> Rows[Other]:
    """The same for one chunk of a dask.array. Centred rows have no zeros to skip."""
    found = _from_array(rows.data, rows.backend.name) if rows.is_plain else None
    return rows if found is None else replace(rows, data=rows.backend.adopt(found, rows.dtype))


def _plain_columns(table: Any, name: str) -> list[HostArray] | None:
    """A large table's columns, each in its own dtype. None where one array can stand for it without a copy."""
    if column_names(table) is None:
        return None
    shape = getattr(table, "shape", None)
    if not isinstance(shape, tuple) or len(shape) != 2 or not may_skip_zeros(*shape):
        return None
    if is_pandas(table, "DataFrame"):
        dtypes = set(table.dtypes)
        is_one_array = len(dtypes) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)
        are_dense_numbers = all(dtype.kind in "biuf" and not is_pandas(dtype, "SparseDtype") for dtype in dtypes)
        if is_one_array or not are_dense_numbers:
            return None
    check_column_types(table, name)
    columns = [np.asarray(column) for column in table_columns(table) or []]
    # Anything else, such as a missing value among booleans, gets its message from the ordinary way.
    return columns if columns and all(x.ndim == 1 and x.dtype.kind in "biuf" for x in columns) else None


def _sampled_rows(n: int, d: int) -> HostArray:
    count = min(_SAMPLE_ROWS, max(_SAMPLE_ENTRIES // d, 8))
    return np.sort((np.arange(count) * _GOLDEN_RATIO % 1 * n).astype(np.int64))


def _scanner(used: HostArray, n: int, dtype: DType, backend_name: str) -> NumpyBackend | None:
    """The backend to scan with, if that pays. `used` marks the non-zeros of a sample."""
    if used.mean() > 0.5:  # this spares dense data the loading of any kernel
        return None
    shares = used.mean(axis=0)
    if n * shares.sum() * (dtype.itemsize + 4) > _MEMORY_SHARE * host_memory():
        return None
    backend = host_backend(backend_name)
    pays = skipping_zeros_pays(len(shares), shares.sum(), int((shares > 0.5).sum()), backend.balance(dtype))
    return backend if pays else None


def _from_array(array: Matrix, backend_name: str) -> Matrix | None:
    if not isinstance(array, np.ndarray) or not may_skip_zeros(*array.shape):
        return None
    n, d = array.shape
    dtype = working_dtype(array.dtype)
    used = array[_sampled_rows(n, d)] != 0
    if (backend := _scanner(used, n, dtype, backend_name)) is None:
        return None
    by_columns = abs(array.strides[0]) < abs(array.strides[1])
    lines = array.T if by_columns else array
    parts = _scan(backend, lambda span: lines[span.start : span.stop], lines.shape, dtype, used.mean())
    return _as_csr(parts, (n, d), by_columns)


def _from_columns(columns: list[HostArray], backend_name: str) -> Matrix | None:
    n, d = len(columns[0]), len(columns)
    common = np.result_type(*{column.dtype for column in columns})
    dtype = FLOAT32 if common == FLOAT32 else FLOAT64
    sample = _sampled_rows(n, d)
    used = np.array([column[sample] != 0 for column in columns]).T
    if (backend := _scanner(used, n, dtype, backend_name)) is None:
        return None
    parts = _scan(backend, lambda span: np.stack(columns[span.start : span.stop]), (d, n), dtype, used.mean())
    return _as_csr(parts, (n, d), by_columns=True)


def _scan(
    backend: NumpyBackend, lines_in: Callable[[range], HostArray], shape: tuple[int, ...], dtype: DType, share: float
) -> Nonzeros:
    """The non-zeros of shape[0] lines. `share` of the entries are expected to be such."""
    count, length = shape
    room = int(_SLACK * share * count * length) + length
    values, places, counts, filled = np.empty(room, dtype), np.empty(room, np.int32), list[HostArray](), 0

    def work(span: range) -> Nonzeros:
        lines = np.require(lines_in(span), requirements=["C", "A"])
        return backend.nonzeros(lines.view(np.uint8) if lines.dtype == bool else lines, dtype)

    def append(piece: Nonzeros) -> None:
        nonlocal values, places, filled
        end = filled + len(piece.values)
        if end > len(values):
            values, places = (np.concatenate([x[:filled], np.empty(end, x.dtype)]) for x in (values, places))
        values[filled:end], places[filled:end] = piece.values, piece.places
        counts.append(piece.counts)
        filled = end

    backend.run(work, range(count), max(1, _PIECE_ENTRIES // length), append)
    return Nonzeros(values[:filled], places[:filled], np.concatenate(counts))


def _as_csr(found: Nonzeros, shape: tuple[int, int], by_columns: bool) -> Matrix:
    pointers = np.zeros(len(found.counts) + 1, np.int32 if len(found.values) < 2**31 else np.int64)
    np.cumsum(found.counts, out=pointers[1:])
    layout = scipy.sparse.csc_array if by_columns else scipy.sparse.csr_array
    matrix = layout((found.values, found.places, pointers), shape=shape).tocsr()
    matrix.has_canonical_format = True
    return matrix


_MANY_COLUMNS = 4096  # with fewer, d×d work takes about a second even with the empty ones


def without_empty_columns(A: Any, least: int) -> Any:
    """At least `least` columns stay. A itself if there is little to gain, or an entry whose column must be named."""
    if not is_sparse(A) or A.shape[-1] <= max(least, _MANY_COLUMNS):
        return A
    csr = known_sparse(as_input(A).data)
    indices = to_host(csr.indices)
    used = np.zeros(A.shape[1], bool)
    used[indices] = True
    width = max(int(used.sum()), least)
    if 2 * width > A.shape[1] or not np.isfinite(to_host(csr.data)).all():
        return csr
    renumbered = (np.cumsum(used, dtype=indices.dtype) - 1)[indices]
    narrow = scipy.sparse.csr_array((to_host(csr.data), renumbered, to_host(csr.indptr)), (A.shape[0], width))
    return cast(Any, type(csr))(narrow) if on_device(csr) else narrow
