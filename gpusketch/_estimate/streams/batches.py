"""Batches as models make them: with any leading dimensions, and a mask over those."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.device import array_module, entries_of, is_sparse, to_host
from ..._base.types import DType, HostArray
from ..._data.foreign import check_same_index, is_dask_array, is_instance_if_loaded, is_pandas
from ..._data.inputs import as_flags, as_non_negative, as_real_array, as_stored_array, column_names


class FlatBatch(NamedTuple):
    rows: Any
    weights: Any
    name: str  # an expression for these rows, by which an error's row number can be looked up


def flattened(rows: Any, weights: Any, mask: Any) -> FlatBatch:
    """The rows inside the mask as one matrix. Nothing is checked of the others, or of their weights."""
    is_dense_tensor = is_instance_if_loaded(rows, "torch", "Tensor") and str(rows.layout) == "torch.strided"
    if is_dense_tensor or (isinstance(rows, list | tuple) and rows):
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
    kept = np.flatnonzero(as_flags(to_host(_one_for_each_row(mask, "mask", leading))))
    if len(kept) == count:
        return FlatBatch(flat, weights, "rows[mask]")
    return FlatBatch(_picked(flat, kept), None if weights is None else _picked(weights, kept), "rows[mask]")


def _one_for_each_row(values: Any, name: str, leading: tuple[int, ...]) -> Any:
    array = as_real_array(values, name)
    if array.shape not in (leading, (math.prod(leading),)):
        raise ValueError(f"{name} must have one entry for each row, in the shape {leading}, got shape {array.shape}")
    return array.reshape(-1)


def _picked(rows: Any, numbers: HostArray) -> Any:
    if is_pandas(rows, "DataFrame"):
        return rows.iloc[numbers]
    if is_instance_if_loaded(rows, "pyarrow", "Table") or is_instance_if_loaded(rows, "pyarrow", "RecordBatch"):
        return rows.take(numbers)
    if is_dask_array(rows) or column_names(rows) is not None:
        return rows[numbers]
    rows = rows.tocsr() if is_sparse(rows) else rows
    return rows[array_module(entries_of(rows)).asarray(numbers)]


_WAITING_ENTRIES, _FEWEST_WAITING_ROWS = 2**17, 1024  # a product of as many hides the overhead of an update
# Of entries that may wait. No sum can then overflow, or be all underflow, so nothing that has waited is refused.
_LARGEST_WAITING, _SMALLEST_WAITING = 1e12, 1e-6


class Waiting:
    """Small host batches, copied into one until that is worth a pass."""

    def __init__(self, d: int, dtype: DType, *, may_underflow: bool) -> None:
        self._rows = np.empty((max(_WAITING_ENTRIES // d, _FEWEST_WAITING_ROWS), d), dtype)
        self._weights: HostArray | None = None
        self._least = _SMALLEST_WAITING if may_underflow else 0.0
        self.n = 0

    @staticmethod
    def suits(rows: Any, d: int) -> bool:
        is_plain = type(rows) is np.ndarray and rows.ndim == 2 and rows.shape[1] == d and rows.dtype.kind in "fiub"
        return is_plain and 0 < 4 * len(rows) <= max(_WAITING_ENTRIES // d, _FEWEST_WAITING_ROWS)

    def has_room_for(self, rows: HostArray) -> bool:
        return rows.dtype == self._rows.dtype and self.n + len(rows) <= len(self._rows)

    def takes(self, rows: HostArray, weights: Any) -> bool:
        """Whether it has. Anything doubtful is left to the checks of a whole update."""
        peak = float(abs(rows).max())
        if weights is not None:
            weights = to_host(as_non_negative(weights, "weights", len(rows)))
            peak = peak * math.sqrt(weights.max()) if max(peak, weights.max()) < _LARGEST_WAITING else math.inf
        if not (self._least <= peak < _LARGEST_WAITING or peak == 0):
            return False
        if weights is not None and self._weights is None:
            self._weights = np.ones(len(self._rows))
        at = slice(self.n, self.n + len(rows))
        self._rows[at] = rows
        if self._weights is not None:
            self._weights[at] = 1.0 if weights is None else weights
        self.n = at.stop
        return True

    def batch(self) -> FlatBatch:
        return FlatBatch(self._rows[: self.n], None if self._weights is None else self._weights[: self.n], "rows")
