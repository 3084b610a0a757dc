"""One LESS-IC sketch with a single entry for each row, and perhaps the rows' digest, from one read."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from .._backends.protocol import Digest
from .._base.device import later, to_host
from .._base.random import Batch
from .._base.types import Array, HostArray
from .._data.centring import Centre, on_own_mean
from .._data.checked import digest_of
from .._data.inputs import Labels
from .._data.rows import Rows, RowSet


class Unscored(NamedTuple):
    sketch: Array
    digest: Digest


def unscored_sketch_of(rows: RowSet[object], batch: Batch, with_digest: bool) -> Unscored:
    if isinstance(rows, Rows):
        return _of_one_part(rows, batch, with_digest)
    late = rows.late_centre
    add = partial(_with_chunk, batch, with_digest, late and late.labels)
    found: _SketchSoFar = (rows if late is None else late.rows).accumulate(add, _as_it_stands)
    if late is None:
        return Unscored(np.require(found.sketch, requirements="W"), found.digest)
    late.settle(cast(Centre, found.centre))
    return Unscored(found.about(late.centre), found.digest)


def _of_one_part(rows: Rows[object], batch: Batch, with_digest: bool) -> Unscored:
    if not with_digest:
        return Unscored(rows.mixed(rows.backend.spread, None, batch)[0], 0)
    stack, digest = rows.backend.spread_and_digest(rows.stored, batch)
    stack = rows.finish_mixing(stack, rows.backend.spread, None, batch)
    return Unscored(stack[0], later(digest))


@dataclass(frozen=True)
class _SketchSoFar:
    """Over some chunks. If they are to be centred, they are taken about the first one's mean until all are known."""

    sketch: Array
    digest: int = 0
    origin: Centre | None = None
    of_ones: HostArray | float = 0.0  # S·1, which is what a change of the origin moves
    centre: Centre | None = None

    def about(self, origin: Centre | None) -> HostArray:
        if origin is None or self.origin is None:
            return self.sketch
        dtype = self.sketch.dtype
        return self.sketch + np.asarray(self.of_ones, dtype) * self.origin.less(origin).astype(dtype)

    def __add__(self, other: "_SketchSoFar") -> "_SketchSoFar":
        if self.origin is None and other.origin is not None:
            return other + self
        centre = self.centre + other.centre if self.centre and other.centre else None
        sketch = self.sketch + other.about(self.origin)
        return _SketchSoFar(sketch, self.digest + other.digest, self.origin, self.of_ones + other.of_ones, centre)


def _with_chunk(
    batch: Batch, with_digest: bool, centring: Labels | None, total: _SketchSoFar | None, rows: Rows[Any]
) -> _SketchSoFar:
    backend = rows.backend
    total = total or _SketchSoFar(backend.xp.zeros((batch.m, rows.d), rows.dtype))
    total = replace(total, sketch=backend.asarray(total.sketch))
    if with_digest:
        total = replace(total, digest=total.digest + int(digest_of(rows)))
    if centring is not None:
        own = on_own_mean(rows, centring)[1]
        total = replace(total, centre=own if total.centre is None else total.centre + own)
        if not own.weight:
            return total
        origin = total.origin or Centre(own.shift, np.zeros(rows.d))
        of_ones = to_host(backend.spread(rows.ones(), None, batch)[0])
        total = replace(total, origin=origin, of_ones=total.of_ones + of_ones)
        rows = replace(rows, shift=backend.asarray(origin.shift, rows.dtype))
    with np.errstate(over="ignore", invalid="ignore"):
        if rows.rest is None:
            backend.spread_into(total.sketch, rows, batch)
        else:
            total.sketch[...] += rows.mixed(backend.spread, None, batch)[0]
    return total


def _as_it_stands(total: _SketchSoFar) -> _SketchSoFar:
    return total
