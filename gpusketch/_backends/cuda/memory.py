"""How much device memory there is, and getting host arrays into it."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..._base.device import import_cupy
from ..._base.types import Array, HostArray

_STAGE_BYTES = 2**24  # of a pinned buffer; its copy takes about a millisecond, and so hides the call's overhead
_SMALL_BYTES = 2**20  # up to here, staging would cost more than the copy
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation
_stages = threading.local()


def free_memory() -> int:
    """Under another allocator, such as RMM, the device looks full. An allocation then has the last word."""
    cuda = import_cupy().cuda
    free, total = cuda.runtime.memGetInfo()
    allocator = cuda.get_allocator()
    pool = getattr(allocator, "__self__", None)
    if isinstance(pool, _CallPool):
        free, pool = free + pool.callers.free_bytes(), pool.own
    if not isinstance(pool, cuda.MemoryPool):
        return int(free if getattr(allocator, "__name__", "") == "_malloc" else total)  # that is CuPy with no pool
    free += pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


class _CallPool:
    """A pool for one call. Its memory goes back to the driver when the call ends, or later as it is let go."""

    def __init__(self, callers: Any) -> None:
        self.callers, self.own = callers, import_cupy().cuda.MemoryPool()
        self.has_ended = False
        if callers.get_limit():
            self.own.set_limit(max(callers.get_limit() - callers.used_bytes(), 1))

    def malloc(self, size: int) -> Any:
        cuda = import_cupy().cuda
        try:
            block = self.own.malloc(size)
        except MemoryError:
            if self.callers.get_limit() or self.callers.free_bytes() < size:
                raise
            return self.callers.malloc(size)  # Only the caller's cache has room.
        if not size:
            return block
        return cuda.MemoryPointer(cuda.UnownedMemory(block.ptr, size, _Lease(block, self), block.device_id), 0)


class _Lease:
    def __init__(self, block: Any, pool: _CallPool) -> None:
        self._block, self._pool = block, pool

    def __del__(self) -> None:
        device = self._block.device
        del self._block
        if self._pool.has_ended:
            # After a fork, or as the interpreter ends, there is no device left to give it to.
            with suppress(Exception), device:
                self._pool.own.free_all_blocks()


@contextmanager
def memory_given_back() -> Iterator[None]:
    """CuPy's pool would keep it, out of the reach of PyTorch and JAX. Other kinds of allocator stay in charge."""
    cuda = import_cupy().cuda
    callers = getattr(cuda.get_allocator(), "__self__", None)
    if not isinstance(callers, cuda.MemoryPool):
        yield
        return
    pool = _CallPool(callers)
    try:
        with cuda.using_allocator(pool.malloc):
            yield
    finally:
        pool.has_ended = True
        pool.own.free_all_blocks()


@contextmanager
def raising_memory_errors() -> Iterator[None]:
    """CuPy's pool and RMM raise a MemoryError when the device is full, but CuPy with no pool does not."""
    runtime = import_cupy().cuda.runtime
    try:
        yield
    except runtime.CUDARuntimeError as error:
        if error.status != _OUT_OF_MEMORY:
            raise
        raise MemoryError(str(error)) from error


def upload(array: HostArray, dtype: Any = None) -> Array:
    """In C order, through two pinned buffers that take turns. CuPy would pin a copy of the whole array."""
    cupy = import_cupy()
    dtype = np.dtype(dtype or array.dtype)
    row_bytes = math.prod(array.shape[1:]) * dtype.itemsize
    if array.size * dtype.itemsize <= _SMALL_BYTES or row_bytes > _STAGE_BYTES:
        return cupy.asarray(np.asarray(array, dtype, order="C"))
    if not hasattr(_stages, "turns"):
        _stages.turns = deque((cupy.cuda.alloc_pinned_memory(_STAGE_BYTES), None) for _ in range(2))
    out = cupy.empty(array.shape, dtype)
    stream = cupy.cuda.get_current_stream()
    step = _STAGE_BYTES // row_bytes
    for at in range(0, len(array), step):
        buffer, copied = _stages.turns[0]
        piece = out[at : at + step]
        if copied is not None:
            copied.synchronize()
        np.frombuffer(buffer, dtype, piece.size).reshape(piece.shape)[...] = array[at : at + step]
        piece.data.copy_from_host_async(buffer.ptr, piece.nbytes, stream)
        _stages.turns[0] = buffer, stream.record()
        _stages.turns.rotate()
    return out
