"""Whether the CUDA backend can be trusted here."""

import os
from functools import cache
from typing import Any

from ..._base.errors import BackendUnavailableError
from ..parity import parity_failures
from .backend import CudaBackend

_INSTALL = "install gpusketch with its 'cuda12' or 'cuda13' extra, to match the driver"


class NoGpuError(BackendUnavailableError):
    """There is no CuPy or no GPU, which is no cause for a warning."""


def load_cuda() -> CudaBackend:
    try:
        import cupy
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        raise (NoGpuError if absent else BackendUnavailableError)(
            f"backend 'cuda' cannot run: CuPy failed to import ({error}); {_INSTALL}"
        ) from error
    try:
        cause = "" if cupy.cuda.runtime.getDeviceCount() else "no device is visible"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        cause = str(error)
    if cause:
        raise NoGpuError(
            f"backend 'cuda' cannot run: CuPy finds no GPU ({cause}); check the NVIDIA driver with nvidia-smi, "
            "and CUDA_VISIBLE_DEVICES, or use backend='numba'"
        )
    try:
        failure = self_check(cupy, os.getpid(), cupy.cuda.runtime.getDevice())
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:  # may pass, so it is not remembered
        failure = f"{type(error).__name__}: {error}"
    if failure:
        raise BackendUnavailableError(
            f"backend 'cuda' failed its self-check ({failure}); run 'gpusketch doctor', {_INSTALL}, "
            "or use backend='numba'"
        )
    return CudaBackend()


@cache
def self_check(cupy: Any, process: int, device: int) -> str:
    """What went wrong in a tiny case, once for each process and device."""
    try:
        return "; ".join(parity_failures(CudaBackend()))
    except MemoryError:
        raise
    except Exception as error:  # the compiler, the driver and the libraries share no base class
        return f"{type(error).__name__}: {error}"
