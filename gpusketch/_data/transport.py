"""What travels between Dask workers: rows in host form, and each chunk's share of a batch of sketches."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Generic, cast

import numpy as np
import scipy.sparse

from .._backends.choice import Placement, current_fallback
from .._backends.protocol import Backend
from .._base.device import Later, is_sparse, on_device, to_host
from .._base.random import Batch
from .._base.types import Array, DType, HostArray, Matrix, T
from .constant import Bordered, bordered
from .rows import Facts, Other, Rows


class DeviceCopy:
    """A worker's own copy of some rows on its GPU. It lasts while anything is known about them, and never travels."""

    def __init__(self) -> None:
        self._placed: dict[DType, tuple[Backend, Matrix]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return DeviceCopy, ()

    def placed(self, dtype: DType, place: Callable[[], tuple[Backend, Matrix]]) -> tuple[Backend, Matrix]:
        if (held := self._placed.get(dtype)) is not None:
            current_fallback().fallback = Placement.STREAMED
            return held
        backend, data = place()
        if on_device(data) and backend.memory() > 2 * bytes_in(data):  # the chunks that come later need room to pass
            backend.wait()
            self._placed[dtype] = backend, data
        return backend, data

    def give_up(self) -> None:
        self._placed.clear()


@dataclass(frozen=True)
class Detached(Generic[Facts]):
    """What is known about some rows, on the host, without the matrix."""

    root_weights: HostArray | None
    offset: int
    facts: Facts
    shift: HostArray | None = None
    rest: HostArray | None = None
    cancellation: float = 1.0
    constant: float | None = None
    device_copy: DeviceCopy = field(default_factory=DeviceCopy)

    def __sizeof__(self) -> int:
        """Dask spills and moves data by size."""
        return bytes_in(self)

    def knowing(self, facts: Other) -> "Detached[Other]":
        return cast("Detached[Other]", replace(self, facts=facts))  # type: ignore[arg-type]

    def attached(self, backend: Backend, data: Matrix, dtype: DType) -> Rows[Facts]:
        here = _converted(self, backend.asarray)
        shift = None if self.shift is None else backend.asarray(self.shift, dtype)
        rows = Rows(
            data,
            dtype,
            here.root_weights,
            self.offset,
            shift,
            backend=backend,
            facts=here.facts,
            rest=here.rest,
            cancellation=self.cancellation,
        )
        return rows if self.constant is None else bordered(rows, self.constant)


def detached(rows: Rows[Other]) -> Detached[Other]:
    constant = rows.constant if isinstance(rows, Bordered) else None
    known = Detached(
        root_weights=rows.root_weights,
        offset=rows.offset,
        facts=rows.facts,
        shift=rows.shift,
        rest=rows.rest,
        cancellation=rows.cancellation,
        constant=constant,
    )
    return _converted(known, to_host)


def on_host(value: T) -> T:
    """The same value, with every array in it on the host."""
    return _converted(value, to_host)


def aligned(value: T) -> T:
    """Between workers, Dask can deliver an array at an odd address, where the kernels cannot read it."""
    if isinstance(value, scipy.sparse.csr_array | scipy.sparse.csr_matrix):
        twin = copy.copy(value)
        twin.data, twin.indices, twin.indptr = map(aligned, (value.data, value.indices, value.indptr))
        return cast(T, twin)
    return cast(T, value.copy("K")) if isinstance(value, np.ndarray) and not value.flags.aligned else value


def bytes_in(value: object) -> int:
    """Of the arrays in a value, and in its fields and arguments."""
    if is_dataclass(value):
        return sum(bytes_in(getattr(value, f.name)) for f in fields(value))
    if isinstance(value, partial):
        return bytes_in(value.args)
    if is_sparse(value):
        return bytes_in(tuple(getattr(value, name) for name in ("data", "indices", "indptr")))
    return sum(map(bytes_in, value)) if isinstance(value, tuple) else int(getattr(value, "nbytes", 0))


def _converted(value: T, convert: Callable[[Array], Array]) -> T:
    """The same value, with every array in it converted."""
    if isinstance(value, Later):
        return cast(T, value.value.item() if not value.value.ndim else value.value)
    if is_dataclass(value) and not isinstance(value, type):
        return cast(T, replace(value, **{f.name: _converted(getattr(value, f.name), convert) for f in fields(value)}))
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return cast(T, tuple(_converted(item, convert) for item in value))
    is_array = isinstance(value, np.ndarray) or on_device(value)
    return cast(T, convert(cast(Array, value))) if is_array else value


_PIECE_BYTES = 2**24  # of sketches that a worker holds in dense form at a time


@dataclass(frozen=True)
class Share:
    places: HostArray  # rising, among the batch's rows laid end to end
    values: HostArray

    def __add__(self, other: "Share") -> "Share":
        if np.array_equal(self.places, other.places):
            return Share(self.places, self.values + other.values)
        return joined([self, other])


def share_of(rows: Rows[Other], function: Callable[[Rows[Other], Batch], Array], batch: Batch) -> Share:
    step = max(1, _PIECE_BYTES // (batch.m * rows.d * rows.dtype.itemsize))
    places = []
    values = []
    for k in range(0, batch.count, step):
        part = function(rows, replace(batch, start=batch.start + k, count=min(step, batch.count - k))).reshape(
            -1, rows.d
        )
        touched = rows.backend.xp.flatnonzero(part.any(axis=1))
        places.append(to_host(touched) + k * batch.m)
        values.append(to_host(part[touched]))
    return Share(np.concatenate(places), np.concatenate(values))


def joined(shares: list[Share]) -> Share:
    if len(shares) == 1:
        return shares[0]
    places = np.unique(np.concatenate([share.places for share in shares]))
    values = np.zeros((len(places), shares[0].values.shape[1]), shares[0].values.dtype)
    for share in shares:
        values[slice(None) if len(share.places) == len(places) else np.searchsorted(places, share.places)] += (
            share.values
        )
    return Share(places, values)


def with_share(
    function: Callable[[Rows[Other], Batch], Array], batch: Batch, shares: list[Share] | None, rows: Rows[Other]
) -> list[Share]:
    """They are joined once the later ones are as large as the first, which bounds both the memory and the copying."""
    shares = [*(shares or ()), share_of(rows, function, batch)]
    is_due = sum(len(share.places) for share in shares[1:]) >= len(shares[0].places)
    return [joined(shares)] if is_due else shares


def stack_of(share: Share, batch: Batch) -> HostArray:
    stack = np.zeros((batch.n_rows, share.values.shape[1]), share.values.dtype)
    stack[share.places] = share.values
    return stack.reshape(batch.count, batch.m, -1)
