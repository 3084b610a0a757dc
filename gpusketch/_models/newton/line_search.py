"""Two line searches.

`backtrack` is Armijo's, with a parabola for the next trial. It suits sketched steps, which are usually taken whole.
`Ray.best_step` brackets the zero of the slope and bisects. It works on each row's prediction, and so still sees rows
whose share of the objective is lost in rounding.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.rows import Rows, reads_no_entries
from ..._linalg.factor import EPSILON
from .losses import Loss
from .movement import LONGEST_LOG_STEP, largest, movement_over
from .objective import Fitted, Point, evaluate

_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, at its customary value
_SLOPE_REDUCTION = 0.1  # Wolfe's constant for an accurate search, at its customary value
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 0.5, 0.1  # the customary safeguards on a parabola's minimum
_TRIALS = 60  # each at least halves the step, which is then below eps
_VALUE_ROUNDING = 1e-12  # of the objective's terms: some thousands of eps, for a sum over many rows

_CLEAR_SLOPE = 1e-8  # of the objective's terms: half its digits, which the gradient gives as well as a pass would

_SLOPE_ROUNDING = 4 * EPSILON  # of the slope's terms, each of which has been through a few operations
_BRACKET = 1.05  # a step within 5% of the best one gains all but 0.25% of a parabola's fall
_LONGEST_STEP, _SHORTEST_STEP = 1e100, 1e-300  # they only keep the search within the range of float64


class Accepted(NamedTuple):
    point: Point
    step: float


class Step(NamedTuple):
    length: float
    is_measured: bool  # False if rounding hid the slope, and the length is a guess


def backtrack(point: Point, direction: HostArray, loss: Loss, ridge: float) -> Accepted | None:
    """From the full step, with one pass for each trial. None if no step lowers the objective."""
    slope = float(point.gradient @ direction)
    step = 1.0
    for _ in range(_TRIALS):
        trial = evaluate(point.rows, point.x + step * direction, loss, ridge, measured=True)
        rise = trial.value - point.value
        if abs(rise) <= _VALUE_ROUNDING * point.magnitude:
            # Rounding hides a change this small, but the slopes at both ends still give it.
            rise = step * (slope + float(trial.gradient @ direction)) / 2
        if rise <= _SUFFICIENT_DECREASE * step * slope:
            return Accepted(trial, step)
        if not rise > step * slope:  # a convex function lies above its tangent
            return None
        parabolas_minimum = -step * slope / (2 * (rise - step * slope))
        step *= min(max(parabolas_minimum, _MOST_SHRINKAGE), _LEAST_SHRINKAGE)
    return None


@dataclass(frozen=True)
class Moving:
    fitted: Fitted
    change: Array  # of each prediction, for the full step


def _moving(rows: Rows[Fitted], direction: HostArray) -> Rows[Moving]:
    backend = rows.backend
    change = backend.xp.empty(rows.facts.predictions.shape)
    right = backend.asarray(direction)

    def work(span: range) -> None:
        change[span.start : span.stop] = rows.block(span, FLOAT64) @ right

    backend.run(work, range(rows.n), 2 * rows.block_rows())
    return rows.knowing(Moving(rows.facts, change))


def _movement_of(rows: Rows[Moving], loss: Loss) -> HostArray:
    return to_host(
        movement_over(rows, loss, rows.facts.fitted.observed, rows.facts.fitted.predictions, rows.facts.change)
    )


@reads_no_entries
def _slope_of(rows: Rows[Moving], step: float, loss: Loss) -> HostArray:
    """The loss's slope along the ray, and the size of the terms that set its rounding."""
    xp, fitted = rows.backend.xp, rows.facts.fitted

    def work(span: range) -> Array:
        observed = fitted.observed.within(span)
        change = rows.facts.change[span.start : span.stop]
        z = fitted.predictions[span.start : span.stop] + step * change
        _, slope, curvature = loss.terms(xp, z, observed.targets)
        terms = slope * change, (abs(slope) + curvature * abs(z)) * abs(change)
        return xp.concatenate([observed.weighted(xp, term).sum().reshape(1) for term in terms])

    return to_host(rows.backend.sum(work, range(rows.n), rows.backend.block_bytes // 64))


class Ray:
    """The predictions along one direction. After one pass over X, a trial costs only the loss."""

    def __init__(self, point: Point, direction: HostArray, loss: Loss, ridge: float) -> None:
        self._x = point.x
        self._first_slope = float(np.vdot(point.gradient, direction))
        self._magnitude = point.magnitude
        self._direction = direction
        self._loss = loss
        self._ridge = ridge
        self.rows = point.rows.map(_moving, direction)
        self.movement = largest(self.rows.each(_movement_of, loss))

    def _slope(self, step: float) -> float:
        """0 if rounding hides its sign, and infinite where the loss overflows."""
        with np.errstate(all="ignore"):
            slope, size = self.rows.sum(_slope_of, step, self._loss) / self.rows.n
            ridge_terms = self._ridge * (self._x + step * self._direction) * self._direction
            slope += ridge_terms.sum()
            size += np.abs(ridge_terms).sum()
        if not math.isfinite(slope):
            return math.inf
        return 0.0 if abs(slope) <= _SLOPE_ROUNDING * size else float(slope)

    def _longest_step(self) -> float:
        """On the log scale, no row may go uphill beyond Newton's model, nor downhill into underflow."""
        if not self._loss.is_logarithmic:
            return _LONGEST_STEP
        trusted = 1 / max(self.movement.uphill_over_trusted, 1 / _LONGEST_STEP)
        in_range = max(1.0, LONGEST_LOG_STEP / max(self.movement.absolute, 1 / _LONGEST_STEP))
        return min(trusted, in_range)

    def best_step(self) -> Step:
        """Close to the minimum along the ray."""
        is_clear = -self._first_slope > _CLEAR_SLOPE * self._magnitude
        first_slope = self._first_slope if is_clear else self._slope(0.0)
        if not first_slope < 0:
            # What still moves has too little weight to show. On the log scale this step suits every row by itself.
            uphill = self.movement.uphill
            is_damped = self._loss.is_logarithmic and uphill > 0
            return Step(math.log1p(uphill) / uphill if is_damped else 1.0, is_measured=False)

        if self._loss.is_logarithmic and self.movement.absolute <= _SLOPE_REDUCTION and is_clear:
            return Step(1.0, is_measured=True)  # No row's curvature changes by more than that share.
        longest = self._longest_step()
        low, high = 0.0, min(1.0, longest)
        slope = self._slope(high)
        if abs(slope) <= -_SLOPE_REDUCTION * first_slope:
            return Step(high, is_measured=True)

        # The bracket widens by ever larger factors, since the best step may be many orders of magnitude away.
        factor = 2.0
        while slope < 0:
            if high == longest:
                return Step(high, is_measured=True)
            low = high
            high = min(factor * high, longest)
            factor *= 2
            slope = self._slope(high)

        # It narrows on the log scale too. A slope of 0 is the minimum, as far as rounding lets it be seen.
        while slope and high > _BRACKET * low and high > _SHORTEST_STEP:
            middle = math.sqrt(low) * math.sqrt(high) if low else high / factor
            factor *= 2
            slope = self._slope(middle)
            low, high = (middle, high) if slope < 0 else (low, middle)
        return Step(low if slope else high, is_measured=True)
