"""Whether the CUDA backend can be trusted here."""

import os
from functools import cache
from typing import Any

from ..._base.device import import_cupy, on_device
from ..._base.errors import BackendUnavailableError
from ..._base.types import FLOAT64, DType, Matrix
from ..parity import Case, failures_in
from ..protocol import Backend
from .backend import CudaBackend
from .memory import raising_memory_errors
from .sources import Variant
from .streaming import StreamingBackend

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
        verify(Variant("invert", FLOAT64))
        cupy.cuda.runtime.memGetInfo()
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
        raise _not_now(error) from error
    return CudaBackend(verify)


def place_on_gpu(data: Matrix, dtype: DType, *, streamed: bool = False) -> tuple[Backend, Matrix]:
    """A host matrix that does not fit stays where it is, and is streamed."""
    backend = load_cuda()
    try:
        if on_device(data) or not streamed:
            with raising_memory_errors():
                return backend, backend.adopt(data, dtype)
    except MemoryError:
        if on_device(data):
            raise
    backend = StreamingBackend(verify)
    return backend, backend.adopt(data, dtype)


def verify(variant: Variant) -> None:
    """Run a tiny case beside NumPy, once for each process and device."""
    cupy = import_cupy()
    try:
        failure = _lasting_failure(cupy, os.getpid(), cupy.cuda.runtime.getDevice(), variant)
    except MemoryError:
        raise
    except Exception as error:  # the driver and the libraries share no base class
        raise _not_now(error) from error
    if failure:
        raise BackendUnavailableError(
            f"backend 'cuda' failed its self-check ({failure}); run 'gpusketch doctor', {_INSTALL}, "
            "or use backend='numba'"
        )


def _not_now(error: Exception) -> BackendUnavailableError:
    return BackendUnavailableError(
        f"backend 'cuda' cannot run now ({type(error).__name__}: {error}); if the GPU is busy or full, call again "
        "once it is free, and otherwise run 'gpusketch doctor'"
    )


@cache
def _lasting_failure(cupy: Any, process: int, device: int, variant: Variant) -> str:
    """Whatever else goes wrong may pass, so it is raised, and not remembered."""
    d = (7 if variant.vector == 1 else 8) + 256 * (variant.slots > 1)  # a width that takes this instantiation
    case = Case(variant.dtype, variant.sparse, d, variant.wide_dtype, variant.stored, length=variant.slots)
    try:
        return "; ".join(failures_in(CudaBackend(), variant.name, case))
    except cupy.cuda.compiler.CompileException as error:
        return f"{type(error).__name__}: {error}"
