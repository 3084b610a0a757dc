"""A dask.array as a `RowSet`: each pass is one task for each group of chunks, and sums are added where they are made.

What is known about a group's rows is persisted beside it. The chunks themselves are left as the caller has them,
persisted or lazy.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Concatenate, cast

import dask.array
import dask.array.utils
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from .._backends import choice
from .._backends.numpy_backend import NumpyBackend, tuned_balance
from .._backends.protocol import Backend, Balance, ignore
from .._base.device import is_sparse, to_host
from .._base.memory import host_memory
from .._base.random import Batch
from .._base.types import FLOAT64, Array, Client, DType, Matrix, T
from .centring import LateCentre
from .constant import with_first_column
from .dask_frames import as_dask_array
from .foreign import is_dask_array, is_dask_table
from .group_tasks import (
    Call,
    Pass,
    Setting,
    Work,
    added,
    as_it_is,
    attach_to_group,
    known_from,
    listed,
    map_group,
    only_weights,
    pair_groups,
    read_chunk,
    read_group,
    signature_of,
    signatures_from,
    value_at,
    with_values,
    with_weights,
)
from .groups import Chunk, Group, Grouping, grouped, keys_and_graph, places_of
from .inputs import as_input, as_real_array, check_matrix_shape, check_real, working_dtype
from .lazy_chunks import Signature, Signatures, cut_like, is_lazy, share_steps, warn_of_separate_shuffles
from .rows import Args, Facts, Other, Rows, RowSet, Targets
from .scheduling import Result, Scheduler, Sealed, add_up, fresh_name, with_tasks
from .transport import Detached, aligned, joined, stack_of, with_share

_SHARE_BYTES = 2**24  # what a chunk adds to a batch
_WORKER_BYTES = 2**27  # what a group holds of one
_CLIENT_BYTES = 2**31  # what the client receives for one
_DIRECT_OVERLAP = 8  # Up to here, shares seldom meet in a row, and a tree of sums would only move them twice.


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


def _require_known_sizes(array: Any, name: str) -> None:
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes() first")


def _cut_like_rows(value: Any, name: str, heights: tuple[int, ...], dimensions: int) -> Any:
    """Values for each row, as a dask.array with these heights, or else on the host."""
    if is_dask_table(value):
        value = as_dask_array(value, name)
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
    return cut_like(array, chunks, name) if is_chunked else array


@dataclass(frozen=True)
class ChunkedRows(RowSet[Facts]):
    array: Any  # the caller's, with whole rows in each chunk
    grouping: Grouping
    # A `Known` for each group, here or as a future; or the centring that will give those.
    facts: list[Result] | LateCentre
    heights: tuple[int, ...]
    d: int
    width: float
    sparse: bool
    setting: Setting
    scheduler: Scheduler
    signatures: Signatures
    backend: Backend
    cancellation: float = 1.0

    @property
    def n(self) -> int:  # type: ignore[override]
        return sum(self.heights)

    @property
    def parts(self) -> int:  # type: ignore[override]
        return len(self.heights)

    @property
    def senders(self) -> int:  # type: ignore[override]
        return self.grouping.senders

    @property
    def dtype(self) -> DType:  # type: ignore[override]
        return self.setting.dtype

    @property
    def late_centre(self) -> LateCentre | None:
        is_late = isinstance(self.facts, LateCentre) and not self.facts.is_found and self.facts.rows.dtype == self.dtype
        return cast(LateCentre, self.facts) if is_late else None

    @property
    def known(self) -> list[Result]:
        if isinstance(self.facts, LateCentre):
            return cast("ChunkedRows[object]", self.facts.centred_rows).known
        return self.facts

    def knowing(self, facts: list[Result] | LateCentre) -> "ChunkedRows[Other]":
        return cast("ChunkedRows[Other]", replace(self, facts=facts))

    def _expected(self, chunks: tuple[Chunk, ...]) -> dict[int, Signature]:
        taken = self.signatures.taken
        return {chunk.number: taken[chunk.number] for chunk in chunks} if taken else {}

    def _pass(self, add: Callable[..., Any], finish: Callable[[Any], Any], reads_entries: bool = True) -> Pass:
        signs = reads_entries and self.signatures.are_needed and not self.signatures.taken
        return Pass(add, finish, self.setting, reads_entries, signs)

    def _pass_of(self, call: Call, add: Callable[..., Any], finish: Callable[[Any], Any]) -> Pass:
        return self._pass(partial(add, call), finish, not hasattr(call.function, "reads_no_entries"))

    def _scheduler_for(self, job: Pass) -> Scheduler | None:
        """None if the client itself has all that the pass needs."""
        is_here = not job.reads_entries and all(isinstance(known, Sealed) for known in self.known)
        return None if is_here else self.scheduler

    def _started(self, task: Callable[..., Any], job: Pass, scheduler: Scheduler | None) -> list[Result]:
        arguments = []
        for group, known in zip(self.grouping.groups, self.known, strict=True):
            if job.reads_entries:
                arguments.append(
                    (Sealed(Work(job, group, self._expected(group.chunks))), known, *map(TaskRef, group.inputs))
                )
            else:
                bare = Group(tuple(replace(chunk, steps={}) for chunk in group.chunks))
                arguments.append((Sealed(Work(job, bare, {})), known))
        if scheduler is None:
            return [task(*own) for own in arguments]
        return scheduler.start(task, arguments, self.grouping.graph if job.reads_entries else None)

    def _keep(self, signatures: list[dict[int, Signature]]) -> None:
        self.signatures.taken = self.signatures.taken or {k: x for some in signatures for k, x in some.items()}

    def _keep_those_of(self, job: Pass, found: list[Result]) -> None:
        if job.signs:
            self._keep(self.scheduler.gather(self.scheduler.start(signatures_from, [(x,) for x in found])))

    def _total(self, job: Pass, *, direct: bool = False) -> Any:
        if not job.reads_entries and (late := self.late_centre):  # It cannot depend on the mean.
            return cast("ChunkedRows[object]", late.rows)._total(job)
        scheduler = self._scheduler_for(job)
        job = replace(job, signs=job.signs and not self.signatures.taken)  # Centring may just have taken them.
        found = self._started(read_group, job, scheduler)
        total = (add_up(*found) if scheduler is None else scheduler.total(found, direct=direct)).content
        self._keep([total.signatures])
        return copy.copy(total.value)  # An array off the wire is read-only.

    def _in_order(self, for_groups: list[Any]) -> list[Any]:
        """One item for each chunk, from a sequence of them for each group."""
        groups = zip(self.grouping.groups, for_groups, strict=True)
        items = {chunk.number: item for group, own in groups for chunk, item in zip(group.chunks, own, strict=True)}
        return [items[number] for number in range(self.parts)]

    def paired_with(self, array: Any, name: str, attach: Callable[..., Detached[Other]]) -> "ChunkedRows[Other]":
        """With what `attach` makes of each chunk of `array`, which is cut like the rows."""
        warn_of_separate_shuffles(self.array, array, name)
        is_related = self.signatures.are_needed and share_steps(self.array, array)
        if is_dask_array(array):
            keys, graph = keys_and_graph(array, fused=not is_related)
            pieces = list(map(TaskRef, keys))
        else:
            pieces, graph = np.split(array, np.cumsum(self.heights)[:-1]), None
        places, layer = places_of(name, self.heights, *array.shape[1:]), fresh_name("attach")
        tasks = {}
        for k, (group, known) in enumerate(zip(self.grouping.groups, self.known, strict=True)):
            numbers = [chunk.number for chunk in group.chunks]
            values = (pieces[number] for number in numbers)
            own_places = Sealed([places[number] for number in numbers])
            tasks[layer, k] = Task((layer, k), attach_to_group, attach, own_places, known, *values)
        count = len(tasks)
        if is_related:  # Within one graph the shared steps run once. The values then belong to these very chunks.
            own_keys, own_graph = keys_and_graph(self.array, fused=False)
            graph = HighLevelGraph.merge(graph, own_graph)
            for k, place in enumerate(places_of(self.setting.name, self.heights, self.d)):
                expected = (self.signatures.taken or {}).get(k)
                tasks[layer, count + k] = Task((layer, count + k), signature_of, TaskRef(own_keys[k]), place, expected)
        results = self.scheduler.run(with_tasks(graph, layer, tasks), list(tasks))
        self._keep([dict(enumerate(self.scheduler.gather(results[count:])))])
        return self.knowing(results[:count])

    def promoted(self) -> "ChunkedRows[Facts]":
        return replace(self, setting=replace(self.setting, dtype=FLOAT64))

    def ones(self) -> "ChunkedRows[object]":
        def of_ones(chunk: Chunk) -> Chunk:
            place = replace(chunk.place, shape=(chunk.place.shape[0], 1))
            return Chunk(chunk.number, place, "ones", {"ones": Task("ones", np.ones, place.shape)}, ())

        groups = [Group(tuple(map(of_ones, group.chunks))) for group in self.grouping.groups]
        return replace(
            self,
            array=dask.array.ones((self.n, 1), chunks=(self.heights, 1)),
            grouping=self.grouping._replace(groups=groups),
            facts=self.scheduler.start(only_weights, [(known,) for known in self.known]),
            d=1,
            width=1.0,
            sparse=False,
            setting=replace(self.setting, dtype=FLOAT64),
            signatures=Signatures(are_needed=False),
            cancellation=1.0,
        )

    def with_targets(
        self, value: Any, name: str, *, columns: bool = False
    ) -> tuple["ChunkedRows[Targets]", tuple[int, ...]]:
        array = _cut_like_rows(value, name, self.heights, 1 + columns)
        return self.paired_with(array, name, with_values), array.shape

    def beside(self, other: RowSet[Other]) -> "ChunkedRows[tuple[Facts, Other]]":
        if not isinstance(other, ChunkedRows):
            raise TypeError("chunked rows pair only with chunked rows")
        return self.knowing(self.scheduler.start(pair_groups, list(zip(self.known, other.known, strict=True))))

    def map(
        self,
        function: Callable[Concatenate[Rows[Facts], Args], Rows[Other]],
        /,
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> "ChunkedRows[Other]":
        known = self.known
        job = self._pass_of(Call(function, args, kwargs), listed, tuple)
        if not job.signs:
            return self.knowing(self._started(map_group, job, self._scheduler_for(job)))
        found = self._started(read_group, job, self.scheduler)
        self._keep_those_of(job, found)
        return self.knowing(self.scheduler.start(known_from, list(zip(found, known, strict=True))))

    def each(
        self, function: Callable[Concatenate[Rows[Facts], Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> list[T]:
        job = self._pass_of(Call(function, args, kwargs), listed, tuple)
        scheduler = self._scheduler_for(job)
        found = self._started(read_group, job, scheduler)
        results = [x.content for x in (found if scheduler is None else scheduler.gather(found))]
        self._keep([x.signatures for x in results])
        return self._in_order([x.value for x in results])

    def sum(
        self, function: Callable[Concatenate[Rows[Facts], Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> T:
        return cast(T, self._total(self._pass_of(Call(function, args, kwargs), added, as_it_is)))

    def accumulate(self, add: Callable[[Any, Rows[Facts]], Any], finish: Callable[[Any], T]) -> T:
        return cast(T, self._total(self._pass(add, finish)))

    def sum_sketches(self, function: Callable[[Rows[Facts], Batch], Array], batch: Batch, overlap: float) -> Array:
        job = self._pass(partial(with_share, function, batch), joined)
        return stack_of(self._total(job, direct=overlap <= _DIRECT_OVERLAP), batch)

    def batch_size(self, item_bytes: int, item_work: float, total: int, overlap: float) -> int:
        """More chunks each touch fewer rows, so batches grow with them, and the passes become fewer."""
        of_chunks = _SHARE_BYTES * max(self.parts / overlap, 1)
        of_groups = _WORKER_BYTES * max(len(self.grouping.groups) / overlap, 1)
        of_client = min(_CLIENT_BYTES, host_memory() // 8) / min(overlap, self.senders, _DIRECT_OVERLAP)
        return max(1, min(int(min(of_chunks, of_groups, of_client) / item_bytes), total))

    def _array_of(self, name: str, tasks: list[Task], graph: HighLevelGraph | None, dtype: DType, *width: int) -> Array:
        layer = with_tasks(graph, name, {task.key: task for task in tasks})
        meta = np.empty((0,) * (1 + len(width)), dtype)
        return cast(Array, dask.array.Array(layer, name, (self.heights, *((size,) for size in width)), meta=meta))

    def tabulate(self, function: Callable[[Rows[Facts]], Array], width: int, dtype: DType) -> Array:
        """Left lazy, since it may be as large as A."""
        keys, graph = keys_and_graph(self.array, fused=True)
        job, name = Pass(partial(listed, function), tuple, self.setting), fresh_name("rows")
        tasks = []
        for group, known in zip(self.grouping.groups, self.known, strict=True):
            for k, chunk in enumerate(group.chunks):
                key = keys[chunk.number]
                work = Work(job, Group((replace(chunk, key=key, steps={}, inputs=(key,)),)), self._expected((chunk,)))
                tasks.append(Task((name, chunk.number, 0), read_chunk, Sealed(work), known, k, TaskRef(key)))
        return self._array_of(name, tasks, self._holding(graph, self.known), dtype, width)

    def _holding(self, graph: HighLevelGraph | None, results: list[Result]) -> HighLevelGraph:
        """Futures live for as long as a graph holds them under their own keys."""
        return with_tasks(graph, fresh_name("held"), {x.key: x for x in results if not isinstance(x, Sealed)})

    def collect(
        self, function: Callable[Concatenate[Rows[Facts], Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        job, name = self._pass_of(Call(function, args, kwargs), listed, tuple), fresh_name("values")
        found = self._started(read_group, job, self.scheduler)
        self._keep_those_of(job, found)
        tasks = [
            Task((name, chunk.number), value_at, result, k)
            for group, result in zip(self.grouping.groups, found, strict=True)
            for k, chunk in enumerate(group.chunks)
        ]
        return self._array_of(name, tasks, self._holding(None, found), FLOAT64)


def _stored_entries(rows: Rows[object]) -> float:
    return rows.n * rows.width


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
    d, scheduler = array.shape[1], Scheduler.of(client)
    grouping = grouped(array, places_of(name, heights, d), scheduler)
    rows = ChunkedRows[None](
        array=array,
        grouping=grouping,
        facts=[Sealed(tuple(Detached(None, x.place.offset, None) for x in group.chunks)) for group in grouping.groups],
        heights=heights,
        d=d,
        width=float(d),
        sparse=is_sparse(A._meta),
        setting=Setting(working_dtype(A.dtype), name, backend_name),
        scheduler=scheduler,
        signatures=Signatures(are_needed=is_lazy(A)),
        backend=_Coordinator(backend_name),
    )
    if weights is not None:
        rows = rows.paired_with(_cut_like_rows(weights, "weights", heights, 1), "weights", with_weights)
    return replace(rows, width=rows.sum(_stored_entries) / rows.n) if rows.sparse else rows
