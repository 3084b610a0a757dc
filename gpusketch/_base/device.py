"""Moving arrays between the host and a device, without importing CuPy for host data."""

import itertools
import sys
import threading
import weakref
from contextlib import AbstractContextManager, nullcontext, suppress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import scipy.sparse

from .errors import import_extra
from .types import Array, BFloat16Matrix, HostArray, Matrix, SparseMatrix

if TYPE_CHECKING:
    from typing_extensions import TypeIs

Held = TypeVar("Held")

_DLPACK_CUDA_TYPES = (2, 13)  # kDLCUDA, kDLCUDAManaged


def import_cupy() -> Any:
    return sys.modules.get("cupy") or import_extra("cupy", "cuda12' or 'cuda13")


class SparseOnDevice:
    """The base of the CUDA backend's own sparse matrices."""


def is_device_sparse(value: object) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return isinstance(value, SparseOnDevice) or (sparse is not None and bool(sparse.issparse(value)))


def on_device(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return False
    if type(value).__module__ == "cupy":  # the common case, and asking for its DLPack device takes a driver call
        return hasattr(value, "device")
    if isinstance(value, BFloat16Matrix):
        return on_device(value.bits)
    if hasattr(value, "__dlpack_device__"):
        try:
            return value.__dlpack_device__()[0] in _DLPACK_CUDA_TYPES
        except BufferError:  # A JAX array that is spread over several devices gathers itself on the host.
            return False
    return hasattr(value, "__cuda_array_interface__") or is_device_sparse(value)


def array_module(array: Matrix) -> Any:
    return import_cupy() if on_device(array) else np


def address_of(array: Array) -> int:
    """Of a device array's first entry."""
    return int(cast(Any, array).data.ptr)


def downloaded(array: Matrix) -> Any:
    """A blocking copy of a device array, by itself. Most callers want `to_host` or `fetch`."""
    return cast(Any, array).get()


def device_of(array: Array) -> AbstractContextManager[object]:
    """Makes the array's GPU the current one, if it is on any."""
    return import_cupy().cuda.Device(_gpu_of(array)) if on_device(array) else nullcontext()


def are_together(one: Matrix, other: Matrix) -> bool:
    """Whether both are on the same GPU."""
    return on_device(one) and on_device(other) and _gpu_of(one) == _gpu_of(other)


def entries_of(matrix: Matrix) -> Array:
    """The dense array in which any kind of matrix keeps its entries."""
    if isinstance(matrix, BFloat16Matrix):
        return matrix.bits
    return matrix.data if is_sparse(matrix) else matrix


def _gpu_of(matrix: Matrix) -> int:
    return int(cast(Any, entries_of(matrix)).device.id)


def wait_for_device() -> None:
    """Return once the current stream's work is done, so that any other stream may read or reuse its arrays."""
    import_cupy().cuda.get_current_stream().synchronize()


def as_cupy(value: Any) -> Array:
    """A CuPy view of a device tensor."""
    cupy = import_cupy()
    is_ours = isinstance(value, cupy.ndarray | BFloat16Matrix) or is_device_sparse(value)
    return value if is_ours else borrowed(cupy, value)


def to_host(value: Held) -> Held:
    """The same kind of value, on the host. Anything that is on no device comes back as it is."""
    if not on_device(value):
        return value
    if isinstance(value, BFloat16Matrix):
        return cast(Held, BFloat16Matrix(downloaded(value.bits)))
    # A dense array's copy also brings the small values that are waiting for one.
    array = as_cupy(value)
    return cast(Held, fetch(array)[0] if _waiting.values and not is_device_sparse(value) else downloaded(array))


class Later:
    """A small device array that is not needed yet. It comes to the host with its thread's next copy."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.ready = import_cupy().cuda.get_current_stream().record()
        _waiting.values.append(weakref.ref(self))

    @property
    def value(self) -> HostArray:
        if on_device(array := self.array):
            with device_of(array):
                _waiting.values.append(weakref.ref(self))
                fetch()
        return np.asarray(self.array)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(self.value, dtype, copy=copy)

    def __int__(self) -> int:
        return int(self.value)

    def __float__(self) -> float:
        return float(self.value)


def later(value: Any) -> Any:
    """Something to pass to `int`, `float` or `numpy.asarray` at the last moment."""
    return Later(value) if on_device(value) else value


class _Deferred(threading.local):
    def __init__(self) -> None:
        self.values: list[weakref.ref[Later]] = []


_waiting = _Deferred()


def _take_waiting() -> list[tuple[Later, Array]]:
    """Those on the current device, once the current stream is behind the ones that make them."""
    cuda, taken = import_cupy().cuda, []
    for value in dict.fromkeys(reference() for reference in _waiting.values):
        if value is not None and on_device(array := value.array) and _gpu_of(array) == cuda.runtime.getDevice():
            cuda.get_current_stream().wait_event(value.ready)
            taken.append((value, array))
    _waiting.values.clear()
    return taken


def fetch(*arrays: Any) -> list[Any]:
    """Dense arrays or scalars on the host. Those on a device come in one copy, because each copy waits for it."""
    remote = [k for k, array in enumerate(arrays) if on_device(array)]
    if arrays and not remote:
        return list(arrays)
    riders = _take_waiting()
    found = _in_one_copy([arrays[k] for k in remote] + [array for _, array in riders])
    for (rider, _), value in zip(riders, found[len(remote) :], strict=True):
        rider.array = value.copy()
    by_place = dict(zip(remote, found, strict=False))
    return [by_place.get(k, array) for k, array in enumerate(arrays)]


def fetch_named(**arrays: Any) -> SimpleNamespace:
    """`fetch`, for more values than a tuple can be read with."""
    return SimpleNamespace(**dict(zip(arrays, fetch(*arrays.values()), strict=True)))


def _in_one_copy(arrays: list[Array]) -> list[HostArray]:
    if len(arrays) < 2:
        return list(map(downloaded, arrays))
    cupy = import_cupy()
    starts = list(itertools.accumulate((-(-array.nbytes // 8) * 8 for array in arrays), initial=0))
    packed = cupy.empty(starts[-1], np.uint8)
    for array, at in zip(arrays, starts, strict=False):
        plain = array if array.flags.c_contiguous else array.copy()
        (packed.data + at).copy_from_device_async(plain.data, plain.nbytes)
    content = packed.get()
    return [np.ndarray(array.shape, array.dtype, content, at) for array, at in zip(arrays, starts, strict=False)]


def is_sparse(value: object) -> "TypeIs[SparseMatrix]":
    return type(value) is not np.ndarray and (bool(scipy.sparse.issparse(value)) or is_device_sparse(value))


# DLPack's numbers for CUDA's two default streams.
_LEGACY_STREAM, _PER_THREAD_STREAM = 1, 2


class _WithoutPerThreadStream:
    """A DLPack producer that is never asked for the per-thread default stream, which torch refuses.

    It waits on the legacy stream instead, and CUDA orders the per-thread streams after that one.
    """

    def __init__(self, tensor: Any) -> None:
        self._tensor = tensor

    def __dlpack_device__(self) -> Any:
        return self._tensor.__dlpack_device__()

    def __dlpack__(self, *, stream: int | None = None, **options: Any) -> Any:
        return self._tensor.__dlpack__(stream=_LEGACY_STREAM if stream == _PER_THREAD_STREAM else stream, **options)


class _Loan:
    """Keeps a tensor's memory until the kernels that read it have run.

    Its owner orders a reuse only after its own stream's work, and knows nothing of ours.
    """

    def __init__(self, view: Array, stream: Any) -> None:
        self._view, self._stream = view, stream

    def __del__(self) -> None:
        # After a fork, or as the interpreter ends, there is no device left to wait for.
        with suppress(Exception), cast(Any, self._view).device:
            self._stream.synchronize()


def borrowed(cupy: Any, tensor: Any) -> Array:
    """A view without a copy. DLPack comes first because it orders the two streams."""
    view = cupy.from_dlpack(_WithoutPerThreadStream(tensor)) if hasattr(tensor, "__dlpack__") else cupy.asarray(tensor)
    if not view.size:
        return view
    lent = view.data.mem
    loan = _Loan(view, cupy.cuda.get_current_stream())
    memory = cupy.cuda.UnownedMemory(lent.ptr, lent.size, loan, view.device.id)
    return cupy.ndarray(view.shape, view.dtype, cupy.cuda.MemoryPointer(memory, view.data.ptr - lent.ptr), view.strides)
