"""Choosing a backend."""

import os
from collections.abc import Callable

from .._checks import check_choice
from .._errors import BackendUnavailableError
from .._types import DType, Matrix
from .numpy_backend import NumpyBackend
from .protocol import Backend


def _load_numba() -> Backend:
    try:
        from .numba_backend import NumbaBackend
    except (ImportError, OSError) as error:
        raise BackendUnavailableError(
            f"backend 'numba' cannot run: Numba failed to import ({error}); "
            "install gpusketch with its 'fast' extra, or use backend='numpy'"
        ) from error
    return NumbaBackend()


LOADERS: dict[str, Callable[[], Backend]] = {"numba": _load_numba, "numpy": NumpyBackend}


def requested_backend(name: str) -> str:
    choices = ("auto", *LOADERS)
    if check_choice("backend", name, choices) != "auto":
        return name
    return check_choice("GPUSKETCH_BACKEND", os.environ.get("GPUSKETCH_BACKEND") or "auto", choices)


def place(name: str, data: Matrix, dtype: DType, *, tiny: bool = False) -> tuple[Backend, Matrix]:
    """The backend for a matrix, and the matrix as that backend holds it. A tiny job is not worth a compile."""
    name = requested_backend(name)
    if name != "auto":
        backend = LOADERS[name]()
    elif tiny:
        backend = NumpyBackend()
    else:
        try:
            backend = _load_numba()
        except BackendUnavailableError:
            backend = NumpyBackend()
    return backend, backend.adopt(data, dtype)
