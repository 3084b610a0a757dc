"""Choosing a backend, and doing a call again with less on the GPU when its work turns out not to fit there.

How much a call needs shows only as it runs. So whatever works with little free memory also works with more.
"""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from contextvars import ContextVar
from enum import IntEnum
from typing import ParamSpec

import numpy as np

from .._base.checks import check_choice
from .._base.device import on_device
from .._base.errors import BackendUnavailableError, warn
from .._base.types import Array, DType, Matrix, T
from .cuda.loader import NoGpuError, load_cuda, place_on_gpu, require_gpu
from .cuda.memory import memory_given_back
from .cuda.reductions import plain_reductions
from .numpy_backend import NumpyBackend, is_plain
from .protocol import Backend

Args = ParamSpec("Args")

# cudaErrorMemoryAllocation, CUDA_ERROR_OUT_OF_MEMORY and the libraries' ALLOC_FAILED, by the class that carries each.
# A library with no room for its handle says NOT_INITIALIZED, or INTERNAL_ERROR.
_OUT_OF_MEMORY = {"CUDARuntimeError": [2], "CUDADriverError": [2], "CUBLASError": [1, 3], "CUSOLVERError": [1, 2, 7]}


class Placement(IntEnum):
    """Where a host matrix is worked on, from the most device memory to none."""

    UPLOADED = 0
    STREAMED = 1
    ON_THE_CPU = 2


class MemoryFallback:
    """The state of one call's attempts.

    `place` reads `placement`, which this attempt may use, and `cause`, the error that ended the last attempt.
    It sets `fallback` to the placement that the next attempt would have.
    """

    def __init__(self) -> None:
        self.placement, self.cause = Placement.UPLOADED, ""
        self.fallback: Placement | None = None
        self._conditions: list[Callable[[], AbstractContextManager[None]]] = []

    def work_under(self, condition: Callable[[], AbstractContextManager[None]]) -> None:
        """From now until the attempt ends, and in any later one."""
        if condition not in self._conditions and (exits := _exits.get()) is not None:
            self._conditions.append(condition)
            exits.enter_context(condition())

    def _attempt(self, work: Callable[[], T]) -> T:
        with ExitStack() as exits:
            exits.callback(_current.reset, _current.set(self))
            exits.callback(_exits.reset, _exits.set(exits))
            for condition in self._conditions:
                exits.enter_context(condition())
            return work()

    def run(self, work: Callable[[], T], before_retry: Callable[[], object]) -> T:
        while True:
            try:
                return self._attempt(work)
            except Exception as error:
                if not _is_out_of_memory(error) or (self.fallback is None and isinstance(error, MemoryError)):
                    raise
                if self.fallback is None:
                    raise MemoryError(
                        f"the GPU is out of memory ({error}); free some, or use backend='numba'"
                    ) from error
                self.placement, self.fallback, self.cause = self.fallback, None, str(error)
            # Only here has the traceback let go of the failed attempt's arrays.
            before_retry()


_current: ContextVar[MemoryFallback | None] = ContextVar("fallback", default=None)

_exits: ContextVar[ExitStack | None] = ContextVar("exits", default=None)


def current_fallback() -> MemoryFallback:
    return _current.get() or MemoryFallback()


def _is_out_of_memory(error: BaseException | None) -> bool:
    if error is None or isinstance(error, MemoryError):
        return error is not None
    statuses = _OUT_OF_MEMORY.get(type(error).__name__, [])
    return getattr(error, "status", None) in statuses or _is_out_of_memory(error.__cause__)


def within_device_memory(function: Callable[Args, T]) -> Callable[Args, T]:
    """For a function that places its own matrix, and changes nothing before it returns."""

    @functools.wraps(function)
    def with_fallback(*args: Args.args, **kwargs: Args.kwargs) -> T:
        rng = kwargs.get("rng")
        bits = rng.bit_generator if isinstance(rng, np.random.Generator) else rng
        if not isinstance(bits, np.random.BitGenerator):
            return MemoryFallback().run(lambda: function(*args, **kwargs), lambda: None)
        # The result must not depend on the free memory, so each attempt takes the same seed.
        return MemoryFallback().run(
            lambda: function(*args, **kwargs), functools.partial(setattr, bits, "state", bits.state)
        )

    return with_fallback


