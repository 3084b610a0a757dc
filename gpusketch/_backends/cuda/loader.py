"""Whether the CUDA backend can be trusted here."""

import os
from dataclasses import replace
from functools import cache
from typing import Any

from ..._base.device import import_cupy, on_device
from ..._base.errors import BackendUnavailableError
from ..._base.types import FLOAT32, FLOAT64, DType, Matrix
from ..parity import Case, failures_in
from ..protocol import Backend
from .backend import CudaBackend
from .launch import WARP, compute_capability
from .memory import raising_memory_errors
from .sources import LARGEST_INVERT, Variant, inverter, reader
from .streaming import StreamingBackend

_INSTALL = "install gpusketch with its 'cuda12' or 'cuda13' extra, to match the driver"

_OLDEST_FOR_CUDA_13 = 75  # compute capability


class NoGpuError(BackendUnavailableError):
    """There is no CuPy or no GPU, which is no cause for a warning."""


def require_gpu() -> None:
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
        _require_recent_driver(cupy.cuda.runtime)
        cause = str(error)
    if cause:
        raise NoGpuError(
            f"backend 'cuda' cannot run: CuPy finds no GPU ({cause}); check the NVIDIA driver with nvidia-smi, "
            "and CUDA_VISIBLE_DEVICES, or use backend='numba'"
        )


def load_cuda() -> CudaBackend:
    require_gpu()
    cupy = import_cupy()
    try:
        _require_known_card()
        verify(inverter(FLOAT64, 1))
        cupy.cuda.runtime.memGetInfo()
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
        raise _not_now(error) from error
    return CudaBackend(verify)


def _require_recent_driver(runtime: Any) -> None:
    """The runtime gives the same error for a driver that is too old as for none, whose version is 0."""
    driver, needed = runtime.driverGetVersion() // 1000, _built_for()
    if 0 < driver < needed:
        other = "install gpusketch with its 'cuda12' extra instead, or " if driver == 12 else ""
        raise BackendUnavailableError(
            f"backend 'cuda' cannot run: the NVIDIA driver is for CUDA {driver}, and this CuPy needs CUDA {needed}; "
            f"{other}upgrade the driver"
        )


def _require_known_card() -> None:
    capability = compute_capability()
    if _built_for() >= 13 and capability < _OLDEST_FOR_CUDA_13:
        raise BackendUnavailableError(
            f"backend 'cuda' cannot run: CUDA 13 no longer compiles for this GPU, of compute capability "
            f"{capability / 10}; install gpusketch with its 'cuda12' extra instead"
        )


def _built_for() -> int:
    """The major version of CUDA. CuPy's runtime tells it with any driver, or none."""
    return int(import_cupy().cuda.runtime.runtimeGetVersion()) // 1000


def place_on_gpu(data: Matrix, dtype: DType, *, streamed: bool = False, solver: bool = False) -> tuple[Backend, Matrix]:
    """A host matrix that does not fit stays where it is, and is streamed."""
    backend = load_cuda()
    _require_libraries(dtype, with_solver=solver or data.shape[1] > LARGEST_INVERT[FLOAT64])
    try:
        if on_device(data) or not streamed:
            with raising_memory_errors():
                return backend, backend.adopt(data, dtype)
    except MemoryError:
        if on_device(data):
            raise
    backend = StreamingBackend(verify)
    return backend, backend.adopt(data, dtype)


def _require_libraries(dtype: DType, *, with_solver: bool) -> None:
    """Their failure shows now, while "auto" can still take the CPU. Each thread needs handles of its own."""
    device = import_cupy().cuda.Device()
    try:
        _ = device.cublas_handle, with_solver and device.cusolver_handle
    except (ImportError, OSError) as error:
        raise BackendUnavailableError(
            f"backend 'cuda' cannot run: a CUDA library failed to load ({error}); {_INSTALL}"
        ) from error
    except RuntimeError as error:  # A library that has no room for its handle does not say so.
        raise _not_now(error) from error
    if with_solver:
        verify(Variant("libraries", dtype))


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
    try:
        if variant.name in ("spread", "digest"):  # They have one form. This trial compiles the least beside them.
            variant = replace(reader("scatter", FLOAT32, None, aligned=True), digests=True)
        return "; ".join(failures_in(CudaBackend(), "digest" if variant.digests else variant.name, _case_for(variant)))
    except cupy.cuda.compiler.CompileException as error:
        return f"{type(error).__name__}: {error}"


def _case_for(variant: Variant) -> Case:
    """One that takes this instantiation."""
    if variant.name == "invert":
        d = variant.slots - 1 if variant.slots > 1 else WARP + 5
    else:
        d = (7 if variant.vector == 1 else 8) + 256 * (variant.slots > 1)
    bits = 16 if variant.name == "pack" and variant.slots == 2 else 8
    return Case(variant.dtype, variant.sparse, d, variant.wide_dtype, variant.stored, variant.slots, bits)
