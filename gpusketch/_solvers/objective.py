"""The objective of a generalised linear model, its gradient and its Hessian's weights, in one pass."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.device import to_host
from .._base.types import FLOAT64, Array, HostArray
from .._matrix.rows import Rows, RowSet, Targets
from .losses import Loss

_LEAST_CURVATURE = 1e-30  # keeps a score from becoming zero for good
_SUFFICIENT_DECREASE = 1e-4
_TRIALS = 60


@dataclass(frozen=True)
class _Part:
    targets: Array
    weights: Array | None  # the caller's
    predictions: Array
    sums: Array  # the gradient, then the loss and its absolute value
    movement: float


@dataclass(frozen=True)
class Point:
    x: HostArray
    rows: RowSet[_Part]  # weighted so that their Gram matrix is the loss's Hessian at x
    value: float
    magnitude: float  # of the terms of `value`, which sets its rounding error
    gradient: HostArray
    movement: float  # the largest change of a prediction since the point before


def _evaluated(rows: Rows[Targets | _Part], x: HostArray, loss: Loss, total_rows: int) -> Rows[_Part]:
    backend, xp, before = rows.backend, rows.backend.xp, rows.facts
    if isinstance(before, _Part):
        targets, weights, earlier = before.targets, before.weights, before.predictions
    else:
        targets, weights, earlier = before.values, None if rows.root_weights is None else rows.root_weights**2, 0.0
    x, predictions, roots = backend.asarray(x), xp.empty(rows.n), xp.empty(rows.n)

    def work(span: range) -> HostArray:
        block, at = rows.block(span, FLOAT64), slice(span.start, span.stop)
        predictions[at] = z = block @ x
        value, slope, curvature = loss.terms(xp, z, targets[at])
        terms = value, slope, xp.maximum(curvature, _LEAST_CURVATURE)
        if weights is not None:  # a row without weight may overflow freely
            terms = tuple(xp.where(weights[at] > 0, weights[at] * term, 0.0) for term in terms)
        roots[at] = xp.sqrt(terms[2] / total_rows)
        sums = block.T @ terms[1], terms[0].sum().reshape(1), abs(terms[0]).sum().reshape(1)
        return to_host(xp.concatenate(sums)) / total_rows

    sums = backend.sum(work, range(rows.n), 2 * rows.block_rows())
    with np.errstate(all="ignore"):  # a trial point may overflow; it is then thrown away
        movement = float(xp.where(roots > 0, abs(predictions - earlier), 0.0).max())
    return replace(rows, root_weights=roots).knowing(_Part(targets, weights, predictions, sums, movement))


def _summary_of(rows: Rows[_Part]) -> tuple[HostArray, float]:
    return to_host(rows.facts.sums), rows.facts.movement


def evaluate(before: RowSet[Targets | _Part], x: HostArray, loss: Loss, ridge: float) -> Point:
    """`before` are the caller's rows with their targets, or the rows of an earlier point."""
    rows = before.map(_evaluated, x, loss, before.n)
    parts, movements = zip(*rows.each(_summary_of), strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        sums, penalty = np.sum(parts, axis=0), ridge / 2 * float(x @ x) if ridge else 0.0
        value = float(sums[-2]) + penalty if np.isfinite(sums).all() else math.inf
        return Point(x, rows, value, float(sums[-1]) + penalty, sums[:-2] + ridge * x, max(movements))


def line_search(point: Point, direction: HostArray, loss: Loss, ridge: float) -> tuple[Point, float] | None:
    """Backtrack from the full step. None if no step lowers the objective."""
    slope, step = float(point.gradient @ direction), 1.0
    for _ in range(_TRIALS):
        trial = evaluate(point.rows, point.x + step * direction, loss, ridge)
        rise = trial.value - point.value
        if abs(rise) <= 1e-12 * point.magnitude:
            # Rounding hides a change this small, but the slopes at both ends still give it.
            rise = step * (slope + float(trial.gradient @ direction)) / 2
        if rise <= _SUFFICIENT_DECREASE * step * slope:
            return trial, step
        step *= min(max(-step * slope / (2 * (rise - step * slope)), 0.1), 0.5)  # the parabola's minimum
    return None
