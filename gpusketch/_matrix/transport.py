"""Rows travel in host form, and each worker places them on a backend of its own choice."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Generic, cast

import numpy as np

from .._backends.protocol import Backend
from .._base.device import on_device, to_host
from .._base.types import Array, DType, HostArray, Matrix, T
from .rows import Facts, Other, Rows


@dataclass(frozen=True)
class Detached(Generic[Facts]):
    """What is known about some rows, on the host, without the matrix."""

    root_weights: HostArray | None
    offset: int
    facts: Facts

    def attached(self, backend: Backend, data: Matrix, dtype: DType) -> Rows[Facts]:
        here = _converted(self, backend.asarray)
        return Rows(data, dtype, here.root_weights, self.offset, backend=backend, facts=here.facts)

    def __sizeof__(self) -> int:
        """Dask spills and moves data by size."""
        sizes: list[int] = []
        _converted(self, lambda array: sizes.append(array.nbytes))
        return object.__sizeof__(self) + sum(sizes)


def detached(rows: Rows[Other]) -> Detached[Other]:
    return _converted(Detached(rows.root_weights, rows.offset, rows.facts), to_host)


def _converted(value: T, convert: Callable[[Array], Array]) -> T:
    """The same value, with every array in it converted."""
    if is_dataclass(value) and not isinstance(value, type):
        return cast(T, replace(value, **{f.name: _converted(getattr(value, f.name), convert) for f in fields(value)}))
    if isinstance(value, tuple):
        return cast(T, tuple(_converted(item, convert) for item in value))
    return convert(value) if isinstance(value, np.ndarray) or on_device(value) else value
