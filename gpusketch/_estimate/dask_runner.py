"""Ranges of sketches as Dask tasks. A goes to each worker once, and d×d sums come back."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from distributed import Future

from .._backends.choice import MemoryFallback, note_placement, place
from .._backends.protocol import Backend
from .._base.device import to_host
from .._base.threads import confined_to_this_thread
from .._base.types import Client, DType, Matrix, T
from .._data.rows import Other, require_one_part
from .._data.scheduling import Sealed, sum_on_cluster
from .._data.transport import Detached, aligned, bytes_in, detached, on_host
from .._sketch.families.base import Family, Source
from .inversion import Inverter, Whitening
from .loop import sums_of
from .sums import HostSums, Sums, WitnessSampler

_TASKS_PER_THREAD = 16  # evens out the workers' finishing times
_SMALLEST_TASK, _LARGEST_TASK = 2e7, 2e10  # multiply-adds: the scheduler's overhead, and what a lost worker costs
_ATTEMPTS = 3  # as many as Dask gives a task whose worker dies

_LARGEST_WAVE = 2e11  # multiply-adds for each thread: about ten seconds between checkpoints
_FEW_COLUMNS = 16  # Their sums are no larger than Dask's own messages about a task.


class _Payload(Generic[T, Other]):
    """Something sent to the workers, and what a worker has made of it. Only the former travels."""

    def __init__(self, content: T) -> None:
        self.content = aligned(content)
        self._opened: Other | None = None

    def opened(self, unpack: Callable[[T], Other]) -> Other:
        opened = self._opened
        if opened is None:
            opened = self._opened = unpack(self.content)
        return opened

    def close(self) -> None:
        self._opened = None

    def __reduce__(self) -> tuple[object, ...]:
        return _Payload, (self.content,)

    def __sizeof__(self) -> int:
        """Dask spills and moves data by size."""
        return bytes_in(self.content)


@dataclass(frozen=True)
class _DetachedInverter:
    """An inverter without its matrix."""

    family: Family
    key: int
    known: Detached[object]
    dtype: DType
    m: int
    gamma: float
    whitening: Whitening
    witness_sampler: WitnessSampler | None


def _job_of(inverter: Inverter) -> _DetachedInverter:
    return _DetachedInverter(
        family=inverter.source.family,
        key=inverter.source.key,
        known=detached(require_one_part(inverter.rows, "client=")),
        dtype=inverter.rows.dtype,
        m=inverter.m,
        gamma=inverter.gamma,
        whitening=on_host(inverter.whitening),
        witness_sampler=inverter.witness_sampler,
    )


def _placed(backend_name: str, data: Matrix, dtype: DType) -> tuple[Backend, Matrix]:
    backend, placed = place(backend_name, data, dtype)
    backend.wait()
    return backend, placed


def _sum_sketches(
    matrix: _Payload[Matrix, tuple[Backend, Matrix]],
    job: _Payload[_DetachedInverter, Inverter],
    backend_name: str,
    sketches: range,
) -> Sealed[HostSums]:
    def rebuild(sent: _DetachedInverter) -> Inverter:
        placed = matrix.opened(lambda data: _placed(backend_name, data, sent.dtype))
        source = Source(sent.family, sent.known.attached(*placed, sent.dtype), sent.key)
        source.rows.backend.wait()  # the worker's other threads will draw from it too
        return Inverter(source, sent.m, sent.gamma, sent.whitening, sent.witness_sampler)

    def work() -> HostSums:
        inverter = job.opened(rebuild)
        if inverter.rows.backend.name == "cuda":
            note_placement(require_one_part(inverter.rows, "client=").data, backend_name)
        return sums_of(inverter, sketches).on_host()

    def let_go() -> None:
        job.close()
        matrix.close()

    with confined_to_this_thread():
        return Sealed(MemoryFallback().run(work, let_go))


class _Sent(NamedTuple):
    source: object  # what it was made from
    future: Future
    holds: list[Future]  # the tasks that keep its copies on the workers


class ClusterRunner:
    """A `Runner` over a client's workers. `close` frees what they hold."""

    def __init__(self, client: Client, backend_name: str) -> None:
        self._client, self._backend_name = client, backend_name
        self._sent: dict[str, _Sent] = {}

    def close(self) -> None:
        for name in list(self._sent):
            self._release(name)

    def _release(self, name: str) -> None:
        if (sent := self._sent.pop(name, None)) is not None:
            for future in (sent.future, *sent.holds):
                future.release()

    def _on_workers(self, name: str, source: object, content: Callable[[], object]) -> Future:
        if name not in self._sent or self._sent[name].source is not source:
            self._release(name)
            if not self._client.nthreads():
                self._client.submit(int, pure=False).result()  # waits for a worker, and wakes an adaptive cluster
            future = self._client.scatter(_Payload(content()), broadcast=True, hash=False)
            # Dask drops copies that no task is waiting for, and would then send them again. These tasks
            # ask for a resource that no worker has, so they wait until they are released.
            holds = [
                self._client.submit(id, future, pure=False, resources={"gpusketch-hold": 1})
                for _ in self._client.nthreads()
            ]
            self._sent[name] = _Sent(source, future, holds)
        return self._sent[name].future

    def __call__(self, inverter: Inverter, sketches: range, consume: Callable[[Sums], None]) -> None:
        def advance(part: Sums) -> None:
            nonlocal sketches
            consume(part)
            sketches = sketches[part.drawn :]

        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return self._run(inverter, sketches, advance)
            except CancelledError:  # every worker that held A has died
                self.close()
                if attempt == _ATTEMPTS:
                    raise

    def _run(self, inverter: Inverter, sketches: range, consume: Callable[[Sums], None]) -> None:
        rows = require_one_part(inverter.rows, "client=")
        matrix = self._on_workers("matrix", rows.data, lambda: to_host(rows.data))
        job = self._on_workers("job", inverter, lambda: _job_of(inverter))
        threads = max(1, sum(self._client.nthreads().values()))
        smallest = min(_SMALLEST_TASK / inverter.work, len(sketches) / threads)
        even_share = len(sketches) / (_TASKS_PER_THREAD * threads)
        size = math.ceil(min(max(even_share, smallest), _LARGEST_TASK / inverter.work))
        size = size or 1
        # All but tiny sums wait on the workers, and are sent once for a whole wave of tasks.
        is_light = rows.d <= _FEW_COLUMNS
        rounds = int(np.clip(_LARGEST_WAVE / (size * inverter.work), 1, _TASKS_PER_THREAD))
        step = size if is_light else rounds * threads * size

        def started(wave: range) -> list[Future]:
            pieces = (wave[at : at + size] for at in range(0, len(wave), size))
            return [self._client.submit(_sum_sketches, matrix, job, self._backend_name, x, pure=False) for x in pieces]

        waves = (started(sketches[at : at + step]) for at in range(0, len(sketches), step))
        pending = deque(itertools.islice(waves, 4 * threads if is_light else 2))  # Memory does not grow with q.
        try:
            while pending:
                consume(sum_on_cluster(self._client, pending[0]).content)
                pending.popleft()
                pending.extend(itertools.islice(waves, 1))
        finally:
            for future in itertools.chain(*pending):
                future.release()
