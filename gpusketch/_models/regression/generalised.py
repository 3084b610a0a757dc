"""Logistic and Poisson fits. Newton's method finds the optimum, and one weighted least-squares step ends it.

That step is the working problem of iteratively reweighted least squares. It gives the errors from its own factor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.threads import small_algebra
from ..._base.types import HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, Targets
from ..._estimate.loop import run_locally
from ..._estimate.sizes import chosen_m
from ..._sketch.families.sampled import LESS
from ..lstsq.costs import has_thin_rows, is_small
from ..newton.descent import Descent, Outcome
from ..newton.hessian import SKETCHES_PER_STEP, SketchedInverseHessians
from ..newton.line_search import backtrack
from ..newton.losses import Loss
from ..newton.objective import Fitted, Point, evaluate
from ..newton.observed import Observed
from .absorbed import sparse_equations
from .fit import FitOptions
from .linear import absorbs

# Of the objective. The weights in the Hessian, and so the errors, are then right to about its root.
_TOL = 1e-18
_ABSORBED_TOL = 1e-15  # a fixed effect whose rows are all 0 falls for ever, and gains only a factor e a step
_MOST_STEPS = 100  # as in newton_sketch; a fit takes about ten
_LEAST_CURVATURE = 1e-60  # far below any that shows in a Hessian, and its reciprocal's square is within range
# The outcomes' own words advise arguments that only newton_sketch has.
_COMPLAINTS = {
    Outcome.SEPARABLE: (
        "the data are separable, so some coefficients grow without bound; drop the columns that separate them"
    ),
    Outcome.LOST_IN_ROUNDING: "rounding hides some of the coefficients",
    Outcome.NO_DESCENT: "no step lowers the objective",
    Outcome.OUT_OF_STEPS: f"it stopped after {_MOST_STEPS} steps",
}


class Working(NamedTuple):
    matrix: CheckedMatrix
    targets: RowSet[Targets]
    complaint: str | None = None  # what kept Newton's method from converging


class _Optimum(NamedTuple):
    point: Point
    outcome: Outcome


def working_problem(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, options: FitOptions) -> Working:
    optimise = _by_iteration if absorbs(matrix.rows, options) else _by_factors
    point, outcome = optimise(matrix, observed, loss, options)
    targets = point.rows.map(_working, loss)
    return Working(replace(matrix, rows=targets), targets, _COMPLAINTS.get(outcome))


def _working(rows: Rows[Fitted], loss: Loss) -> Rows[Targets]:
    xp = rows.backend.xp
    observed = rows.facts.observed
    z = rows.facts.predictions
    with np.errstate(all="ignore"):  # a row without weight may overflow
        _, slope, curvature = loss.terms(xp, z, observed.targets)
        curvature = xp.maximum(curvature, _LEAST_CURVATURE)
        linear = z if observed.offsets is None else z - observed.offsets
        targets = observed.masked(xp, linear - slope / curvature)
        weights = observed.weighted(xp, curvature)
    return replace(rows, root_weights=xp.sqrt(weights)).knowing(Targets(targets))


def _by_factors(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, options: FitOptions) -> _Optimum:
    rows, hessians = matrix.rows, None
    if not is_small(rows.n, rows.d) and not has_thin_rows(rows):
        m = chosen_m(LESS(), rows, None)
        hessians = SketchedInverseHessians(LESS(), options.seeding.key, m, SKETCHES_PER_STEP, "auto", run_locally)
    with small_algebra(rows.d):
        start = np.zeros(rows.d)
        descent = Descent(
            matrix, observed, start, loss, tol=_TOL, max_iter=_MOST_STEPS, watch=lambda _: options.after_pass(1)
        )
        outcome = descent.run(hessians)
    return _Optimum(descent.point, outcome)


def _by_iteration(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, options: FitOptions) -> _Optimum:
    """Damped Newton steps, each solved without a d×d matrix."""
    point = evaluate(observed, np.zeros(matrix.rows.d), loss, 0.0)
    matrix.require_finite()
    for _ in range(_MOST_STEPS):
        equations = sparse_equations(replace(matrix, rows=point.rows), left_out=[])
        # The gradient is Aᵀ times weighted residuals, whose length is about the root of the objective's size.
        direction = -equations.solve_precisely(point.gradient[:, None], np.sqrt([point.magnitude]))[:, 0]
        gap = -float(point.gradient @ direction) / 2
        found = backtrack(point, direction, loss, 0.0)
        point = point if found is None else found.point
        options.after_pass(1)
        if gap <= _ABSORBED_TOL * point.magnitude:
            return _Optimum(
                point, Outcome.SEPARABLE if _focus_diverges(point, direction, options) else Outcome.CONVERGED
            )
        if found is None:
            return _Optimum(point, Outcome.NO_DESCENT)
    return _Optimum(point, Outcome.OUT_OF_STEPS)


def _focus_diverges(point: Point, direction: HostArray, options: FitOptions) -> bool:
    """That some fixed effects grow without bound is usual, and does the focus no harm."""
    moves = np.abs(direction[options.positions])
    sizes = np.abs(point.x[options.positions])
    return point.movement.is_down_a_flat_tail and bool((moves > sizes / _MOST_STEPS).any())
