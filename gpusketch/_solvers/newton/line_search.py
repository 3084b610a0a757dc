"""Two line searches: a quick one on the objective, and a careful one on its slope, row by row."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, Array, HostArray
from ..._matrix.rows import Rows
from .losses import Loss
from .movement import largest, movement_over
from .objective import Fitted, Point, evaluate

_SUFFICIENT_DECREASE = 1e-4
_TRIALS = 60
_LONGEST_SLIDE = 30.0  # on the log scale; far enough to leave a tail behind, and short of underflow
_EPS = float(np.finfo(float).eps)


def backtrack(point: Point, direction: HostArray, loss: Loss, ridge: float) -> tuple[Point, float] | None:
    """From the full step, with one pass for each trial. None if no step lowers the objective."""
    slope, step = float(point.gradient @ direction), 1.0
    for _ in range(_TRIALS):
        trial = evaluate(point.rows, point.x + step * direction, loss, ridge)
        rise = trial.value - point.value
        if abs(rise) <= 1e-12 * point.magnitude:
            # Rounding hides a change this small, but the slopes at both ends still give it.
            rise = step * (slope + float(trial.gradient @ direction)) / 2
        if rise <= _SUFFICIENT_DECREASE * step * slope:
            return trial, step
        if not rise > step * slope:
            return None
        step *= min(max(-step * slope / (2 * (rise - step * slope)), 0.1), 0.5)  # the parabola's minimum
    return None


@dataclass(frozen=True)
class Moving:
    fitted: Fitted
    change: Array  # of each prediction, for the full step


def _moving(rows: Rows[Fitted], direction: HostArray) -> Rows[Moving]:
    backend, change = rows.backend, rows.backend.xp.empty(rows.facts.predictions.shape)
    right = backend.asarray(direction)

    def work(span: range) -> None:
        change[span.start : span.stop] = rows.block(span, FLOAT64) @ right

    backend.run(work, range(rows.n), 2 * rows.block_rows())
    return rows.knowing(Moving(rows.facts, change))


def _movement_of(rows: Rows[Moving], loss: Loss) -> HostArray:
    return to_host(
        movement_over(rows, loss, rows.facts.fitted.observed, rows.facts.fitted.predictions, rows.facts.change)
    )


def _slope_of(rows: Rows[Moving], step: float, loss: Loss) -> HostArray:
    """The loss's slope along the ray, and the size of the terms that set its rounding."""
    xp, fitted = rows.backend.xp, rows.facts.fitted

    def work(span: range) -> Array:
        observed, change = fitted.observed.within(span), rows.facts.change[span.start : span.stop]
        z = fitted.predictions[span.start : span.stop] + step * change
        _, slope, curvature = loss.terms(xp, z, observed.targets)
        terms = slope * change, (abs(slope) + curvature * abs(z)) * abs(change)
        return xp.concatenate([observed.weighted(xp, term).sum().reshape(1) for term in terms])

    return to_host(rows.backend.sum(work, range(rows.n), rows.backend.block_bytes // 64))


class Ray:
    """The predictions along one direction. After one pass over X, a trial costs only the loss."""

    def __init__(self, point: Point, direction: HostArray, loss: Loss, ridge: float) -> None:
        self._x, self._direction, self._loss, self._ridge = point.x, direction, loss, ridge
        self.rows = point.rows.map(_moving, direction)
        self.movement = largest(self.rows.each(_movement_of, loss))

    def _slope(self, step: float) -> float:
        """0 if rounding hides its sign, and infinite where the loss overflows."""
        with np.errstate(all="ignore"):
            slope, size = self.rows.sum(_slope_of, step, self._loss) / self.rows.n
            pull = self._ridge * (self._x + step * self._direction) * self._direction
            slope, size = slope + pull.sum(), size + np.abs(pull).sum()
        return math.inf if not math.isfinite(slope) else 0.0 if abs(slope) <= 4 * _EPS * size else float(slope)

    def best_step(self) -> tuple[float, bool]:
        """Close to the minimum along the ray; and whether the slope could be seen at all."""
        movement, logarithmic, first = self.movement, self._loss.uphill is not None, self._slope(0.0)
        if not first < 0:
            # What still moves has too little weight to show. On the log scale this step suits every row by itself.
            damped = logarithmic and movement.uphill > 0
            return math.log1p(movement.uphill) / movement.uphill if damped else 1.0, False
        reach = 1e100
        if logarithmic:
            reach = min(1 / max(movement.overreach, 1e-100), max(1.0, _LONGEST_SLIDE / max(movement.absolute, 1e-100)))
        low, high, factor = 0.0, min(1.0, reach), 2.0
        slope = self._slope(high)
        if abs(slope) <= -0.1 * first:
            return high, True
        while slope < 0:
            if high == reach:
                return high, True
            low, high, factor = high, min(factor * high, reach), 2 * factor
            slope = self._slope(high)
        while slope and high > 1.05 * low and high > 1e-300:
            middle, factor = math.sqrt(low) * math.sqrt(high) if low else high / factor, 2 * factor
            slope = self._slope(middle)
            low, high = (middle, high) if slope < 0 else (low, middle)
        return low if slope else high, True
