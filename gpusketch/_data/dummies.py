"""Text and categorical columns of a table, as sparse dummies with the first level left out."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._base.device import is_sparse, to_host
from .._base.errors import import_extra
from .._base.types import FLOAT64, HostArray, Matrix, SparseMatrix
from .foreign import computed, is_instance_if_loaded, is_pandas, table_columns
from .inputs import as_real_array, column_names

Levels: TypeAlias = tuple[Any, ...] | None  # of one column, in order; None for numbers

_TEXT_TYPES = ("str", "large_string", "utf8", "categor", "enum", "dictionary")  # as pandas, polars and Arrow name them
_DENSE_SHARE = 0.25  # of non-zeros, from which BLAS on a dense matrix is the faster


class Coded(NamedTuple):
    codes: HostArray  # each row's place among the levels
    levels: tuple[Any, ...]


def _is_factor(column: Any) -> bool:
    dtype = column.dtype if hasattr(column, "dtype") else column.type
    if isinstance(dtype, np.dtype):
        return dtype.kind == "O" and import_extra("pandas", "io").api.types.infer_dtype(column) == "string"
    return str(dtype).lower().startswith(_TEXT_TYPES)


def has_factors(table: Any) -> bool:
    if is_pandas(table, "DataFrame") and all(dtype.kind in "biuf" for dtype in table.dtypes):
        return False
    return any(map(_is_factor, table_columns(table) or ()))


def _for_pandas(values: Any) -> Any:
    """The labels in a form that pandas can number, with the order of any categories kept."""
    values = computed(values)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object)).squeeze()
    if is_instance_if_loaded(values, "polars", "Series"):
        is_enum = is_instance_if_loaded(values.dtype, "polars", "Enum")
        plain = (values.cast(str) if _is_factor(values) else values).to_numpy()
        return import_extra("pandas", "io").Categorical(plain, list(values.dtype.categories)) if is_enum else plain
    if type(values).__module__.startswith("pyarrow"):
        return values.to_pandas()
    if is_pandas(values, "DataFrame") and values.shape[1] == 1:
        return values.iloc[:, 0]
    if any(is_pandas(values, kind) for kind in ("Series", "Categorical", "Index")):
        return values
    array = np.asarray(to_host(values))
    return array[:, 0] if array.shape[1:] == (1,) else array


def coded(values: Any, name: str) -> Coded:
    """Text is sorted, and categories keep their order. Levels that no row has are left out."""
    labels = _for_pandas(values)
    if labels.ndim != 1:
        raise ValueError(
            f"{name} must have one label for each row, got {'one value' if not labels.ndim else labels.shape}"
        )
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "biufSU":
        levels, codes = np.unique(labels, return_inverse=True)
        codes[labels != labels] = -1
    else:
        codes, levels = import_extra("pandas", "io").factorize(labels, sort=True)
    if len(codes) and codes.min() < 0:
        raise ValueError(f"{name} has a missing value in row {int(codes.argmin())}; fill it or drop the row")
    return Coded(codes, tuple(levels.tolist()))


def recoded(found: Coded, levels: tuple[Any, ...], name: str, earlier: str = "the fit") -> Coded:
    places = {level: k for k, level in enumerate(levels)}
    if unknown := [level for level in found.levels if level not in places]:
        raise ValueError(f"{name} has the level {unknown[0]!r}, which {earlier} has not seen; drop those rows")
    return Coded(np.array([places[level] for level in found.levels], np.int64)[found.codes], levels)


class Encoded(NamedTuple):
    matrix: Matrix
    levels: tuple[Levels, ...]


def with_dummies(table: Any, name: str, known: tuple[Levels, ...] | None = None) -> Encoded:
    """`known` are the levels of an earlier table with the same columns."""
    columns: list[Coded | HostArray] = []
    for k, (label, column) in enumerate(zip(column_names(table) or (), table_columns(table) or [], strict=True)):
        what = f"column {label!r} of {name}"
        if known is not None and (earlier := known[k]) is not None:
            columns.append(recoded(coded(column, what), earlier, what))
        elif known is None and _is_factor(column):
            columns.append(coded(column, what))
        else:
            columns.append(as_real_array(column, what))
    return Encoded(design_matrix(columns), tuple(x.levels if isinstance(x, Coded) else None for x in columns))


def design_matrix(parts: Sequence[Coded | Matrix]) -> Matrix:
    """From factors, vectors and sparse blocks, in order. It is sparse where that is the faster."""
    blocks: list[Any] = []
    for are_sparse, group in itertools.groupby(parts, is_sparse):
        run = list(group)
        blocks += run if are_sparse else [_side_by_side(run)]
    matrix = blocks[0] if len(blocks) == 1 else scipy.sparse.hstack(blocks, "csr", FLOAT64)
    return matrix.toarray() if matrix.nnz >= _DENSE_SHARE * math.prod(matrix.shape) else matrix


def _side_by_side(columns: list[Any]) -> SparseMatrix:
    n = len(columns[0].codes if isinstance(columns[0], Coded) else columns[0])
    # Each column gives every row one entry, which is dropped again if it is zero.
    values = np.empty((n, len(columns)))
    places = np.empty((n, len(columns)), np.int32)
    width = 0
    for k, column in enumerate(columns):
        if isinstance(column, Coded):
            values[:, k] = column.codes > 0
            places[:, k] = width + np.maximum(column.codes - 1, 0)
            width += max(len(column.levels) - 1, 0)
        else:
            values[:, k] = column
            places[:, k] = width
            width += 1
    pointers = np.arange(n + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * len(columns)
    matrix = scipy.sparse.csr_array((values.reshape(-1), places.reshape(-1), pointers), (n, width + 1))
    matrix.eliminate_zeros()
    matrix = scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (n, width))
    matrix.has_canonical_format = True
    return matrix


def dummy_names(label: Any, levels: Levels) -> list[Any]:
    return [label] if levels is None else [f"{label}_{level}" for level in levels[1:]]
