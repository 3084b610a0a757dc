"""Choosing a backend."""

import os
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._base.checks import check_choice
from .._base.device import on_device
from .._base.errors import BackendUnavailableError, warn
from .._base.types import DType, Matrix
from .cuda.loader import NoGpuError, load_cuda, place_on_gpu
from .fallback import Placement, current_fallback
from .numpy_backend import NumpyBackend, is_plain
from .protocol import Backend


def _load_numba() -> NumpyBackend:
    try:
        from .numba.backend import NumbaBackend
    except (ImportError, OSError) as error:
        raise BackendUnavailableError(
            f"backend 'numba' cannot run: Numba failed to import ({error}); "
            "install gpusketch with its 'fast' extra, or use backend='numpy'"
        ) from error
    return NumbaBackend()


LOADERS: dict[str, Callable[[], Backend]] = {"cuda": load_cuda, "numba": _load_numba, "numpy": NumpyBackend}


def requested_backend(name: str) -> str:
    choices = ("auto", *LOADERS)
    if check_choice("backend", name, choices) != "auto":
        return name
    return check_choice("GPUSKETCH_BACKEND", os.environ.get("GPUSKETCH_BACKEND") or "auto", choices)


def host_backend(name: str) -> NumpyBackend:
    """The fastest one for work on the host that the requested backend allows."""
    if requested_backend(name) != "numpy":
        with suppress(BackendUnavailableError):
            return _load_numba()
    return NumpyBackend()


def note_placement(placed: Matrix, name: str) -> None:
    """Tell the running call what it can fall back on, for a host matrix that the GPU works on."""
    last_resort = Placement.ON_THE_CPU if requested_backend(name) == "auto" else None
    current_fallback().fallback = Placement.STREAMED if on_device(placed) else last_resort


def _on_gpu(name: str, data: Matrix, dtype: DType) -> tuple[Backend, Matrix]:
    fallback = current_fallback()
    if fallback.placement is Placement.ON_THE_CPU and name == "auto":
        raise MemoryError(f"the work does not fit on the GPU ({fallback.cause})")
    backend, placed = place_on_gpu(data, dtype, streamed=fallback.placement is not Placement.UPLOADED)
    if not on_device(data):
        note_placement(placed, name)
    return backend, placed


def _is_in_fortran_order(data: Matrix, dtype: DType) -> bool:
    return isinstance(data, np.ndarray) and is_plain(data.T, dtype)


def place(
    name: str, data: Matrix, dtype: DType, *, tiny: bool = False, any_order: bool = False
) -> tuple[Backend, Matrix]:
    """The backend for a matrix, and the matrix as that backend holds it. A tiny job is not worth a compile.

    With `any_order`, a CPU backend leaves Fortran order as it is: a copy would cost more than a pass or two gain by it.
    """

    def on(chosen: str) -> tuple[Backend, Matrix]:
        if chosen == "cuda":
            return _on_gpu(name, data, dtype)
        backend = LOADERS[chosen]()
        if any_order and _is_in_fortran_order(data, dtype):
            return backend, data
        return backend, backend.adopt(data, dtype)

    name = requested_backend(name)
    if name != "auto" or tiny:
        return on("numpy" if name == "auto" else name)
    try:
        return on("cuda")
    except NoGpuError:
        pass
    except (BackendUnavailableError, MemoryError) as error:
        warn(f"using the CPU, because {error}")
    try:
        return on("numba")
    except BackendUnavailableError:
        return on("numpy")
