"""Stand-ins for CuPy's kernels, devices, streams and memory pool."""

import numpy as np

from .arrays import ndarray, unwrap
from .device import ATTRIBUTES, current, gpu, used_bytes
from .simt import Program


class CUDARuntimeError(RuntimeError):
    pass


class RawKernel:
    def __init__(self, code, name, options=()):
        self._code, self._name, self._program, self._shared_limit = code, name, None, 48 * 1024

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared_limit

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, value):
        if value > ATTRIBUTES["MaxSharedMemoryPerBlockOptin"]:
            raise CUDARuntimeError("invalid value: more shared memory than the device has")
        self._shared_limit = value

    def __call__(self, grid, block, args, **kwargs):
        self._program = self._program or Program(self._code, self._name)
        (blocks,), (threads,), shared = grid, block, kwargs.pop("shared_mem", 0)
        if kwargs or not (0 < blocks < 2**31 and 0 < threads <= 1024 and threads % 32 == 0):
            raise CUDARuntimeError(f"invalid configuration: {grid}, {block}, {kwargs}")
        if shared > self._shared_limit:
            raise CUDARuntimeError(f"invalid value: {shared} bytes of shared memory without opting in")
        scalars = [self._checked(*pair) for pair in zip(args, self._program.parameters, strict=True)]
        gpu.launches.append((self._name, current.device, current.stream))
        self._program.launch(blocks, threads, shared, scalars, gpu.order)

    def _checked(self, value, parameter):
        is_pointer, dtype = parameter
        if is_pointer and isinstance(value, ndarray) and value.dtype == dtype and value.flags.c_contiguous:
            return np.uint64(unwrap(value).ctypes.data)
        null = is_pointer and type(value) is np.uint64 and value == 0
        if null or (not is_pointer and isinstance(value, np.generic) and value.dtype == dtype):
            return value
        raise TypeError(f"{self._name} takes {dtype}{'*' * is_pointer}, got {getattr(value, 'dtype', type(value))}")


class Device:
    def __init__(self, device=None):
        self._id = current.device if device is None else device

    id = property(lambda self: self._id)
    attributes = property(lambda self: ATTRIBUTES)
    pci_bus_id = property(lambda self: f"0000:0{self._id}:00.0")

    def synchronize(self):
        gpu.downloads.append(0)

    def __enter__(self):
        self._outer, current.device = current.device, self._id
        return self

    def __exit__(self, *args):
        current.device = self._outer


class Stream:
    def __enter__(self):
        self._outer, current.stream = current.stream, self
        return self

    def __exit__(self, *args):
        current.stream = self._outer


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return used_bytes()

    def get_limit(self):
        return 0
