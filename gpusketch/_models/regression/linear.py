"""A least-squares fit and the inverse's diagonal from one factor, by the cheapest of four ways.

The Gram matrix gives everything. A sketch is a preconditioner for the coefficients, and gives the variances too: within
`tol` as it is, or exactly for a focus, whose unit vectors are further right-hand sides. Very many sparse columns are
absorbed by an iteration.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base.errors import RankDeficientError
from ..._base.random import Batch
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, Targets
from ..._estimate.goal import StoppingRule, Target
from ..._estimate.job import Job, Stages
from ..._estimate.results.estimate import error_bound
from ..._estimate.routes import fastest_record
from ..._estimate.sums import OneSketch
from ..._linalg.dependence import Independent, without_dependent_columns
from ..._linalg.factor import EPSILON, Factor, has_room, require_room
from ..._linalg.factorize import factorize
from ..._linalg.gram import gram_of
from ..._linalg.roots import InverseRoot
from ..._linalg.sparse_equations import Nullity
from ..._sketch.families.sampled import LESS
from ..lstsq.costs import iterating_beats_factoring, quick_preconditioner_rows, sketched_solve_pays
from ..lstsq.preconditioners import (
    Preconditioner,
    careful_sketch,
    from_normal_equations,
    quick_sketch,
    solving,
    spread_targets_of,
)
from ..lstsq.refinement import Problem, refine
from ..lstsq.solve import scaled_targets
from .absorbed import fit_absorbed
from .fit import Fit, FitOptions
from .sandwich import InverseColumns

CONFIDENCE = 0.95  # of every bound in a regression
_EXACT_ROUNDING = 1e-10  # up to here a variance counts as exact, and is spared a second Gram matrix
# How far each coefficient may be from the solution, in units of its standard error.
_EXACT_COEFFICIENTS, _ROUGH_COEFFICIENTS = 1e-7, 1e-4
_EXACT_COLUMNS = 1e-7  # relative, for a column of the inverse. Its diagonal entry then has twice as many digits
_FIRST_ERROR = 0.25  # of the residual's norm: the sketched problem's solution is off by about √(d/m) of that
_LARGEST_SHARE = 5  # of an error that has a random direction: no coefficient gets more than this over √d


def _share_of_residual(rows: RowSet[object], per_coefficient: float) -> float:
    """The ‖A·(x - x*)‖ that gives this accuracy, over the residual's norm."""
    return per_coefficient * max(math.sqrt(rows.d) / _LARGEST_SHARE, 1.0) / math.sqrt(rows.n)


def absorbs(rows: RowSet[object], options: FitOptions) -> bool:
    """Whether the columns outside the focus are left to an iteration."""
    if not rows.sparse or not options.is_focused:
        return False
    if not has_room(rows.d):
        return True
    return not options.needs_leverage and iterating_beats_factoring(rows, len(options.positions))


def require_a_way(rows: RowSet[object], options: FitOptions) -> None:
    if not absorbs(rows, options):
        sparse_advice = "pass focus=, with the columns whose errors you need"
        require_room(rows.d, sparse_advice if rows.sparse else "use fewer columns, or a sparse matrix and focus=")


def fit_linear(matrix: CheckedMatrix, targets: RowSet[Targets], options: FitOptions) -> Fit:
    rows, (unit,) = scaled_targets(targets)
    if absorbs(rows, options):
        fit = fit_absorbed(matrix, rows, options)
    else:
        fit = _by_sketch(matrix, rows, options) or _by_gram(matrix, rows, options)
    return replace(fit, x=fit.x * unit, residual_norm=fit.residual_norm * unit)


def _by_sketch(matrix: CheckedMatrix, rows: RowSet[Targets], options: FitOptions) -> Fit | None:
    """None where the Gram matrix is cheaper, or the sketch has failed."""
    if options.tol is not None and options.errors == "classical":
        pays = sketched_solve_pays(rows, 1, _share_of_residual(rows, _ROUGH_COEFFICIENTS) / _FIRST_ERROR)
        if pays and (fit := _within_tolerance(matrix, rows, options, options.tol)):
            return fit
    count = 1 + len(options.positions)
    accuracy = _share_of_residual(rows, _EXACT_COEFFICIENTS) / _FIRST_ERROR
    if options.is_focused and not options.needs_leverage and sketched_solve_pays(rows, count, accuracy):
        return _for_focus(matrix, rows, options, quick_preconditioner_rows(rows, count, accuracy))
    return None


def _independent(factor: Factor, rows: RowSet[object]) -> Independent:
    return without_dependent_columns(factor, float(np.finfo(rows.dtype).eps))


def _known(dropped: HostArray) -> Nullity:
    return Nullity(len(dropped), len(dropped), len(dropped))


