"""Rows travel in host form, and each worker places them on a backend of its own choice."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from .._backends.numpy_backend import NumpyBackend
from .._backends.protocol import Backend
from .._residence import on_device, to_host
from .._rows import Rows
from .._types import Array, Matrix


def _converted(value: Any, convert: Callable[[Array], Array]) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{f.name: _converted(getattr(value, f.name), convert) for f in fields(value)})
    return convert(value) if isinstance(value, np.ndarray) or on_device(value) else value


def detached(rows: Rows) -> Rows:
    """What is known about the rows, on the host, without the matrix."""
    return _converted(replace(rows, data=None, backend=NumpyBackend()), to_host)


def attached(known: Rows, backend: Backend, data: Matrix) -> Rows:
    return replace(_converted(known, backend.asarray), data=data, backend=backend)
