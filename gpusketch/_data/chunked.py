"""A dask.array as a `RowSet`: each function of one part becomes a task for each chunk of rows.

What is known about a chunk's rows is persisted beside it. The chunks themselves are left as the
caller has them, persisted or lazy.
"""

import copy
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Concatenate, cast

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from .._backends import choice
from .._backends.choice import MemoryFallback
from .._backends.numpy_backend import NumpyBackend, tuned_balance
from .._backends.protocol import Backend, Balance, ignore
from .._base.device import is_sparse, to_host
from .._base.memory import host_memory
from .._base.random import Batch
from .._base.threads import confined_to_this_thread
from .._base.types import FLOAT64, Array, Client, DType, Matrix, T
from .constant import with_first_column
from .foreign import is_dask_series
from .inputs import as_input, as_non_negative, as_real_array, as_values, check_matrix_shape, check_real, working_dtype
from .lazy_chunks import Place, Signature, Signatures, cut_like, is_lazy, share_steps, warn_of_separate_shuffles
from .rows import Args, Facts, Other, Rows, RowSet, Targets
from .transport import Detached, aligned, detached, on_host, share_of, stack_of

_SHARE_BYTES = 2**24  # what a chunk sends for a batch
_CLIENT_BYTES = 2**31  # what the client receives for one
_DIRECT_OVERLAP = (
    8  # up to here, shares seldom meet in a row, and adding them on the workers would only move them twice
)
_FAN_IN = 4  # partial sums that one task adds, and so holds at once


class _Coordinator(NumpyBackend):
    """The client's side. Batches go one at a time."""

    name: ClassVar[str] = "dask"

    def __init__(self, backend_name: str) -> None:
        self._backend_name = backend_name

    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for at in range(0, len(whole), size):
                consume(work(whole[at : at + size]))

    def balance(self, dtype: DType) -> Balance:
        """The workers' and not the client's, as far as the client can tell: the tuned CPU's, and a CPU like its own."""
        own = choice.host_backend(self._backend_name).balance(dtype)
        return own if own.rounding < math.inf else tuned_balance(dtype)


@dataclass(frozen=True)
class _ChunkSetting:
    """What a worker needs to know to take up a chunk."""

    dtype: DType
    name: str
    backend_name: str


class _Call:
    """A function of one part, with its arguments. Dask does not look inside a plain class."""

    def __init__(self, function: Callable[..., object], args: tuple[object, ...], placement: _ChunkSetting) -> None:
        self.function, self.args, self.placement = function, args, placement


def _check(chunk: Matrix, place: Place, signature: Signature | None) -> None:
    place.require_shape(chunk)
    if signature is not None:
        signature.require_same(chunk, place)


def _apply(call: _Call, chunk: Matrix, known: Detached[object], place: Place, signature: Signature | None) -> object:
    _check(chunk, place, signature)
    return MemoryFallback().run(partial(_applied, call, chunk, known), known.device_copy.give_up)


def _applied(call: _Call, chunk: Matrix, known: Detached[object]) -> object:
    name = call.placement.name
    backend_name = call.placement.backend_name
    dtype = call.placement.dtype
    backend, data = known.device_copy.placed(
        dtype, lambda: choice.place(backend_name, as_input(aligned(chunk), name).data, dtype)
    )
    with confined_to_this_thread():
        result = call.function(known.attached(backend, data, dtype), *call.args)
    return replace(detached(result), device_copy=known.device_copy) if isinstance(result, Rows) else on_host(result)


def _first_facts(offset: int) -> Detached[None]:
    return Detached(None, offset, None)


def _with_weights(known: Detached[object], weights: Array, place: Place) -> Detached[None]:
    place.require_shape(weights)
    return Detached(
        np.sqrt(to_host(as_non_negative(weights, place.name, len(weights), place.offset))), place.offset, None
    )


def _with_targets(known: Detached[object], values: Array, place: Place) -> Detached[Targets]:
    place.require_shape(values)
    checked = as_values(values, place.name, len(values), columns=True, first_row=place.offset)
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


def _places(name: str, heights: tuple[int, ...], *widths: int) -> list[Place]:
    offsets = itertools.accumulate(heights, initial=0)
    return [Place(name, offset, (height, *widths)) for offset, height in zip(offsets, heights, strict=False)]


def _chunks_of(array: Any, *, fused: bool) -> list[Delayed]:
    """Those that have rows. Fusing makes fewer tasks, but a step that two arrays share would then run once for each."""
    chunks = array.to_delayed(optimize_graph=fused).ravel()
    return [chunk for chunk, height in zip(chunks, array.chunks[0], strict=True) if height]


def _require_known_sizes(array: Any, name: str) -> None:
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes() first")


