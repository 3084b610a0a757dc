"""How far a step moves the predictions, row by row. Unlike the objective, this sees a row of any weight."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, HostArray
from ..._data.rows import Rows
from .losses import Loss
from .observed import Observed

_NOTICEABLE = 0.1  # a change of a prediction on the log scale, which is 10% of a mean
_AT_REST = 1e-4  # of the largest movement: rows that go uphill by less than this are not what the step is for
LONGEST_LOG_STEP = 30.0  # far enough to leave a tail behind, since exp(-30) is 1e-13, and far short of underflow
_WILDEST = 1e4  # times a row's own scale: no sketched step near the minimum moves a prediction that far
_TINY = 1e-300  # keeps a scale of zero from being divided by


class Movement(NamedTuple):
    """Each is the largest over the rows of positive weight. To go uphill is to move to where the row's loss rises."""

    relative: float  # against the row's own scale
    absolute: float
    size: float  # of a prediction
    uphill: float
    uphill_over_safe: float  # against what a sketched step may risk
    uphill_over_trusted: float  # against the range in which Newton's quadratic model holds

    def times(self, factor: float) -> "Movement":
        return Movement(*(value * factor for value in self))._replace(size=self.size)

    @property
    def overshoots(self) -> bool:
        """Whether it throws some row far out along the log scale."""
        return self.uphill_over_safe > 1 or self.relative > _WILDEST

    @property
    def is_down_a_flat_tail(self) -> bool:
        """Whether some rows slide towards a loss of zero while all others rest."""
        return self.absolute > _NOTICEABLE and self.uphill < _AT_REST * self.absolute


def _movement(xp: Any, loss: Loss, observed: Observed, z: Array, change: Array) -> Array:
    size = observed.masked(xp, abs(z))
    absolute = observed.masked(xp, abs(change))
    if loss.uphill is None:
        # A row's scale is its prediction, and its distance from where its own loss is least.
        _, slope, curvature = loss.terms(xp, z, observed.targets)
        scale = size + observed.masked(xp, abs(slope) / curvature) + _TINY
        uphill, trusted = absolute, math.inf
    else:
        # For an exponential loss, the right step is the logarithm of Newton's.
        scale = 1 + size
        uphill = observed.masked(xp, loss.uphill(xp, change, observed.targets))
        trusted = xp.maximum(1 + xp.log1p(uphill), size / 2)
    fields = absolute / scale, absolute, size, uphill, uphill / (LONGEST_LOG_STEP + size), uphill / trusted
    return xp.concatenate([field.reshape(1, -1) for field in fields]).max(axis=1)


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
