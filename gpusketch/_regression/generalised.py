"""Logistic and Poisson fits. Newton's method finds the optimum, and one weighted least-squares step ends it.

That step is the working problem of iteratively reweighted least squares. It gives the errors from its own factor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._averaging.loop import run_locally
from .._averaging.sizes import chosen_m
from .._base.threads import small_algebra
from .._base.types import HostArray
from .._costs.solvers import has_thin_rows, is_small
from .._families.sampled import LESS
from .._matrix.checked import CheckedMatrix
from .._matrix.rows import Rows, RowSet, Targets
from .._solvers.newton.descent import Descent
from .._solvers.newton.hessian import DEFAULT_Q, SketchedInverseHessians
from .._solvers.newton.line_search import backtrack
from .._solvers.newton.losses import Loss
from .._solvers.newton.objective import Fitted, Point, evaluate
from .._solvers.newton.observed import Observed
from .absorbed import sparse_equations
from .fit import Wanted
from .linear import absorbs

# Of the objective. The weights in the Hessian, and so the errors, are then right to about its root.
_TOL = 1e-18
_ABSORBED_TOL = 1e-15  # a fixed effect whose rows are all 0 falls for ever, and gains only a factor e a step
_MOST_STEPS = 100
_LEAST_CURVATURE = 1e-60  # far below any that shows in a Hessian, and its reciprocal's square is within range
_SEPARABLE = "the data are separable, so some coefficients grow without bound; drop the columns that separate them"


class Working(NamedTuple):
    matrix: CheckedMatrix
    targets: RowSet[Targets]
    complaint: str  # what kept Newton's method from converging, if anything


def working_problem(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, wanted: Wanted) -> Working:
    optimise = _by_iteration if absorbs(matrix.rows, wanted) else _by_factors
    point, complaint = optimise(matrix, observed, loss, wanted)
    targets = point.rows.map(_working, loss)
    return Working(replace(matrix, rows=targets), targets, complaint)


def _working(rows: Rows[Fitted], loss: Loss) -> Rows[Targets]:
    xp, observed, z = rows.backend.xp, rows.facts.observed, rows.facts.predictions
    with np.errstate(all="ignore"):  # a row without weight may overflow
        _, slope, curvature = loss.terms(xp, z, observed.targets)
        curvature = xp.maximum(curvature, _LEAST_CURVATURE)
        linear = z if observed.offsets is None else z - observed.offsets
        targets, weights = observed.masked(xp, linear - slope / curvature), observed.weighted(xp, curvature)
    return replace(rows, root_weights=xp.sqrt(weights)).knowing(Targets(targets))


def _by_factors(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, wanted: Wanted) -> tuple[Point, str]:
    rows, hessians = matrix.rows, None
    if not is_small(rows.n, rows.d) and not has_thin_rows(rows):
        m = chosen_m(LESS(), rows, None)
        hessians = SketchedInverseHessians(LESS(), wanted.seeding.key, m, DEFAULT_Q, "auto", run_locally)
    with small_algebra(rows.d):
        descent = Descent(matrix, observed, np.zeros(rows.d), loss, _TOL, _MOST_STEPS, lambda _: wanted.after_pass(1))
        complaint = descent.run(hessians)
    # The rest of each complaint advises arguments that only newton_sketch has.
    return descent.point, _SEPARABLE if "separable" in complaint else complaint.split(";")[0]


def _by_iteration(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, wanted: Wanted) -> tuple[Point, str]:
    """Damped Newton steps, each solved without a d×d matrix."""
    point = evaluate(observed, np.zeros(matrix.rows.d), loss, 0.0)
    matrix.require_finite()
    for _ in range(_MOST_STEPS):
        equations = sparse_equations(replace(matrix, rows=point.rows), left_out=[])
        # The gradient is Aᵀ times weighted residuals, whose length is about the root of the objective's size.
        direction = -equations.solve_precisely(point.gradient[:, None], np.sqrt([point.magnitude]))[:, 0]
        gap = -float(point.gradient @ direction) / 2
        found = backtrack(point, direction, loss, 0.0)
        point = point if found is None else found[0]
        wanted.after_pass(1)
        if gap <= _ABSORBED_TOL * point.magnitude:
            return point, _SEPARABLE if _focus_slides(point, direction, wanted) else ""
        if found is None:
            return point, "no step lowers the objective"
    return point, f"it stopped after {_MOST_STEPS} steps"


def _focus_slides(point: Point, direction: HostArray, wanted: Wanted) -> bool:
    """That fixed effects slide is usual, and does the focus no harm."""
    moves, sizes = np.abs(direction[wanted.positions]), np.abs(point.x[wanted.positions])
    return point.movement.crawls and bool((moves > sizes / _MOST_STEPS).any())
