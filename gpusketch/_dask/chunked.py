"""A dask.array as a `RowSet`: each function of one part becomes a task for each chunk of rows.

What is known about a chunk's rows is persisted beside it. The chunks themselves are left as the
caller has them, persisted or lazy.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import dask
import dask.array
import numpy as np

from .._backends import place
from .._backends.numpy_backend import NumpyBackend
from .._backends.protocol import Backend, ignore
from .._inputs import (
    as_input,
    as_non_negative,
    as_real_array,
    as_values,
    check_matrix_shape,
    check_real,
    is_sparse,
    working_dtype,
)
from .._residence import to_host
from .._rows import Rows
from .._threads import confined_to_this_thread
from .._types import FLOAT64, Array, DType, Matrix, T
from .transport import attached, detached

_BATCH_BYTES = 2**24
_FAN_IN = 4


class _Coordinator(NumpyBackend):
    """The client's side. Every batch visits every chunk, so batches are large and go one at a time."""

    name: ClassVar[str] = "dask"

    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        return max(1, min(_BATCH_BYTES // item_bytes, total))

    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for at in range(0, len(whole), size):
                consume(work(whole[at : at + size]))


class _Call:
    """A function of one part, with its arguments. Dask does not look inside a plain class."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...], owner: "ChunkedRows") -> None:
        self.function, self.args = function, args
        self.dtype, self.backend_name, self.name = owner.dtype, owner.backend_name, owner.name


def _apply(call: _Call, chunk: Matrix, known: Rows) -> Any:
    backend, data = place(call.backend_name, as_input(chunk, call.name).data, call.dtype)
    with confined_to_this_thread():
        result = call.function(replace(attached(known, backend, data), dtype=call.dtype), *call.args)
    return detached(result) if isinstance(result, Rows) else to_host(result)


def _first_facts(offset: int, weights: Array | None) -> Rows:
    roots = None if weights is None else np.sqrt(to_host(as_non_negative(weights, "weights", len(weights), offset)))
    return Rows(None, FLOAT64, roots, offset, backend=NumpyBackend())


def _with_target(known: Rows, values: Array, name: str) -> Rows:
    return replace(known, target=to_host(as_values(values, name, len(values), columns=True, first_row=known.offset)))


def _total(*parts: Any) -> Any:
    with np.errstate(over="ignore", invalid="ignore"):
        return functools.reduce(operator.add, parts)


def _stored_entries(rows: Rows) -> float:
    return rows.n * rows.width


def _pieces(value: Any, name: str, heights: tuple[int, ...], dimensions: int) -> tuple[list[Any], tuple[int, ...]]:
    """Values for each row, cut like the rows."""
    array = value if isinstance(value, dask.array.Array) else to_host(as_real_array(value, name))
    if array.shape[:1] != (sum(heights),) or array.ndim > dimensions or 0 in array.shape:
        raise ValueError(
            f"{name} must have one entry for each row of the matrix ({sum(heights)}), got shape {array.shape}"
        )
    chunks = (heights, *array.shape[1:])
    array = array.rechunk(chunks) if array is value and hasattr(array, "dask") else dask.array.from_array(array, chunks)
    return list(array.to_delayed().ravel()), array.shape


@dataclass(frozen=True)
class ChunkedRows:
    chunks: list[Any]
    known: list[Any]  # a detached Rows for each chunk
    heights: tuple[int, ...]
    d: int
    width: float
    dtype: DType
    name: str
    backend_name: str
    client: Any
    backend: Backend = _Coordinator()  # noqa: RUF009  (it has no state)

    @property
    def n(self) -> int:
        return sum(self.heights)

    def _persisted(self, tasks: list[Any]) -> list[Any]:
        return list(dask.persist(*tasks) if self.client is None else self.client.persist(tasks))

    def _computed(self, tasks: list[Any]) -> list[Any]:
        return list(dask.compute(*tasks) if self.client is None else self.client.gather(self.client.compute(tasks)))

    def _tasks(self, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        call = dask.delayed(_Call(function, args, self), traverse=False)
        return [dask.delayed(_apply)(call, *part) for part in zip(self.chunks, self.known, strict=True)]

    def promoted(self) -> "ChunkedRows":
        return replace(self, dtype=FLOAT64)

    def with_target(self, value: Any, name: str, *, columns: bool = False) -> tuple["ChunkedRows", tuple[int, ...]]:
        pieces, shape = _pieces(value, name, self.heights, 1 + columns)
        tasks = [dask.delayed(_with_target)(*pair, name) for pair in zip(self.known, pieces, strict=True)]
        return replace(self, known=self._persisted(tasks)), shape

    def map(self, function: Callable[..., Rows], *args: Any) -> "ChunkedRows":
        return replace(self, known=self._persisted(self._tasks(function, args)))

    def each(self, function: Callable[..., T], *args: Any) -> list[T]:
        return self._computed(self._tasks(function, args))

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        tasks = self._tasks(function, args)
        while len(tasks) > 1:
            tasks = [dask.delayed(_total)(*tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
        return np.array(total) if isinstance(total := self._computed(tasks)[0], np.ndarray) else total  # writable

    def collect(self, function: Callable[..., Array], *args: Any) -> Array:
        parts = zip(self._persisted(self._tasks(function, args)), self.heights, strict=True)
        return dask.array.concatenate([dask.array.from_delayed(part, (height,), FLOAT64) for part, height in parts])


def chunked_rows(A: Any, name: str, weights: Any, backend_name: str, client: Any) -> ChunkedRows:
    if np.isnan(A.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes() first")
    check_matrix_shape(A.shape, name)
    check_real(A.dtype, name)
    A = A.rechunk({1: -1})
    chunks = [chunk for chunk, height in zip(A.to_delayed().ravel(), A.chunks[0], strict=True) if height]
    heights, d = tuple(height for height in A.chunks[0] if height), A.shape[1]
    pieces = [None] * len(heights) if weights is None else _pieces(weights, "weights", heights, 1)[0]
    facts = [
        dask.delayed(_first_facts)(*pair) for pair in zip(itertools.accumulate((0, *heights)), pieces, strict=False)
    ]
    rows = ChunkedRows(chunks, [], heights, d, float(d), working_dtype(A.dtype), name, backend_name, client)
    rows = replace(rows, known=rows._persisted(facts))
    return replace(rows, width=rows.sum(_stored_entries) / rows.n) if is_sparse(A._meta) else rows
