"""The objective of a generalised linear model, its gradient and its Hessian's weights, in one pass."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.device import fetch
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.rows import Rows, RowSet, reads_no_entries
from .losses import Loss
from .movement import Movement, largest, movement_over
from .observed import Observed


@dataclass(frozen=True)
class Fitted:
    observed: Observed
    predictions: Array
    sums: Array  # the gradient, then the loss and its absolute value
    movement: Array  # since the point before, or 0 if it was not measured


@dataclass(frozen=True)
class Point:
    x: HostArray  # (d,), or a column for each class
    rows: RowSet[Fitted]  # weighted so that their Gram matrix is the loss's Hessian at x, or its classes' sum
    value: float
    magnitude: float  # of the terms of `value`, which sets its rounding error
    gradient: HostArray
    movement: Movement


def _evaluated(
    rows: Rows[Observed | Fitted], x: HostArray, loss: Loss, total_rows: int, measured: bool
) -> Rows[Fitted]:
    backend, xp = rows.backend, rows.backend.xp
    before = rows.facts
    everything = before.observed if isinstance(before, Fitted) else before
    placed = backend.asarray(x)
    predictions = xp.empty((rows.n, *x.shape[1:]))
    roots = xp.empty(rows.n)

    def work(span: range) -> Array:
        block = rows.block(span, FLOAT64)
        at = slice(span.start, span.stop)
        observed = everything.within(span)
        z = block @ placed if observed.offsets is None else block @ placed + observed.offsets
        value, slope, curvature = (observed.weighted(xp, term) for term in loss.terms(xp, z, observed.targets))
        predictions[at] = z
        roots[at] = xp.sqrt(curvature.reshape(len(span), -1).sum(axis=1) / total_rows)
        gradient = (block.T @ slope).reshape(-1)
        return xp.concatenate([gradient, value.sum().reshape(1), abs(value).sum().reshape(1)]) / total_rows

    sums = backend.sum(work, range(rows.n), 2 * rows.block_rows())
    movement = np.zeros(len(Movement._fields))
    if measured and isinstance(before, Fitted):
        with np.errstate(all="ignore"):  # A trial point may overflow, and is then thrown away.
            movement = movement_over(rows, loss, everything, before.predictions, predictions - before.predictions)
    return replace(rows, root_weights=roots).knowing(Fitted(everything, predictions, sums, movement))


@reads_no_entries
def _summary_of(rows: Rows[Fitted]) -> list[HostArray]:
    return fetch(rows.facts.sums, rows.facts.movement)


def evaluate(
    before: RowSet[Observed | Fitted], x: HostArray, loss: Loss, ridge: float, *, measured: bool = False
) -> Point:
    """`before` are the rows with their targets, or those of an earlier point, from which a movement is `measured`."""
    rows = before.map(_evaluated, x, loss, before.n, measured)
    parts, movements = zip(*rows.each(_summary_of), strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.sum(parts, axis=0)
        gradient = sums[:-2].reshape(x.shape)
        mean_loss = float(sums[-2])
        magnitude = float(sums[-1])
        penalty = ridge / 2 * float(np.vdot(x, x)) if ridge else 0.0
        return Point(
            x=x,
            rows=rows,
            value=mean_loss + penalty if np.isfinite(sums).all() else math.inf,
            magnitude=magnitude + penalty,
            gradient=gradient + ridge * x,
            movement=largest(movements),
        )
