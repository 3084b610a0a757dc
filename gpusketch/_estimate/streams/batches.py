"""Batches as models make them: with any leading dimensions, and a mask over those."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.device import array_module, entries_of, is_sparse, to_host
from ..._base.types import HostArray
from ..._data.foreign import check_same_index, is_dask_array, is_instance_if_loaded, is_pandas
from ..._data.inputs import as_real_array, as_stored_array, column_names


class FlatBatch(NamedTuple):
    rows: Any
    weights: Any
    name: str  # an expression for these rows, by which an error's row number can be looked up


def flattened(rows: Any, weights: Any, mask: Any) -> FlatBatch:
    """The rows inside the mask as one matrix. Nothing is checked of the others, or of their weights."""
    if isinstance(rows, list | tuple) and rows:
        rows = as_stored_array(rows, "rows")
    shape = tuple(getattr(rows, "shape", ()))
    if len(shape) < 2 or (len(shape) == 2 and mask is None):
        return FlatBatch(rows, weights, "rows")
    check_same_index(rows=rows, weights=weights, mask=mask)
    leading = shape[:-1]
    count = math.prod(shape[:-1])
    if not (isinstance(rows, np.ndarray) or is_sparse(rows) or is_dask_array(rows) or column_names(rows) is not None):
        rows = as_stored_array(rows, "rows")
    if weights is not None:
        weights = _one_for_each_row(weights, "weights", leading)
    flat = rows if len(shape) == 2 else rows.reshape(count, shape[-1])
    if mask is None:
        return FlatBatch(flat, weights, f"rows.reshape(-1, {shape[-1]})")
    kept = _rows_inside(mask, leading)
    if len(kept) == count:
        return FlatBatch(flat, weights, "rows[mask]")
    return FlatBatch(_picked(flat, kept), None if weights is None else _picked(weights, kept), "rows[mask]")


def _one_for_each_row(values: Any, name: str, leading: tuple[int, ...]) -> Any:
    array = as_real_array(values, name)
    if array.shape not in (leading, (math.prod(leading),)):
        raise ValueError(f"{name} must have one entry for each row, in the shape {leading}, got shape {array.shape}")
    return array.reshape(-1)


def _rows_inside(mask: Any, leading: tuple[int, ...]) -> HostArray:
    flags = to_host(_one_for_each_row(mask, "mask", leading))
    if not ((flags == 0) | (flags == 1)).all():
        raise ValueError(
            "mask must hold only True and False, or 1 and 0; pass other numbers as weights=, "
            "and an additive attention mask as mask == 0"
        )
    return np.flatnonzero(flags)


def _picked(rows: Any, numbers: HostArray) -> Any:
    if is_pandas(rows, "DataFrame"):
        return rows.iloc[numbers]
    if is_instance_if_loaded(rows, "pyarrow", "Table") or is_instance_if_loaded(rows, "pyarrow", "RecordBatch"):
        return rows.take(numbers)
    if is_dask_array(rows) or column_names(rows) is not None:
        return rows[numbers]
    rows = rows.tocsr() if is_sparse(rows) else rows
    return rows[array_module(entries_of(rows)).asarray(numbers)]
