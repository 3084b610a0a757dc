"""Moving arrays between the host and a device, without importing CuPy for host data."""

import itertools
import sys
from typing import Any

import numpy as np
import scipy.sparse

from .errors import import_extra
from .types import Matrix

_DLPACK_CUDA_TYPES = (2, 13)  # kDLCUDA, kDLCUDAManaged


def import_cupy() -> Any:
    return import_extra("cupy", "cuda12' or 'cuda13")


class SparseOnDevice:
    """The base of the CUDA backend's own sparse matrices."""


def is_device_sparse(value: object) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return isinstance(value, SparseOnDevice) or (sparse is not None and bool(sparse.issparse(value)))


def on_device(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return False
    if hasattr(value, "__dlpack_device__"):
        return value.__dlpack_device__()[0] in _DLPACK_CUDA_TYPES
    return hasattr(value, "__cuda_array_interface__") or is_device_sparse(value)


def as_cupy(value: Any) -> Matrix:
    """A CuPy view of a device tensor. DLPack comes first because it orders the two streams."""
    cupy = import_cupy()
    if isinstance(value, cupy.ndarray) or is_device_sparse(value):
        return value
    return cupy.from_dlpack(value) if hasattr(value, "__dlpack__") else cupy.asarray(value)


def to_host(value: Matrix) -> Matrix:
    return as_cupy(value).get() if on_device(value) else value


def fetch(*arrays: Any) -> list[Any]:
    """Dense arrays or scalars on the host. Those on a device come in one copy, because each copy waits for it."""
    remote = [k for k, array in enumerate(arrays) if on_device(array) and array.size]
    if len(remote) < 2:
        return list(map(to_host, arrays))
    cupy, found = import_cupy(), {}
    starts = list(itertools.accumulate((-(-arrays[k].nbytes // 8) * 8 for k in remote), initial=0))
    packed = cupy.empty(starts[-1], np.uint8)
    for k, at in zip(remote, starts, strict=False):
        plain = cupy.ascontiguousarray(arrays[k])
        packed[at:].data.copy_from_device_async(plain.data, plain.nbytes)
    content = packed.get()
    for k, at in zip(remote, starts, strict=False):
        found[k] = np.ndarray(arrays[k].shape, arrays[k].dtype, content, at)
    return [found[k] if k in found else to_host(array) for k, array in enumerate(arrays)]


def is_sparse(value: object) -> bool:
    return bool(scipy.sparse.issparse(value)) or is_device_sparse(value)
