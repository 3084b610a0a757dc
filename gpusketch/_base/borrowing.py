"""CuPy views of other libraries' device tensors."""

from contextlib import suppress
from typing import Any, cast

from .types import Array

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
