"""Logistic and Poisson fits. Newton's method finds the optimum, and one weighted least-squares step ends it.

That step is the working problem of iteratively reweighted least squares. It gives the errors from its own factor.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._base.device import to_host
from ..._base.threads import small_algebra
from ..._base.types import HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import column_squares_of, product_of
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries
from ..._linalg.absorbed import Dependence, explicit_columns
from ..lstsq.costs import is_small
from ..lstsq.request import Request, Solution, Variances
from ..lstsq.solve import absorbs, solve
from ..newton.descent import Descent, Ending
from ..newton.hessian import fastest_hessians
from ..newton.losses import Loss
from ..newton.movement import LONGEST_LOG_STEP
from ..newton.objective import Fitted
from ..newton.observed import Observed
from ..newton.structure import separated_by_dummies

# Of the objective. The weights in the Hessian, and so the errors, are then right to about its root.
_TOL = 1e-18
_MOST_STEPS = 100  # as in newton_sketch; a fit takes about ten
_LEAST_CURVATURE = 1e-60  # far below any that shows in a Hessian, and its reciprocal's square is within range
_INVOLVED = 1e-6  # of a null vector's largest entry, for unit columns: a column with less is there only by rounding

# The endings' own words advise arguments that only newton_sketch has.
_COMPLAINTS = {
    Ending.LOST_IN_ROUNDING: "rounding hides some of the coefficients",
    Ending.NO_DESCENT: "no step lowers the objective",
    Ending.OUT_OF_STEPS: f"it stopped after {_MOST_STEPS} steps",
}


class Optimum(NamedTuple):
    rows: RowSet[Targets]  # of the last least-squares problem
    solution: Solution  # of that problem, which gives the errors
    whole: Solution  # the coefficients. It differs from that only after separation
    diverging: HostArray  # the columns whose coefficients grow without bound
    complaint: str | None = None  # what else kept Newton's method from converging
    fitted: RowSet[Fitted] | None = None  # with their predictions. Rows that were separated have no weight

    @classmethod
    def plain(cls, rows: RowSet[Targets], solution: Solution, complaint: str | None = None) -> "Optimum":
        return cls(rows, solution, solution, np.empty(0, np.int64), complaint)


def fit_generalised(matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, request: Request) -> Optimum:
    wanted = cast(Variances, request.variances)
    if absorbs(matrix.rows, wanted):
        found = _optimum(matrix, observed, loss, request, explicit_columns(matrix.rows, wanted.positions))
        # Otherwise the last step has shown an effect that the iteration cannot resolve.
        if found.solution.route == "absorbed":
            return found
    return _optimum(matrix, observed, loss, request, None)


def _optimum(
    matrix: CheckedMatrix, observed: RowSet[Observed], loss: Loss, request: Request, explicit: HostArray | None
) -> Optimum:
    """Rows that are separated are predicted perfectly, and say nothing more. The fit then goes on without them."""
    rows = matrix.rows

    def descend(some: RowSet[Observed]) -> tuple[Descent, Ending]:
        hessians = (
            fastest_hessians(rows, request.seeding.key) if explicit is None and not is_small(rows.n, rows.d) else None
        )
        descent = Descent(
            matrix,
            some,
            np.zeros(rows.d),
            loss,
            tol=_TOL,
            max_iter=_MOST_STEPS,
            watch=lambda _: request.after_pass(1),
            explicit=explicit,
        )
        with small_algebra(rows.d):
            return descent, descent.run(hessians)

    observed, ways = separated_by_dummies(observed, loss) if rows.sparse else (observed, [])
    descent, ending = descend(observed)
    x = descent.point.x
    was_separated = bool(ways) or ending is Ending.SEPARABLE
    while ending is Ending.SEPARABLE:
        descent, ending = descend(descent.resting.beside(descent.point.rows).map(_from_here))
        x = x + descent.point.x
    for signs in reversed(ways):  # Each goes far enough to outweigh all that comes after it.
        x = x + signs * (LONGEST_LOG_STEP + max(rows.each(_largest_prediction, x)))
    working = descent.point.rows.map(_working, loss)
    solution = solve(replace(matrix, rows=working), working, request)
    if not was_separated:
        return Optimum.plain(working, solution, _COMPLAINTS.get(ending))._replace(fitted=descent.point.rows)

    # A fit to x's own predictions, on all rows, tells which columns are dependent for X's sake alone.
    whole = solve(matrix, rows.map(_with_predictions, x), request)
    lengths = np.sqrt(to_host(rows.sum(column_squares_of)))
    diverging = _involved(solution.dependence, lengths) & ~_involved(whole.dependence, lengths)
    diverging[np.setdiff1d(solution.dependence.dropped, whole.dependence.dropped)] = True
    return Optimum(working, solution, whole, np.flatnonzero(diverging), _COMPLAINTS.get(ending), descent.point.rows)


def _involved(dependence: Dependence, lengths: HostArray) -> HostArray:
    parts = np.abs(dependence.null) * lengths[:, None]
    return (parts > _INVOLVED * parts.max(axis=0)).any(axis=1)


@reads_no_entries
def _from_here(rows: Rows[tuple[Observed, Fitted]]) -> Rows[Observed]:
    """The predictions so far become the offsets."""
    observed, fitted = rows.facts
    return rows.knowing(replace(observed, offsets=fitted.predictions))


def _largest_prediction(rows: Rows[object], x: HostArray) -> float:
    return float(abs(product_of(replace(rows, root_weights=None), x[:, None])).max())


def _with_predictions(rows: Rows[object], x: HostArray) -> Rows[Targets]:
    return rows.knowing(Targets(product_of(replace(rows, root_weights=None), x[:, None])))


@reads_no_entries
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