def _by_gram(matrix: CheckedMatrix, rows: RowSet[Targets], options: FitOptions) -> Fit:
    equations = gram_of(rows, targets=True)
    factor = factorize(matrix, _EXACT_ROUNDING, known=equations).factor
    root, dropped = _independent(factor, rows)
    preconditioner = from_normal_equations(equations, rows, factor)
    preconditioner = solving(preconditioner.with_root(root) if len(dropped) else preconditioner, equations.right)
    found = refine(Problem(rows, 0.0, after_pass=options.after_pass), preconditioner)
    deviations = root.deviations() if len(dropped) else factor.deviations
    return Fit(
        x=found.x[:, 0],
        dropped=dropped,
        nullity=_known(dropped),
        residual_norm=float(found.residual_norm[0]),
        converged=found.converged,
        deviations=deviations[options.positions],
        error=factor.rounding,
        root=root,
    )


def _with_zero_targets(rows: Rows[Targets], count: int) -> Rows[Targets]:
    values = rows.backend.xp.zeros((rows.n, 1 + count))
    values[:, :1] = rows.facts.values
    return rows.knowing(Targets(values))


def _for_focus(matrix: CheckedMatrix, targets: RowSet[Targets], options: FitOptions, m: int) -> Fit | None:
    positions, key = options.positions, options.seeding.key
    count = len(positions)
    rows = targets.map(_with_zero_targets, count)
    sketched = quick_sketch(matrix, rows, key, m) or careful_sketch(matrix, rows, key, m)
    if sketched is None:
        return None
    root, dropped = _independent(sketched.factor, rows)
    preconditioner = Preconditioner.of(sketched.factor)
    preconditioner = preconditioner.with_root(root) if len(dropped) else preconditioner

    # Each unit vector is as long as its column, which keeps the solutions within range.
    lengths = sketched.factor.scale[positions]
    own = np.arange(1, 1 + count)  # each one's place among the right-hand sides, after y
    pull = np.zeros((rows.d, 1 + count))
    pull[positions, own] = lengths
    shares = np.r_[_share_of_residual(rows, _EXACT_COEFFICIENTS), np.full(count, _EXACT_COLUMNS)]
    problem = Problem(rows, 0.0, pull, share_of_residual=shares, after_pass=options.after_pass)
    found = refine(problem, sketched.started(preconditioner, 0.0, pull))
    if not found.converged:
        return None

    # For q close to Q·e, 2·eᵀq - ‖A·q‖² is off from eᵀQe only by ‖A·(q - Q·e)‖².
    sizes = np.sqrt(2 * lengths * found.x[positions, own] - found.residual_norm[1:] ** 2)
    divisors = np.where(sizes > 0, sizes, 1.0)
    error = 2 * float((found.error[1:] / divisors).max())  # twice, since it was measured in the sketch's norm
    return Fit(
        x=found.x[:, 0],
        dropped=dropped,
        nullity=_known(dropped),
        residual_norm=float(found.residual_norm[0]),
        converged=True,
        deviations=sizes / lengths,
        error=error**2 + EPSILON * preconditioner.amplification * math.sqrt(rows.d),
        columns=InverseColumns(root.algebra, root.algebra.put(found.x[:, 1:] / divisors), sizes / lengths, error),
    )


def _within_tolerance(matrix: CheckedMatrix, rows: RowSet[Targets], options: FitOptions, tol: float) -> Fit | None:
    """None for dependent columns, which an estimate of the inverse does not allow."""
    algebra = rows.algebra
    diagonal = Target()
    products: list[Array] = []  # (S·A)ᵀ·S·y, for each sketch that is drawn

    def note_product(sketch: Array, batch: Batch) -> None:
        sketched_target = rows.sum(spread_targets_of, batch).astype(sketch.dtype)
        products.append(rows.backend.transposed_matmul(sketch, sketched_target).astype(FLOAT64))

    job = Job(rule=StoppingRule(tol, diagonal, CONFIDENCE), target=diagonal, watch_sketch=note_product)
    try:
        record = fastest_record(Stages(matrix, LESS(), options.seeding), job)
    except RankDeficientError:
        return None
    root = InverseRoot(algebra, algebra.put(record.root).astype(FLOAT64, copy=False))
    start = np.zeros((rows.d, 1))
    if products and isinstance(record.sums, OneSketch) and record.aim and not record.aim.rescored:
        start = record.sums.gamma * root.times(products[-1])  # the sketched problem's solution
    share = _share_of_residual(rows, _ROUGH_COEFFICIENTS)
    found = refine(
        Problem(rows, 0.0, share_of_residual=share, after_pass=options.after_pass),
        Preconditioner.from_estimate(root, start),
    )
    if not found.converged:
        return None
    nothing = np.empty(0, np.int64)
    return Fit(
        x=found.x[:, 0],
        dropped=nothing,
        nullity=_known(nothing),
        residual_norm=float(found.residual_norm[0]),
        converged=True,
        deviations=root.deviations()[options.positions],
        error=error_bound(record, diagonal, CONFIDENCE),
    )
