"""Whatever the caller passes for a matrix or a vector, turned into a real array or a clear error."""

import decimal
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._base.device import as_cupy, fetch, import_cupy, is_device_sparse, is_sparse, on_device, to_host, wait_for_device
from .._base.labels import plain_label
from .._base.types import (
    BFLOAT16,
    FLOAT32,
    FLOAT64,
    Array,
    BFloat16Matrix,
    DType,
    HostArray,
    Matrix,
    SparseMatrix,
    from_bits,
)
from .foreign import (
    check_column_types,
    computed,
    from_tensor,
    is_dask_frame,
    is_instance_if_loaded,
    is_pandas,
    without_wide_integers,
)


@dataclass(frozen=True)
class Residence:
    """Where the caller's matrix lives, and so where results go."""

    device: bool = False

    @property
    def xp(self) -> Any:
        return import_cupy() if self.device else np

    def deliver(self, result: Array) -> Array:
        """It is complete, so the caller may use it on any stream."""
        if not self.device:
            return to_host(result)
        result = import_cupy().asarray(result)
        wait_for_device()
        return result


_MAX_ROWS = 2**31 - 1  # the kernels' row numbers have 32 bits
_BFLOAT16_EPSILON = 2.0**-7  # it keeps 7 bits of the mantissa
_NUMBER_TYPES = (numbers.Real, np.bool_, decimal.Decimal)


@dataclass(frozen=True)
class Labels:
    """What messages call a matrix and its columns."""

    name: str = "A"
    columns: tuple[Any, ...] | None = None
    centred: bool = False

    def column(self, position: Any) -> Any:
        return int(position) if self.columns is None or position >= len(self.columns) else self.columns[position]


@dataclass(frozen=True)
class NamedArray:
    """A dense or sparse matrix with column names, which need not have come through pandas."""

    array: Matrix
    column_names: tuple[Any, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(self.array.toarray() if is_sparse(self.array) else self.array, dtype, copy=copy)


@dataclass(frozen=True)
class Input:
    """A two-dimensional real array, or a canonical CSR matrix."""

    data: Matrix
    labels: Labels
    residence: Residence
    epsilons: HostArray | None = None  # of the caller's own dtypes, where `data` may have another
    scanned: bool = False  # whether it is the non-zeros of a large dense matrix


def working_dtype(stored: DType) -> DType:
    return FLOAT32 if stored == BFLOAT16 or (stored.kind == "f" and stored.itemsize <= 4) else FLOAT64


def epsilon_of(dtype: Any) -> float:
    """Integers and wider floats are worked on in float64."""
    if dtype == BFLOAT16:
        return _BFLOAT16_EPSILON
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))  # pandas' own types wrap NumPy's
    is_narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < FLOAT64.itemsize
    return float(np.finfo(dtype if is_narrow else FLOAT64).eps)


def epsilons_of(value: Any, data: Any) -> HostArray:
    """One for all columns, or one for each of a DataFrame's. `data` is what `value` has been turned into."""
    return np.array(list(map(epsilon_of, value.dtypes)) if is_pandas(value, "DataFrame") else epsilon_of(data.dtype))


def column_names(value: Any) -> tuple[Any, ...] | None:
    # On the class, because pandas answers attribute lookups with its own labels.
    attribute = next((name for name in ("column_names", "columns") if hasattr(type(value), name)), None)
    names = (
        None if attribute is None or is_instance_if_loaded(value, "polars", "LazyFrame") else getattr(value, attribute)
    )
    return None if names is None else tuple(names)


def as_input(value: Any, name: str = "A") -> Input:
    data = _unwrapped(value, name)
    if is_pandas(data, "DataFrame") and _is_mostly_sparse(data):
        data = _from_sparse_frame(data, name)
    data = data if is_sparse(data) else as_stored_array(data, name)
    check_matrix_shape(data.shape, name)
    if data.shape[0] > _MAX_ROWS:
        raise ValueError(f"{name} has {data.shape[0]} rows; above {_MAX_ROWS}, pass a dask.array chunked by rows")
    epsilons = epsilons_of(value, data)
    if is_sparse(data):
        data = _as_csr(data, name)
    return Input(data, Labels(name, column_names(value)), Residence(on_device(data)), epsilons)


def check_matrix_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        hint = f"; for a single column, pass {name}.reshape(-1, 1)" if len(shape) == 1 else ""
        if len(shape) > 2:
            hint = f"; pass {name}.reshape(-1, {shape[-1]}) for one problem, or a stack of them to inverse_gram or gram"
        raise ValueError(f"{name} must be two-dimensional, got shape {shape}{hint}")
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has shape {shape} and needs at least one row and one column")


def check_real(dtype: DType, name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex ({dtype}); pass its real and imaginary parts as real columns")
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} is not numeric (dtype {dtype}); encode it as numbers or drop it")


