"""A dask.array as a `RowSet`: each function of one part becomes a task for each chunk of rows.

What is known about a chunk's rows is persisted beside it. The chunks themselves are left as the
caller has them, persisted or lazy.
"""

import copy
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Concatenate, cast

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from .._backends.choice import place
from .._backends.numpy_backend import NumpyBackend, tuned_balance
from .._backends.protocol import Backend, Balance, ignore
from .._backends.retreat import Retreat
from .._base.device import is_sparse, to_host
from .._base.memory import host_memory
from .._base.random import Batch
from .._base.threads import confined_to_this_thread
from .._base.types import FLOAT64, Array, Client, DType, Matrix, T
from .constant import with_first_column
from .inputs import as_input, as_non_negative, as_real_array, as_values, check_matrix_shape, check_real, working_dtype
from .rows import Args, Facts, Other, Rows, RowSet, Targets
from .shares import share_of, stack_of
from .transport import Detached, aligned, detached, on_host

_SHARE_BYTES = 2**24  # what a chunk sends for a batch
_CLIENT_BYTES = 2**31  # what the client receives for one
_DIRECT_OVERLAP = (
    8  # up to here, shares seldom meet in a row, and adding them on the workers would only move them twice
)
_FAN_IN = 4


class _Coordinator(NumpyBackend):
    """The client's side. Batches go one at a time."""

    name: ClassVar[str] = "dask"

    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for at in range(0, len(whole), size):
                consume(work(whole[at : at + size]))

    def balance(self, dtype: DType) -> Balance:
        """The workers' and not the client's, as far as the client can tell: the tuned CPU's."""
        return tuned_balance(dtype)


@dataclass(frozen=True)
class _Placement:
    """What a worker needs to know to take up a chunk."""

    dtype: DType
    name: str
    backend_name: str


class _Call:
    """A function of one part, with its arguments. Dask does not look inside a plain class."""

    def __init__(self, function: Callable[..., object], args: tuple[object, ...], placement: _Placement) -> None:
        self.function, self.args, self.placement = function, args, placement


def _apply(call: _Call, chunk: Matrix, known: Detached[object]) -> object:
    return Retreat().run(partial(_applied, call, chunk, known), known.foothold.give_up)


def _applied(call: _Call, chunk: Matrix, known: Detached[object]) -> object:
    name, backend_name, dtype = call.placement.name, call.placement.backend_name, call.placement.dtype
    backend, data = known.foothold.placed(
        dtype, lambda: place(backend_name, as_input(aligned(chunk), name).data, dtype)
    )
    with confined_to_this_thread():
        result = call.function(known.attached(backend, data, dtype), *call.args)
    return replace(detached(result), foothold=known.foothold) if isinstance(result, Rows) else on_host(result)


def _first_facts(offset: int, weights: Array | None) -> Detached[None]:
    roots = None if weights is None else np.sqrt(to_host(as_non_negative(weights, "weights", len(weights), offset)))
    return Detached(roots, offset, None)


def _with_targets(known: Detached[object], values: Array, name: str) -> Detached[Targets]:
    checked = as_values(values, name, len(values), columns=True, first_row=known.offset)
    return known.knowing(Targets(to_host(checked)))


def _paired(first: Detached[T], second: Detached[Other]) -> Detached[tuple[T, Other]]:
    return first.knowing((first.facts, second.facts))


def _bare(known: Detached[object]) -> Detached[None]:
    return Detached(known.root_weights, known.offset, None)


def _persisted(tasks: list[Delayed], client: Client | None) -> list[Delayed]:
    return list(dask.persist(*tasks) if client is None else client.persist(tasks))


def _total(*parts: T) -> T:
    with np.errstate(over="ignore", invalid="ignore"):
        return functools.reduce(operator.add, parts)


def _stored_entries(rows: Rows[object]) -> float:
    return rows.n * rows.width


def _pieces(value: Any, name: str, heights: tuple[int, ...], dimensions: int) -> tuple[list[Delayed], tuple[int, ...]]:
    """Values for each row, cut like the rows."""
    array = value if isinstance(value, dask.array.Array) else to_host(as_real_array(value, name))
    if dimensions == 1 and array.shape[1:] == (1,):
        value = array = array[:, 0]
    if array.shape[:1] != (sum(heights),) or array.ndim > dimensions or 0 in array.shape:
        raise ValueError(
            f"{name} must have one entry for each row of the matrix ({sum(heights)}), got shape {array.shape}"
        )
    chunks = (heights, *array.shape[1:])
    array = array.rechunk(chunks) if array is value and hasattr(array, "dask") else dask.array.from_array(array, chunks)
    return list(array.to_delayed().ravel()), array.shape


