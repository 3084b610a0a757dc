"""A thread pool that keeps to the user's limits and holds BLAS at one thread meanwhile.

Pools live for one call, so a fork inherits none.
"""

import math
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for it)
import threadpoolctl

from .types import T, lazy

_UNTHREADED = 32  # columns; OpenBLAS and MKL start no thread for d×d work of this size


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From version 3.8, threadpoolctl lets only one thread set OpenBLAS's count, until that thread gives up the right.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _counts_by_thread(library: Any) -> bool:
    """From version 3.7, threadpoolctl sets these libraries' counts for the calling thread alone."""
    is_recent = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)
    return is_recent and (library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp")


def _lower(libraries: list[Any]) -> list[int]:
    """Returns their earlier counts."""
    counts = [library.num_threads or 1 for library in libraries]
    for library in libraries:
        _set_threads(library, 1)
    return counts


def _restore(libraries: list[Any], counts: list[int]) -> None:
    for library, count in zip(libraries, counts, strict=True):
        if library.num_threads == 1:  # any other count is one that the user has set meanwhile
            _set_threads(library, count)


class _Blas:
    """Most BLAS thread counts are process-wide: the first caller in lowers them, and the last out restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.shared_counts: list[int] = []
        self.saved = 1

    @lazy
    def libraries(self) -> list[Any]:
        return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)

    @lazy
    def shared(self) -> list[Any]:
        return [library for library in self.libraries if not _counts_by_thread(library)]

    @lazy
    def by_thread(self) -> list[Any]:
        return [library for library in self.libraries if _counts_by_thread(library)]

    def _current(self) -> int:
        return min((library.num_threads or 1 for library in self.libraries), default=sys.maxsize)

    def allowed(self) -> int:
        with self.lock:
            return self.saved if self.holders else self._current()

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self.saved = self._current()
                self.shared_counts = _lower(self.shared)
            self.holders += 1
        own_counts = _lower(self.by_thread)
        try:
            yield
        finally:
            _restore(self.by_thread, own_counts)
            with self.lock:
                self.holders = max(self.holders - 1, 0)
                if not self.holders:
                    _restore(self.shared, self.shared_counts)

    def after_fork(self) -> None:
        self.lock = threading.Lock()
        if self.holders:
            self.holders = 0
            _restore(self.shared, self.shared_counts)


# Read once, as OpenMP does: starting a Dask cluster sets OMP_NUM_THREADS=1 in the parent process too.
_INHERITED_LIMITS = [
    int(value)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
    if (value := os.environ.get(name, "").split(",")[0]).isdecimal() and int(value) > 0
]
_blas = _Blas()
_local = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.after_fork)


def thread_count() -> int:
    if getattr(_local, "in_pool", False):
        return 1
    if chosen := os.environ.get("GPUSKETCH_NUM_THREADS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"GPUSKETCH_NUM_THREADS must be a positive integer, got {chosen!r}")
        return int(chosen)
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    # Asking Numba before its pool exists would start one, and that pool may not survive a fork.
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        limits.append(sys.modules["numba"].get_num_threads())
    return min(*limits, *_INHERITED_LIMITS, _blas.allowed())


@contextmanager
def confined_to_this_thread() -> Iterator[None]:
    """For code that someone else's pool runs, and that should not start threads of its own."""
    before, _local.in_pool = getattr(_local, "in_pool", False), True
    try:
        with _blas.single_threaded():
            yield
    finally:
        _local.in_pool = before


def small_algebra(d: int) -> AbstractContextManager[None]:
    """For work on d×d matrices between runs of the pool.

    BLAS threads gain little on small ones, and afterwards spin on the cores that the pool needs. NumPy and SciPy
    each bring their own, which also spin against each other.
    """
    return _blas.single_threaded() if _UNTHREADED < d <= 1024 else nullcontext()


def thin_algebra(d: int, columns: int) -> AbstractContextManager[None]:
    """`small_algebra` for products of a d×d matrix with a few columns, which are little more than a read of it."""
    # At d = 2,048, threads save a few ms and their spinning costs the next pass 30. The saving grows as d².
    return _blas.single_threaded() if _UNTHREADED < d <= 4096 and columns <= 16 else nullcontext()


def even_share(n: int, fewest_pieces: float) -> int:
    """The size that cuts n into an even number of equal pieces, which leaves no thread idle at the end."""
    pieces = 2 * math.ceil(fewest_pieces / 2)
    return math.ceil(n / pieces)


def _enter_pool() -> None:
    _local.in_pool = True
    _lower(_blas.by_thread)


def _one_piece_each(work: Callable[[range], T], pieces: list[range]) -> list[T]:
    """The caller takes a piece too, which spares a short job the start of one thread, and the wait for it."""
    with confined_to_this_thread(), ThreadPoolExecutor(len(pieces) - 1, "gpusketch", _enter_pool) as pool:
        others = [pool.submit(work, piece) for piece in pieces[1:]]
        return [work(pieces[0]), *(future.result() for future in others)]


def run_in_threads(work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object]) -> None:
    """Run `work` on consecutive pieces of `whole` and hand the results to `consume` in order."""
    starts = whole[::size]
    pieces = (range(start, min(start + size, whole.stop)) for start in starts)
    threads = min(thread_count(), len(starts)) if len(starts) > 1 else 1
    if threads == 1:
        for piece in pieces:
            consume(work(piece))
        return
    if threads == len(starts):
        for result in _one_piece_each(work, list(pieces)):
            consume(result)
        return
    pending: deque[Future[T]] = deque()
    with _blas.single_threaded(), ThreadPoolExecutor(threads, "gpusketch", _enter_pool) as pool:
        try:
            for piece in pieces:
                pending.append(pool.submit(work, piece))
                if len(pending) > 2 * threads:
                    consume(pending.popleft().result())
            while pending:
                consume(pending.popleft().result())
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the block ends. It is for a short step that changes a sum in place."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
