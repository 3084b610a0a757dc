"""Doing a call again with less on the GPU, when its work turns out not to fit beside a host matrix.

How much a call needs shows only as it runs. So whatever works with little free memory also works with more.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from enum import IntEnum
from typing import ParamSpec

import numpy as np

from .._base.types import T

Args = ParamSpec("Args")

# cudaErrorMemoryAllocation, CUDA_ERROR_OUT_OF_MEMORY and the libraries' ALLOC_FAILED, by the class that carries each.
_OUT_OF_MEMORY = {"CUDARuntimeError": 2, "CUDADriverError": 2, "CUBLASError": 3, "CUSOLVERError": 2}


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

    def run(self, work: Callable[[], T], before_retry: Callable[[], object]) -> T:
        while True:
            token = _current.set(self)
            try:
                return work()
            except Exception as error:
                if not _is_out_of_memory(error) or (self.fallback is None and isinstance(error, MemoryError)):
                    raise
                if self.fallback is None:
                    raise MemoryError(
                        f"the GPU is out of memory ({error}); free some, or use backend='numba'"
                    ) from error
                self.placement, self.fallback, self.cause = self.fallback, None, str(error)
            finally:
                _current.reset(token)
            # Only here has the traceback let go of the failed attempt's arrays.
            before_retry()


_current: ContextVar[MemoryFallback | None] = ContextVar("fallback", default=None)


def current_fallback() -> MemoryFallback:
    return _current.get() or MemoryFallback()


def _is_out_of_memory(error: BaseException | None) -> bool:
    if error is None or isinstance(error, MemoryError):
        return error is not None
    status = _OUT_OF_MEMORY.get(type(error).__name__)
    return (status is not None and status == getattr(error, "status", None)) or _is_out_of_memory(error.__cause__)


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
