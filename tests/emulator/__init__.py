"""The real CuPy on the CPU: its runtime and libraries are served from the host, and g++ builds its kernels."""

import os
import sys

from .device import gpu

__all__ = ["gpu", "has_hardware", "install"]


def has_hardware():
    """Asked without importing CuPy itself, which would bind the real runtime."""
    from cupy_backends.cuda.api import runtime

    try:
        return runtime.getDeviceCount() > 0
    except runtime.CUDARuntimeError:
        return False


def install(count=2):
    """Put `count` emulated GPUs under CuPy, for the life of the process."""
    if "cupy" in sys.modules:
        raise RuntimeError("the emulator must be installed before CuPy is imported")
    os.environ["CUPY_ACCELERATORS"] = ""
    from . import libraries, runtime

    runtime.install()
    libraries.install()
    gpu.count = count
    return gpu
