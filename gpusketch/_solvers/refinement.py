"""Preconditioned conjugate gradients with iterative refinement, for least squares.

Conjugate gradients alone stall at an error that grows with the condition number. Restarting them
from a freshly computed residual removes that stall.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.compensated import Compensated
from .._base.device import fetch
from .._base.types import HostArray
from .._factor.factor import Factor
from .._matrix.rows import Rows, RowSet, Targets

_EPS = float(np.finfo(float).eps)
_ROUNDS = 6
_STEPS_PER_ROUND = 200
_ROUNDING_SLACK = 30  # a fresh gradient's own rounding error, in units of the goal


@dataclass(frozen=True)
class Refined:
    x: HostArray
    converged: bool
    steps: int
    residual_norm: HostArray


def _gradient_of(rows: Rows[Targets], x: HostArray, with_target: bool) -> Compensated:
    """Aᵀ·diag(w)·(b - A·x), with the squared residuals as a last row."""
    backend, x = rows.backend, rows.backend.asarray(x)
    target = rows.facts.values if with_target else None

    def work(span: range) -> Compensated:
        # With a large residual, the rounding of this sum is what limits the forward error.
        return Compensated(
            backend.residual_gradient(rows, span, x, None if target is None else target[span.start : span.stop])
        )

    total = backend.sum(work, range(rows.n), backend.residual_rows(rows, x.shape[1]))
    return Compensated(*fetch(total.high, total.low))


def _norms(columns: HostArray) -> HostArray:
    return np.linalg.norm(columns, axis=0)


def refine(rows: RowSet[Targets], ridge: float, factor: Factor, root: HostArray, x: HostArray, tol: float) -> Refined:
    """Improve the columns of x, with root·rootᵀ ≈ (AᵀA + ridge·I)⁻¹. Errors are measured as ‖A·(x - x*)‖."""

    def descent(point: HostArray, with_target: bool) -> tuple[HostArray, HostArray]:
        result = rows.sum(_gradient_of, point, with_target).value
        return root.T @ (result[:-1] - ridge * point), np.sqrt(result[-1])

    steps, previous = 0, np.full(x.shape[1], np.inf)
    for round_number in range(_ROUNDS + 1):
        residual, residual_norm = descent(x, True)
        error = _norms(residual)
        # What a backward stable method leaves: A and b disturbed by eps, entry by entry.
        noise = factor.amplification * residual_norm * math.sqrt(factor.rank / rows.n)
        floor = _EPS / 2 * (_norms(factor.scale[:, None] * x) + noise)
        wanted = tol / 2 * _norms(factor.root @ x)
        goal = np.maximum(floor, wanted)
        acceptable = np.maximum(floor * (_ROUNDING_SLACK if round_number >= 2 else 1), wanted)
        converged = bool((error <= acceptable).all()) and (round_number > 0 or not error.any())
        if converged or round_number == _ROUNDS or (round_number > 2 and not (error < previous / 2).any()):
            break
        previous = error

        goal = np.maximum(goal, _EPS * factor.amplification * error)  # as far as one round can get
        change, direction = np.zeros_like(residual), residual.copy()
        for _ in range(_STEPS_PER_ROUND):
            active = error > goal
            if not active.any():
                break
            image = -descent(root @ direction, False)[0]
            curvature = np.sum(direction * image, axis=0)
            length = np.divide(error**2, curvature, out=np.zeros_like(error), where=active & (curvature > 0))
            change += length * direction
            residual = residual - length * image
            shrinkage = np.divide(_norms(residual), error, out=np.zeros_like(error), where=active)
            direction, error = residual + shrinkage**2 * direction, _norms(residual)
            steps += 1
        x = x + root @ change
    return Refined(x, converged, steps, residual_norm)
