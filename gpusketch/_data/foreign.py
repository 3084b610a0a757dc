"""Other libraries' types, told apart without importing them."""

import functools
import itertools
import operator
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._base.device import as_cupy
from .._base.types import BFloat16Matrix

_NUMERIC_TYPES = ("int", "uint", "float", "double", "halffloat", "bool", "decimal", "array", "object")


def is_instance_if_loaded(value: object, module: str, kind: str) -> bool:
    """Without importing the module, which may also be blocked or half imported."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_pandas(value: object, kind: str) -> bool:
    return is_instance_if_loaded(value, "pandas", kind)


def is_dask_array(value: object) -> bool:
    return is_instance_if_loaded(value, "dask.array", "Array")


def is_dask_table(value: object) -> bool:
    """A Dask DataFrame or Series."""
    return type(value).__module__.startswith("dask.dataframe") and getattr(value, "ndim", None) in (1, 2)


def is_dask_frame(value: Any) -> bool:
    return is_dask_table(value) and value.ndim == 2


def is_dask_series(value: Any) -> bool:
    return is_dask_table(value) and value.ndim == 1


def computed(value: Any) -> Any:
    """A Dask vector with its mask, index or categories, which `numpy.asarray` would drop."""
    return value.compute() if is_dask_array(value) or is_dask_table(value) else value


def without_wide_integers(table: Any) -> Any:
    """NumPy has nothing for polars' 128-bit integers."""
    polars = sys.modules.get("polars")
    wide = [getattr(polars, kind) for kind in ("Int128", "UInt128") if hasattr(polars, kind)]
    if is_instance_if_loaded(table, "polars", "Series") and table.dtype in wide:
        return table.cast(float)
    if is_instance_if_loaded(table, "polars", "DataFrame") and any(dtype in wide for dtype in table.dtypes):
        return table.cast(dict.fromkeys(wide, float))
    return table


def check_column_types(table: Any, name: str) -> None:
    """polars and Arrow would hand a date or a duration over as a number."""
    if is_instance_if_loaded(table, "polars", "Series"):
        types = {table.name: table.dtype}
    elif is_instance_if_loaded(table, "polars", "DataFrame"):
        types = dict(table.schema)
    elif any(is_instance_if_loaded(table, "pyarrow", kind) for kind in ("Table", "RecordBatch")):
        types = {field.name: field.type for field in table.schema}
    else:
        return
    for label, dtype in types.items():
        if not str(dtype).lower().startswith(_NUMERIC_TYPES):
            raise TypeError(
                f"column {label!r} of {name} is not numeric (dtype {dtype}); encode it as numbers or drop it"
            )


def table_columns(table: Any) -> list[Any] | None:
    """The columns of a pandas, polars or Arrow table. None for anything else."""
    if isinstance(table, np.ndarray):
        return None
    if is_pandas(table, "DataFrame"):
        return [series for _, series in table.items()]
    if is_instance_if_loaded(table, "polars", "DataFrame"):
        return list(table.get_columns())
    is_arrow = any(is_instance_if_loaded(table, "pyarrow", kind) for kind in ("Table", "RecordBatch"))
    return list(table.columns) if is_arrow else None


def from_tensor(tensor: Any) -> Any:
    """Its values, in a type that the backends read. A dense tensor on a GPU stays there."""
    torch = sys.modules["torch"]
    tensor = tensor.detach()
    if tensor.dtype == torch.bfloat16 and tensor.layout == torch.strided:
        bits = from_tensor(tensor.resolve_neg().view(torch.int16))
        return BFloat16Matrix((as_cupy(bits) if tensor.is_cuda else bits).view(np.uint16))
    if tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float32, torch.float64):
        tensor = tensor.float()
    if tensor.layout != torch.strided and tensor.ndim == 2:
        entries = tensor.cpu().to_sparse_coo().coalesce()
        values = entries.values().float() if tensor.dtype == torch.float16 else entries.values()
        return scipy.sparse.coo_array((values.numpy(), tuple(entries.indices().numpy())), shape=tuple(tensor.shape))
    return tensor.to_dense().resolve_neg() if tensor.is_cuda else tensor.to_dense().numpy(force=True)


def pandas_index(*values: Any) -> Any:
    """The row labels of the first pandas object among them, or None."""
    return next((x.index for x in values if is_pandas(x, "DataFrame") or is_pandas(x, "Series")), None)


@dataclass(frozen=True)
class _IndexHash:
    """Of the labels and their order, however they are partitioned. Only these numbers come to the client."""

    size: int
    total: int  # of the labels' hashes
    moment: int  # of each hash times its position

    @classmethod
    def of(cls, index: Any) -> "_IndexHash":
        if is_dask_table(index):
            dask = sys.modules["dask"]
            return functools.reduce(operator.add, dask.compute(*map(dask.delayed(cls.of), index.to_delayed())))
        hashes = sys.modules["pandas"].util.hash_pandas_object(index).to_numpy()
        return cls(len(hashes), int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64)))

    def __add__(self, other: "_IndexHash") -> "_IndexHash":
        moment = self.moment + other.moment + self.size * other.total
        return _IndexHash(self.size + other.size, (self.total + other.total) % 2**64, moment % 2**64)

    def equals(self, other: "_IndexHash") -> bool:
        return self == other


def check_same_index(**arguments: Any) -> None:
    """Rows are paired by position, so pandas objects must agree about which row is which."""
    indexed = {name: x for name, x in arguments.items() if hasattr(x, "index")}
    labelled = {name: x for name, x in indexed.items() if pandas_index(x) is not None or is_dask_table(x)}
    if len(labelled) > 1 and any(map(is_dask_table, labelled.values())):
        indexes = {name: _IndexHash.of(x.index) for name, x in labelled.items()}
    else:
        indexes = {name: x.index for name, x in labelled.items()}
    for first, second in itertools.pairwise(indexes):
        ours, theirs = indexes[first], indexes[second]
        if ours.size == theirs.size and not ours.equals(theirs):
            raise ValueError(
                f"{second} and {first} have different indexes, so their rows may not belong together. "
                f"Pass {second}.loc[{first}.index] to align them, or {second}.to_numpy() to pair them by position"
            )


def two_level_codes(values: Any, name: str) -> Any:
    """A categorical as 0 for its first level and 1 for its second. Anything else is left as it is."""
    if is_pandas(values, "DataFrame") and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if is_dask_series(values) and is_pandas(values.dtype, "CategoricalDtype"):
        values = values.compute()
    dtype = getattr(values, "dtype", None)
    if is_pandas(dtype, "CategoricalDtype"):
        levels = list(values.dtype.categories)
        codes = np.asarray(getattr(values, "cat", values).codes)
    elif is_instance_if_loaded(dtype, "polars", "Enum"):
        levels = list(values.dtype.categories)
        codes = values.to_physical().to_numpy()
    elif is_instance_if_loaded(dtype, "polars", "Categorical"):  # its levels have no order of their own
        levels = sorted(values.drop_nulls().unique())
        codes = (values.cast(str) != min(levels, default="")).cast(float).to_numpy()
    else:
        return values
    if len(levels) != 2:
        raise ValueError(
            f"{name} is a categorical with the levels {levels!r:.200}, and two are needed; remove unused ones, "
            "or use gpusketch.sklearn.SketchedLogisticRegression for more classes"
        )
    return np.where(codes >= 0, codes, np.nan)
