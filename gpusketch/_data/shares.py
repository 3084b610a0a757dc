"""What one chunk of A adds to a batch of sketches: only the rows that it touches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.device import to_host
from .._base.random import Batch
from .._base.types import Array, HostArray
from .rows import Other, Rows
from .transport import bytes_in

_PIECE_BYTES = 2**24  # of sketches that a worker holds in dense form at a time


@dataclass(frozen=True)
class Share:
    places: HostArray  # rising, among the batch's rows laid end to end
    values: HostArray

    def __add__(self, other: "Share") -> "Share":
        if np.array_equal(self.places, other.places):
            return Share(self.places, self.values + other.values)
        places = np.union1d(self.places, other.places)
        values = np.zeros((len(places), self.values.shape[1]), self.values.dtype)
        for share in (self, other):
            values[np.searchsorted(places, share.places)] += share.values
        return Share(places, values)

    def __sizeof__(self) -> int:
        """Dask spills and moves data by size."""
        return bytes_in(self)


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


def stack_of(shares: Sequence[Share], batch: Batch) -> HostArray:
    stack = np.zeros((batch.n_rows, shares[0].values.shape[1]), shares[0].values.dtype)
    for share in shares:
        stack[share.places] += share.values
    return stack.reshape(batch.count, batch.m, -1)