@dataclass(frozen=True)
class ChunkedRows(RowSet[Facts]):
    chunks: list[Delayed]
    known: list[Delayed]  # a Detached[Facts] for each chunk
    heights: tuple[int, ...]
    d: int
    width: float
    sparse: bool
    placement: _Placement
    client: Client | None
    backend: Backend = _Coordinator()  # noqa: RUF009  (it has no state)
    cancellation: float = 1.0

    @property
    def n(self) -> int:  # type: ignore[override]
        return sum(self.heights)

    @property
    def parts(self) -> int:  # type: ignore[override]
        return len(self.chunks)

    @property
    def dtype(self) -> DType:  # type: ignore[override]
        return self.placement.dtype

    def _knowing(self, tasks: list[Delayed]) -> "ChunkedRows[Other]":
        return cast("ChunkedRows[Other]", replace(self, known=_persisted(tasks, self.client)))

    def _computed(self, tasks: list[Delayed]) -> list[T]:
        return list(dask.compute(*tasks) if self.client is None else self.client.gather(self.client.compute(tasks)))

    def _tasks(
        self, function: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
    ) -> list[Delayed]:
        call = dask.delayed(_Call(partial(function, **kwargs), args, self.placement), traverse=False)
        return [dask.delayed(_apply)(call, *part) for part in zip(self.chunks, self.known, strict=True)]

    def promoted(self) -> "ChunkedRows[Facts]":
        return replace(self, placement=replace(self.placement, dtype=FLOAT64))

    def ones(self) -> "ChunkedRows[object]":
        chunks = [dask.delayed(np.ones)((height, 1)) for height in self.heights]
        known = _persisted([dask.delayed(_bare)(known) for known in self.known], self.client)
        return ChunkedRows(
            chunks, known, self.heights, 1, 1.0, False, replace(self.placement, dtype=FLOAT64), self.client
        )

    def with_targets(
        self, value: Any, name: str, *, columns: bool = False
    ) -> tuple["ChunkedRows[Targets]", tuple[int, ...]]:
        pieces, shape = _pieces(value, name, self.heights, 1 + columns)
        return self._knowing(
            [dask.delayed(_with_targets)(*pair, name) for pair in zip(self.known, pieces, strict=True)]
        ), shape

    def beside(self, other: RowSet[Other]) -> "ChunkedRows[tuple[Facts, Other]]":
        if not isinstance(other, ChunkedRows):
            raise TypeError("chunked rows pair only with chunked rows")
        return self._knowing([dask.delayed(_paired)(*pair) for pair in zip(self.known, other.known, strict=True)])

    def map(
        self,
        function: Callable[Concatenate[Rows[Facts], Args], Rows[Other]],
        /,
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> "ChunkedRows[Other]":
        return self._knowing(self._tasks(function, args, kwargs))

    def each(
        self, function: Callable[Concatenate[Rows[Facts], Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> list[T]:
        return self._computed(self._tasks(function, args, kwargs))

    def sum(
        self, function: Callable[Concatenate[Rows[Facts], Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> T:
        tasks = self._tasks(function, args, kwargs)
        while len(tasks) > 1:
            tasks = [dask.delayed(_total)(*tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
        totals: list[T] = self._computed(tasks)
        return copy.copy(totals[0])  # an array off the wire is read-only

    def sum_sketches(self, function: Callable[[Rows[Facts], Batch], Array], batch: Batch, overlap: float) -> Array:
        if overlap <= _DIRECT_OVERLAP:
            return stack_of(self.each(share_of, function, batch), batch)
        return stack_of([self.sum(share_of, function, batch)], batch)

    def batch_size(self, item_bytes: int, item_work: float, total: int, overlap: float) -> int:
        """More chunks each touch fewer rows, so batches grow with them, and the tasks in all do not."""
        copies, chunks = overlap if overlap <= _DIRECT_OVERLAP else _FAN_IN, len(self.chunks)
        room = min(_SHARE_BYTES * max(chunks / overlap, 1), min(_CLIENT_BYTES, host_memory() // 8) / copies)
        return max(1, min(int(room / item_bytes), total))

    def tabulate(self, function: Callable[[Rows[Facts]], Array], width: int, dtype: DType) -> Array:
        """Left lazy, since it may be as large as A."""
        parts = zip(self._tasks(function, (), {}), self.heights, strict=True)
        return dask.array.concatenate([dask.array.from_delayed(part, (height, width), dtype) for part, height in parts])

    def collect(
        self, function: Callable[Concatenate[Rows[Facts], Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        parts = zip(_persisted(self._tasks(function, args, kwargs), self.client), self.heights, strict=True)
        return dask.array.concatenate([dask.array.from_delayed(part, (height,), FLOAT64) for part, height in parts])


def _with_constant(chunk: Matrix, value: float) -> Matrix:
    chunk = to_host(as_input(aligned(chunk)).data)
    if is_sparse(chunk):
        return with_first_column(chunk, value)
    return np.concatenate([np.full((len(chunk), 1), value, working_dtype(chunk.dtype)), chunk], axis=1)


def chunks_with_constant(rows: ChunkedRows[None], value: float) -> ChunkedRows[None]:
    """Each task copies its own chunk, which is small."""
    chunks = [dask.delayed(_with_constant)(chunk, value) for chunk in rows.chunks]
    return replace(rows, chunks=chunks, d=rows.d + 1, width=rows.width + 1)


def chunked_rows(A: Any, name: str, weights: Any, backend_name: str, client: Client | None) -> ChunkedRows[None]:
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
    placement = _Placement(working_dtype(A.dtype), name, backend_name)
    rows = ChunkedRows[None](
        chunks, _persisted(facts, client), heights, d, float(d), is_sparse(A._meta), placement, client
    )
    return replace(rows, width=rows.sum(_stored_entries) / rows.n) if rows.sparse else rows