def _cut_like_rows(value: Any, name: str, heights: tuple[int, ...], dimensions: int) -> Any:
    """Values for each row, as a dask.array with these heights."""
    if is_dask_series(value):
        value = value.to_dask_array(lengths=True)
    is_chunked = isinstance(value, dask.array.Array)
    array = value if is_chunked else to_host(as_real_array(value, name))
    _require_known_sizes(array, name)
    if dimensions == 1 and array.shape[1:] == (1,):
        array = array[:, 0]
    if array.shape[:1] != (sum(heights),) or array.ndim > dimensions or 0 in array.shape:
        raise ValueError(
            f"{name} must have one entry for each row of the matrix ({sum(heights)}), got shape {array.shape}"
        )
    chunks = (heights, *array.shape[1:])
    return cut_like(array, chunks, name) if is_chunked else dask.array.from_array(array, chunks)


@dataclass(frozen=True)
class ChunkedRows(RowSet[Facts]):
    array: Any  # the caller's, with whole rows in each chunk
    chunks: list[Delayed]
    known: list[Delayed]  # a Detached[Facts] for each chunk
    heights: tuple[int, ...]
    d: int
    width: float
    sparse: bool
    placement: _ChunkSetting
    client: Client | None
    signatures: Signatures
    backend: Backend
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

    @property
    def _places(self) -> list[Place]:
        return _places(self.placement.name, self.heights, self.d)

    def _knowing(self, known: list[Delayed]) -> "ChunkedRows[Other]":
        return cast("ChunkedRows[Other]", replace(self, known=known))

    def _expected(self) -> list[Any]:
        return self.signatures.taken or [None] * self.parts

    def _signing(self, chunks: list[Delayed]) -> list[Delayed]:
        """The tasks that take the chunks' signatures, if this is the first pass over lazy ones."""
        if self.signatures.taken or not self.signatures.are_needed:
            return []
        return [dask.delayed(Signature.of)(*pair) for pair in zip(chunks, self._places, strict=True)]

    def _pass(self, tasks: list[Delayed], run: Callable[[list[Delayed]], list[Any]]) -> list[Any]:
        """The signatures go into the same graph, so they are of the very chunks that the tasks see."""
        results = run(tasks + self._signing(self.chunks))
        self.signatures.taken = self.signatures.taken or results[len(tasks) :]
        return results[: len(tasks)]

    def _computed(self, tasks: list[Delayed]) -> list[Any]:
        return list(dask.compute(*tasks) if self.client is None else self.client.gather(self.client.compute(tasks)))

    def _persisted(self, tasks: list[Delayed]) -> list[Delayed]:
        return _persisted(tasks, self.client)

    def _tasks(
        self, function: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
    ) -> list[Delayed]:
        call = dask.delayed(_Call(partial(function, **kwargs), args, self.placement), traverse=False)
        parts = zip(self.chunks, self.known, self._places, self._expected(), strict=True)
        return [dask.delayed(_apply)(call, *part) for part in parts]

    def paired_with(self, array: Any, name: str, attach: Callable[..., Detached[Other]]) -> "ChunkedRows[Other]":
        """With what `attach` makes of each chunk of `array`, which is cut like the rows."""
        warn_of_separate_shuffles(self.array, array, name)
        is_related = self.signatures.are_needed and share_steps(self.array, array)
        places = _places(name, self.heights, *array.shape[1:])
        pieces = zip(self.known, _chunks_of(array, fused=not is_related), places, strict=True)
        tasks = [dask.delayed(attach)(*piece) for piece in pieces]
        if not is_related:
            return self._knowing(self._persisted(tasks))

        # Within one graph the shared steps run once. The values then belong to chunks with these signatures.
        chunks = _chunks_of(self.array, fused=False)
        if self.signatures.taken:
            checks = [dask.delayed(_check)(*part) for part in zip(chunks, self._places, self._expected(), strict=True)]
            results = self._persisted(tasks + checks)
            self._computed(results[len(tasks) :])
        else:
            results = self._persisted(tasks + self._signing(chunks))
            self.signatures.taken = results[len(tasks) :]
        return self._knowing(results[: len(tasks)])

    def promoted(self) -> "ChunkedRows[Facts]":
        return replace(self, placement=replace(self.placement, dtype=FLOAT64))

    def ones(self) -> "ChunkedRows[object]":
        array = dask.array.ones((self.n, 1), chunks=(self.heights, 1))
        return ChunkedRows(
            array=array,
            chunks=_chunks_of(array, fused=True),
            known=self._persisted([dask.delayed(_bare)(known) for known in self.known]),
            heights=self.heights,
            d=1,
            width=1.0,
            sparse=False,
            placement=replace(self.placement, dtype=FLOAT64),
            client=self.client,
            signatures=Signatures(are_needed=False),
            backend=self.backend,
        )

    def with_targets(
        self, value: Any, name: str, *, columns: bool = False
    ) -> tuple["ChunkedRows[Targets]", tuple[int, ...]]:
        array = _cut_like_rows(value, name, self.heights, 1 + columns)
        return self.paired_with(array, name, _with_targets), array.shape

    def beside(self, other: RowSet[Other]) -> "ChunkedRows[tuple[Facts, Other]]":
        if not isinstance(other, ChunkedRows):
            raise TypeError("chunked rows pair only with chunked rows")
        tasks = [dask.delayed(_paired)(*pair) for pair in zip(self.known, other.known, strict=True)]
        return self._knowing(self._persisted(tasks))

    def map(
        self,
        function: Callable[Concatenate[Rows[Facts], Args], Rows[Other]],
        /,
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> "ChunkedRows[Other]":
        return self._knowing(self._pass(self._tasks(function, args, kwargs), self._persisted))

    def each(
        self, function: Callable[Concatenate[Rows[Facts], Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> list[T]:
        return self._pass(self._tasks(function, args, kwargs), self._computed)

    def sum(
        self, function: Callable[Concatenate[Rows[Facts], Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> T:
        tasks = self._tasks(function, args, kwargs)
        while len(tasks) > 1:
            tasks = [dask.delayed(_total)(*tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
        totals: list[T] = self._pass(tasks, self._computed)
        return copy.copy(totals[0])  # an array off the wire is read-only

    def sum_sketches(self, function: Callable[[Rows[Facts], Batch], Array], batch: Batch, overlap: float) -> Array:
        if overlap <= _DIRECT_OVERLAP:
            return stack_of(self.each(share_of, function, batch), batch)
        return stack_of([self.sum(share_of, function, batch)], batch)

    def batch_size(self, item_bytes: int, item_work: float, total: int, overlap: float) -> int:
        """More chunks each touch fewer rows, so batches grow with them, and the tasks in all do not."""
        copies = overlap if overlap <= _DIRECT_OVERLAP else _FAN_IN
        chunks = len(self.chunks)
        room = min(_SHARE_BYTES * max(chunks / overlap, 1), min(_CLIENT_BYTES, host_memory() // 8) / copies)
        return max(1, min(int(room / item_bytes), total))

    def tabulate(self, function: Callable[[Rows[Facts]], Array], width: int, dtype: DType) -> Array:
        """Left lazy, since it may be as large as A."""
        parts = zip(self._tasks(function, (), {}), self.heights, strict=True)
        return dask.array.concatenate([dask.array.from_delayed(part, (height, width), dtype) for part, height in parts])

    def collect(
        self, function: Callable[Concatenate[Rows[Facts], Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        parts = zip(self._pass(self._tasks(function, args, kwargs), self._persisted), self.heights, strict=True)
        return dask.array.concatenate([dask.array.from_delayed(part, (height,), FLOAT64) for part, height in parts])


def _with_constant(chunk: Matrix, value: float) -> Matrix:
    return with_first_column(to_host(as_input(aligned(chunk)).data), value)


def _beside_a_constant(array: Any, value: float) -> Any:
    """Each task copies its own chunk, which is small."""
    chunks = (array.chunks[0], (array.shape[1] + 1,))
    meta = dask.array.utils.meta_from_array(array)
    return array.map_blocks(_with_constant, value, chunks=chunks, meta=meta)


def chunked_rows(
    A: Any, name: str, weights: Any, backend_name: str, client: Client | None, constant: float | None = None
) -> ChunkedRows[None]:
    """`constant` is the value of a first column to add."""
    _require_known_sizes(A, name)
    check_matrix_shape(A.shape, name)
    if A.dtype != object:  # as from a frame of mixed types; each chunk's entries are checked as it is read
        check_real(A.dtype, name)
    array = A.rechunk({1: -1})
    array = array if constant is None else _beside_a_constant(array, constant)
    heights = tuple(height for height in array.chunks[0] if height)
    d = array.shape[1]
    rows = ChunkedRows[None](
        array=array,
        chunks=_chunks_of(array, fused=True),
        known=_persisted([dask.delayed(_first_facts)(place.offset) for place in _places(name, heights)], client),
        heights=heights,
        d=d,
        width=float(d),
        sparse=is_sparse(A._meta),
        placement=_ChunkSetting(working_dtype(A.dtype), name, backend_name),
        client=client,
        signatures=Signatures(are_needed=is_lazy(A)),
        backend=_Coordinator(backend_name),
    )
    if weights is not None:
        rows = rows.paired_with(_cut_like_rows(weights, "weights", heights, 1), "weights", _with_weights)
    return replace(rows, width=rows.sum(_stored_entries) / rows.n) if rows.sparse else rows