def _unwrapped(value: Any, name: str) -> Any:
    """A tensor or a table of another library, made fit to read as an array; or an error that says how to."""
    if type(value) is np.ndarray:
        return value
    if is_dask_frame(value):
        raise TypeError(f"{name} is a Dask DataFrame, which cannot stand here; pass {name}.compute()")
    if is_instance_if_loaded(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a polars LazyFrame, which holds no values yet; pass {name}.collect()")
    if is_instance_if_loaded(value, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(
            f"{name} is a LinearOperator, whose rows cannot be read; pass the matrix itself, dense or sparse, "
            f"or {name} @ numpy.eye({name}.shape[1])"
        )
    if is_instance_if_loaded(value, "torch.distributed.tensor", "DTensor"):
        raise TypeError(
            f"{name} is a DTensor, which is spread over several processes; pass {name}.full_tensor() on every rank, or "
            f"add up gram({name}.to_local()) by all_reduce and give it to Accumulator.from_gram"
        )
    if isinstance(value, Iterator) or is_instance_if_loaded(value, "torch.utils.data", "DataLoader"):
        raise TypeError(
            f"{name} is a {type(value).__name__}, which gives one batch after another; "
            "pass each batch to Accumulator.update, or concatenate them"
        )
    check_column_types(value, name)
    value = value.array if isinstance(value, NamedArray) else without_wide_integers(computed(value))
    return from_tensor(value) if is_instance_if_loaded(value, "torch", "Tensor") else value


def as_real_array(value: Any, name: str) -> Array:
    """A dense NumPy or CuPy array of any shape, on the side where it already is."""
    array = as_stored_array(value, name)
    return array.astype(FLOAT32) if isinstance(array, BFloat16Matrix) else array


def as_stored_array(value: Any, name: str) -> Array:
    """The same, but bfloat16 is left as it is."""
    value = _unwrapped(value, name)
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if isinstance(value, BFloat16Matrix):
        return from_bits(value.bits, BFLOAT16)
    value = value.toarray() if is_sparse(value) else value
    if is_pandas(value, "DataFrame"):
        return _from_frame(value, name)
    if is_pandas(value, "Series"):
        return _from_series(value, name)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        row = np.argwhere(np.atleast_1d(np.ma.getmaskarray(value)))[0, 0]
        raise ValueError(f"{name} has masked entries, the first in row {row}; fill them or drop those rows")
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        return as_real_array(np.ma.array(value), name)
    if on_device(value):
        array = as_cupy(value)
    elif hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        array = np.from_dlpack(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not rectangular: give every row the same length ({error})") from error
    if array.dtype == object:
        return _from_objects(array, name)
    if array.dtype.name == "bfloat16":  # that of ml_dtypes, as JAX gives it
        return from_bits(array.view(np.uint16), BFLOAT16)
    check_real(array.dtype, name)
    return array


def _from_objects(array: HostArray, name: str) -> HostArray:
    if all(issubclass(kind, _NUMBER_TYPES) for kind in set(map(type, array.flat))):
        return array.astype(np.float64)
    index, item = next(pair for pair in np.ndenumerate(array) if not isinstance(pair[1], _NUMBER_TYPES))
    place = "".join(f", {axis} {i}" for axis, i in zip(("row", "column"), index, strict=False))
    raise TypeError(f"{name} is not numeric: it holds {item!r:.60}{place}; encode it as numbers or drop it")


def _from_series(series: Any, name: str) -> HostArray:
    if series.dtype == object or str(series.dtype).startswith("decimal"):  # the latter are Arrow's
        return _from_objects(series.to_numpy(object, na_value=np.nan), name)
    check_real(series.dtype, name)
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series)
    single = series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) <= 4
    return np.asarray(series.to_numpy(dtype=FLOAT32 if single else FLOAT64, na_value=np.nan))


def _from_frame(frame: Any, name: str) -> Array:
    dtypes = list(frame.dtypes)
    if all(isinstance(t, np.dtype) and t.kind in "biuf" and t == dtypes[0] for t in dtypes):
        return frame.to_numpy()
    columns = [_from_series(series, f"column {label!r} of {name}") for label, series in frame.items()]
    single = np.result_type(*{column.dtype for column in columns}) == FLOAT32
    array = np.empty(frame.shape, FLOAT32 if single else FLOAT64)
    for position, column in enumerate(columns):
        array[:, position] = column
    return array


def _is_sparse_column(series: Any) -> bool:
    return is_pandas(series.dtype, "SparseDtype") and series.dtype.kind in "biuf" and series.dtype.fill_value == 0


def _is_mostly_sparse(frame: Any) -> bool:
    if not any(is_pandas(dtype, "SparseDtype") for dtype in frame.dtypes):
        return False
    stored = sum(series.array.npoints if _is_sparse_column(series) else len(frame) for _, series in frame.items())
    return bool(2 * stored < frame.size)


def _from_sparse_frame(frame: Any, name: str) -> SparseMatrix:
    places, values = [], []
    for label, series in frame.items():
        if _is_sparse_column(series):
            places.append(series.array.sp_index.to_int_index().indices)
            values.append(series.array.sp_values)
        else:
            column = _from_series(series, f"column {label!r} of {name}")
            places.append(np.flatnonzero(column))
            values.append(column[places[-1]])
    pointers = np.cumsum([0, *map(len, places)])
    stored = np.concatenate(values)
    parts = stored.astype(working_dtype(stored.dtype), copy=False), np.concatenate(places), pointers
    return scipy.sparse.csc_array(parts, shape=frame.shape)


def _as_csr(matrix: SparseMatrix, name: str) -> SparseMatrix:
    check_real(matrix.dtype, name)
    if is_device_sparse(matrix):
        csr = matrix.tocsr()
    else:
        try:
            # The kernels trust the indices. A second object keeps the check off the caller's own.
            if matrix.format in ("csr", "csc"):
                kind: Any = type(matrix)
                kind((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape).check_format()
            csr = scipy.sparse.csr_array(matrix)
            if matrix.format == "csr":
                csr.has_canonical_format = matrix.has_canonical_format  # which it may know without a pass
        except ValueError as error:
            raise ValueError(f"{name} is not a valid sparse matrix ({error}); rebuild it") from error
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    dtype = working_dtype(csr.dtype)
    return csr if csr.dtype == dtype else csr.astype(dtype)


def as_values(
    value: Any,
    name: str,
    length: int,
    *,
    per: str = "row of A",
    columns: bool = False,
    first_row: int = 0,
    non_negative: bool = False,
) -> Array:
    """A finite float64 vector, or with `columns` also a matrix, with `length` rows. Device data stays there."""
    array = as_real_array(value, name)
    if not columns and array.shape == (length, 1):  # such as a frame of one column
        array = array[:, 0]
    if array.shape[:1] != (length,) or array.ndim > 1 + columns or array.size == 0:
        raise ValueError(f"{name} must have one entry for each {per} ({length}), got shape {array.shape}")
    array = array.astype(np.float64, copy=False)
    lowest, highest = fetch(array.min(), array.max())
    if not -np.inf < lowest <= highest < np.inf:
        host = to_host(array)
        index = tuple(np.argwhere(~np.isfinite(host))[0])
        raise ValueError(
            f"{name} holds {describe_non_finite(host[index])} in row {first_row + index[0]}; replace or drop it"
        )
    if non_negative and lowest < 0:
        raise ValueError(f"{name} must be non-negative, got {name}[{first_row + int(array.argmin())}]={float(lowest)}")
    return array


def as_non_negative(value: Any, name: str, length: int, first_row: int = 0) -> Array:
    return as_values(value, name, length, first_row=first_row, non_negative=True)


def describe_non_finite(value: float) -> str:
    return "NaN (a missing value)" if np.isnan(value) else "infinity"


def check_names(names: Any, columns: tuple[Any, ...] | None, argument: str) -> None:
    """An argument's labels must be A's column names, in order, or plain positions."""
    if names is None or columns is None:
        return
    names = tuple(names)
    # A file holds dates and other such labels as text.
    if names == columns or plain_label(names) == plain_label(columns) or _are_positions(names, columns):
        return
    raise ValueError(
        f"{argument} is labelled {list(names)}, but A's columns are {list(columns)}; select them in that order"
    )


def _are_positions(names: tuple[Any, ...], columns: tuple[Any, ...]) -> bool:
    """0, 1, 2, ... are labels, and no positions, if one of them names another of A's columns."""
    positions = range(len(names))
    is_taken = (
        isinstance(label, numbers.Real) and label in positions and label != position
        for position, label in enumerate(columns)
    )
    return names == tuple(positions) and not any(is_taken)


def as_flags(mask: HostArray) -> HostArray:
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            "mask must hold only True and False, or 1 and 0; pass other numbers as weights=, "
            "and an additive attention mask as mask == 0"
        )
    return np.asarray(mask != 0)


def as_permutation(order: Any, d: int, problems: int | None = None) -> HostArray:
    """Of d columns. For a stack there may be one for each of its `problems`."""
    array = to_host(as_real_array(order, "order"))
    if array.shape not in ((d,), (problems, d)) or array.dtype.kind not in "iu":
        raise ValueError(
            f"order must hold {d} integers, as argsort gives them, got {array.dtype} of shape {array.shape}"
        )
    if (np.sort(array) != np.arange(d)).any():
        raise ValueError(f"order must be a permutation, with each of 0 to {d - 1} once")
    return array.astype(np.int64)
