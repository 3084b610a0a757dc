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

_CAPABILITY = 75, 76  # cudaDevAttrComputeCapabilityMajor and Minor, for which CuPy has no names


@cache
def _kernel(cupy: Any, variant: Variant) -> Any:
    if variant not in VARIANTS:
        raise LookupError(f"{variant} is not in VARIANTS, so nothing has checked that it compiles")
    return cupy.RawKernel(variant.source, variant.name, options=OPTIONS)


@cache
def _attribute(cupy: Any, device: int, name: str) -> int:
    """Asking for some of them takes the driver a millisecond."""
    return int(cupy.cuda.runtime.deviceGetAttribute(getattr(cupy.cuda.runtime, f"cudaDevAttr{name}"), device))


def device_attribute(name: str) -> int:
    cupy = import_cupy()
    return _attribute(cupy, cupy.cuda.runtime.getDevice(), name)


def compute_capability() -> int:
    """As in 86 for 8.6."""
    runtime = import_cupy().cuda.runtime
    major, minor = (runtime.deviceGetAttribute(attribute, runtime.getDevice()) for attribute in _CAPABILITY)
    return int(10 * major + minor)


def has_ampere_tensor_cores() -> bool:
    """TF32 and bfloat16 products came with compute capability 8.0."""
    return compute_capability() >= 80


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
    blocks = min(-(-thread_count // threads), _BLOCKS_PER_MULTIPROCESSOR * device_attribute("MultiProcessorCount"))
    kernel((max(blocks, 1),), (threads,), arguments, shared_mem=shared_bytes)
