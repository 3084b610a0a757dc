"""How far a step moves the predictions, row by row. Unlike the objective, this sees a row of any weight."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, HostArray
from ..._matrix.rows import Rows
from .losses import Loss
from .observed import Observed

_CRAWL = 1e-4


class Movement(NamedTuple):
    """Each is the largest over the rows of positive weight."""

    relative: float  # against the row's own scale
    absolute: float
    size: float  # of a prediction
    uphill: float  # see `Loss.uphill`
    lurch: float  # uphill, against what a rough step may risk
    overreach: float  # uphill, against what a Newton step can be trusted for

    def times(self, factor: float) -> "Movement":
        return Movement(*(value * factor for value in self))._replace(size=self.size)

    @property
    def lurches(self) -> bool:
        """Whether it throws some row far out along the log scale."""
        return self.lurch > 1 or self.relative > 1e4

    @property
    def crawls(self) -> bool:
        """Whether some rows slide down a flat tail of the loss while all others rest."""
        return self.absolute > 0.1 and self.uphill < _CRAWL * self.absolute


def _movement(xp: Any, loss: Loss, observed: Observed, z: Array, change: Array) -> Array:
    size, absolute = observed.masked(xp, abs(z)), observed.masked(xp, abs(change))
    if loss.uphill is None:
        _, slope, curvature = loss.terms(xp, z, observed.targets)
        scale, uphill, trusted = size + observed.masked(xp, abs(slope) / curvature) + 1e-300, absolute, math.inf
    else:
        scale, uphill = 1 + size, observed.masked(xp, loss.uphill(xp, change, observed.targets))
        trusted = xp.maximum(1 + xp.log1p(uphill), size / 2)
    fields = absolute / scale, absolute, size, uphill, uphill / (30 + size), uphill / trusted
    return xp.concatenate([field.max().reshape(1) for field in fields])


def movement_over(rows: Rows[object], loss: Loss, observed: Observed, z: Array, change: Array) -> Array:
    """The fields of a `Movement` of one part's predictions z."""
    found: list[Array] = []

    def work(span: range) -> Array:
        at = slice(span.start, span.stop)
        return _movement(rows.backend.xp, loss, observed.within(span), z[at], change[at])

    rows.backend.run(work, range(rows.n), rows.backend.block_bytes // 64, found.append)
    return reduce(rows.backend.xp.maximum, found)


def largest(movements: Sequence[HostArray]) -> Movement:
    return Movement(*map(float, np.max(movements, axis=0)))