def _load_numba() -> NumpyBackend:
    try:
        from .numba.backend import NumbaBackend
    except (ImportError, OSError) as error:
        raise BackendUnavailableError(
            f"backend 'numba' cannot run: Numba failed to import ({error}); "
            "install gpusketch with its 'fast' extra, or use backend='numpy'"
        ) from error
    return NumbaBackend()


LOADERS: dict[str, Callable[[], Backend]] = {"cuda": load_cuda, "numba": _load_numba, "numpy": NumpyBackend}


def requested_backend(name: str) -> str:
    choices = ("auto", *LOADERS)
    if check_choice("backend", name, choices) != "auto":
        return name
    return check_choice("GPUSKETCH_BACKEND", os.environ.get("GPUSKETCH_BACKEND") or "auto", choices)


def host_backend(name: str) -> NumpyBackend:
    """The fastest one for work on the host that the requested backend allows."""
    if requested_backend(name) != "numpy":
        with suppress(BackendUnavailableError):
            return _load_numba()
    return NumpyBackend()


def backend_beside(array: Array, maker: str) -> Backend:
    """For further work on an array that the backend of this name has made. It loads no kernels that were not needed."""
    return load_cuda() if on_device(array) else host_backend("auto" if "numba" in maker else "numpy")


def note_placement(placed: Matrix, name: str) -> None:
    """Tell the running call what it can fall back on, for a host matrix that the GPU works on."""
    last_resort = Placement.ON_THE_CPU if requested_backend(name) == "auto" else None
    current_fallback().fallback = Placement.STREAMED if on_device(placed) else last_resort


def _on_gpu(name: str, data: Matrix, dtype: DType, solver: bool) -> tuple[Backend, Matrix]:
    fallback = current_fallback()
    if fallback.placement is Placement.ON_THE_CPU and name == "auto":
        raise MemoryError(f"the work does not fit on the GPU ({fallback.cause})")
    require_gpu()
    fallback.work_under(plain_reductions)
    if not on_device(data):
        fallback.work_under(memory_given_back)
    backend, placed = place_on_gpu(data, dtype, streamed=fallback.placement is not Placement.UPLOADED, solver=solver)
    if not on_device(data):
        note_placement(placed, name)
    return backend, placed


def _is_in_fortran_order(data: Matrix, dtype: DType) -> bool:
    return isinstance(data, np.ndarray) and is_plain(data.T, dtype)


def place(
    name: str, data: Matrix, dtype: DType, *, tiny: bool = False, any_order: bool = False, solver: bool = False
) -> tuple[Backend, Matrix]:
    """The backend for a matrix, and the matrix as that backend holds it. A tiny job is not worth a compile.

    With `any_order`, a CPU backend leaves Fortran order as it is: a copy would cost more than a pass or two gain by it.
    `solver` says that the job needs cuSOLVER however few the columns are.
    """

    def on(chosen: str) -> tuple[Backend, Matrix]:
        if chosen == "cuda":
            return _on_gpu(name, data, dtype, solver)
        backend = LOADERS[chosen]()
        if any_order and _is_in_fortran_order(data, dtype):
            return backend, data
        return backend, backend.adopt(data, dtype)

    name = requested_backend(name)
    if name != "auto" or tiny:
        return on("numpy" if name == "auto" else name)
    try:
        return on("cuda")
    except NoGpuError:
        pass
    except (BackendUnavailableError, MemoryError) as error:
        warn(f"using the CPU, because {error}")
    try:
        return on("numba")
    except BackendUnavailableError:
        return on("numpy")
