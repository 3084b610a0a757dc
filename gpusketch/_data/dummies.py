"""Text and categorical columns of a table, as sparse dummies with the first level left out."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._base.device import to_host
from .._base.errors import import_extra
from .._base.types import FLOAT64, HostArray, Matrix
from .foreign import computed, is_instance_if_loaded, is_pandas, table_columns
from .inputs import as_real_array, column_names

Levels: TypeAlias = tuple[Any, ...] | None  # of one column, in order; None for numbers

_TEXT_TYPES = ("str", "large_string", "utf8", "categor", "enum", "dictionary")  # as pandas, polars and Arrow name them
DENSE_SHARE = 0.25  # of non-zeros, from which BLAS on a dense matrix is the faster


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


def _recoded(values: Any, levels: tuple[Any, ...], name: str) -> Coded:
    found = coded(values, name)
    places = {level: k for k, level in enumerate(levels)}
    if unknown := [level for level in found.levels if level not in places]:
        raise ValueError(
            f"{name} has the level {unknown[0]!r}, which the fit has not seen; drop those rows, or fit again"
        )
    return Coded(np.array([places[level] for level in found.levels], np.int64)[found.codes], levels)


class Encoded(NamedTuple):
    matrix: Matrix
    levels: tuple[Levels, ...]


def with_dummies(table: Any, name: str, known: tuple[Levels, ...] | None = None) -> Encoded:
    """Each factor's dummies stand in its place. `known` are the levels of an earlier table with the same columns."""
    columns = table_columns(table) or []
    labels = column_names(table) or ()
    # Each of the table's columns gives every row one entry, which is dropped again if it is zero.
    values = np.empty((len(columns), len(table)))
    places = np.empty((len(columns), len(table)), np.int32)
    levels, width = list[Levels](), 0
    for k, (label, column) in enumerate(zip(labels, columns, strict=True)):
        what = f"column {label!r} of {name}"
        earlier = None if known is None else known[k]
        if earlier is None and (known is not None or not _is_factor(column)):
            values[k], places[k] = as_real_array(column, what), width
            levels.append(None)
            width += 1
            continue
        codes, own = coded(column, what) if earlier is None else _recoded(column, earlier, what)
        values[k], places[k] = codes > 0, width + codes - 1
        levels.append(own)
        width += max(len(own) - 1, 0)
    stored = (values != 0).T
    pointers = np.concatenate([[0], np.cumsum(stored.sum(axis=1))]).astype(
        np.int32 if values.size < 2**31 else np.int64
    )
    matrix = scipy.sparse.csr_array((values.T[stored], places.T[stored], pointers), (len(table), width), FLOAT64)
    matrix.has_canonical_format = True
    is_dense = matrix.nnz >= DENSE_SHARE * len(table) * width
    return Encoded(matrix.toarray() if is_dense else matrix, tuple(levels))


def dummy_names(label: Any, levels: Levels) -> list[Any]:
    return [label] if levels is None else [f"{label}_{level}" for level in levels[1:]]
