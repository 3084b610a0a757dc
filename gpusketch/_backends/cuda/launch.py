"""The one place that launches a kernel. RawKernel checks nothing, so this checks everything."""

import math
import operator
from functools import cache
from typing import Any

import numpy as np

from ..._base.device import import_cupy
from .sources import OPTIONS, VARIANTS, Parameter, Variant, parameters_of

WARP = 32  # threads that run in step, on every NVIDIA GPU
THREADS = 128  # in a block: four warps, which is a customary size and has not been tuned on hardware
DEFAULT_SHARED_BYTES = 48 * 1024  # more needs an opt-in
_BLOCKS_PER_MULTIPROCESSOR = 256  # enough to balance the load; kernels stride over the rest


@cache
def _kernel(cupy: Any, variant: Variant) -> Any:
    if variant not in VARIANTS:
        raise LookupError(f"{variant} is not in VARIANTS, so nothing has checked that it compiles")
    return cupy.RawKernel(variant.source, variant.name, options=OPTIONS)


@cache
def _attributes(cupy: Any, device: int) -> dict[str, int]:
    return dict(cupy.cuda.Device(device).attributes)


def device_attribute(name: str) -> int:
    cupy = import_cupy()
    return _attributes(cupy, cupy.cuda.runtime.getDevice())[name]


def has_ampere_tensor_cores() -> bool:
    """TF32 and bfloat16 products came with compute capability 8.0."""
    cupy = import_cupy()
    return _capability(cupy, cupy.cuda.runtime.getDevice()) >= 80


@cache
def _capability(cupy: Any, device: int) -> int:
    return int(cupy.cuda.Device(device).compute_capability)


def shared_memory_limit() -> int:
    return device_attribute("MaxSharedMemoryPerBlockOptin")


def lanes_for(items: float) -> int:
    """The smallest power of two, up to a warp, that covers `items`."""
    return min(WARP, 1 << max(0, math.ceil(items) - 1).bit_length())


def require_current_device(array: Any, name: str) -> None:
    current = import_cupy().cuda.runtime.getDevice()
    if array.size and array.device.id != current:
        raise ValueError(
            f"{name} is on GPU {array.device.id}, but the current device is GPU {current}; "
            f"make the call inside 'with cupy.cuda.Device({array.device.id}):'"
        )


def _argument(cupy: Any, parameter: Parameter, value: Any) -> Any:
    if not parameter.is_pointer:
        # NumPy raises OverflowError for an integer that does not fit.
        return parameter.dtype.type(float(value) if parameter.dtype.kind == "f" else operator.index(value))
    if value is None:
        return np.uint64(0)
    if not isinstance(value, cupy.ndarray) or value.dtype != parameter.dtype or not value.flags.c_contiguous:
        raise TypeError(f"kernel argument {parameter.name} must be a C-contiguous CuPy array of {parameter.dtype}")
    require_current_device(value, "the prepared matrix")
    return value


def launch(
    variant: Variant, thread_count: int, *, threads: int = THREADS, shared_bytes: int = 0, **values: Any
) -> None:
    """Launch on the current stream, with blocks of `threads` for up to `thread_count` threads in all."""
    cupy = import_cupy()
    parameters = parameters_of(variant)
    if set(values) != {parameter.name for parameter in parameters}:
        raise TypeError(f"kernel {variant.name} takes {[p.name for p in parameters]}, got {list(values)}")
    arguments = tuple(_argument(cupy, parameter, values[parameter.name]) for parameter in parameters)
    kernel = _kernel(cupy, variant)
    if shared_bytes > DEFAULT_SHARED_BYTES:
        kernel.max_dynamic_shared_size_bytes = shared_memory_limit()  # one value, so that threads cannot race
    blocks = min(-(-thread_count // threads), _BLOCKS_PER_MULTIPROCESSOR * device_attribute("MultiProcessorCount"))
    kernel((max(blocks, 1),), (threads,), arguments, shared_mem=shared_bytes)
