"""Least squares by the cheapest route that keeps all the digits, for `lstsq` and `regress` alike.

Every route finds a rough inverse and a first guess, and then refines that against A itself (`refinement.py`). The
inverse is that of AᵀA where this is cheap and A is well-conditioned, and otherwise that of a sketch. A sketch gives
variances too: within `tol` as it is, or exactly for a focus, whose unit vectors are further right-hand sides.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._backends.algebra import HOST
from ..._backends.protocol import Gram
from ..._base.device import fetch, to_host
from ..._base.errors import RankDeficientError
from ..._base.random import Batch
from ..._base.types import FLOAT32, FLOAT64, Array, HostArray
from ..._data.checked import EXACT_ENTRIES, CheckedMatrix
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries
from ..._estimate.goal import StoppingRule
from ..._estimate.inversion import check_sketch_size, chosen_m, make_inverter
from ..._estimate.job import Job, Stages
from ..._estimate.loop import report_rejections, sums_of
from ..._estimate.plan import tuned_to_noise
from ..._estimate.routes import fastest_record
from ..._estimate.sums import OneSketch
from ..._linalg.absorbed import Absorbed, Dependence, explicit_columns
from ..._linalg.factor import EPSILON, ONE_PASS_LIMIT, ONE_PASS_SQUARES, Factor, has_room, require_room
from ..._linalg.factorize import factor_from, factorize, rounded_factor, worst_noise
from ..._linalg.gram import gram_of
from ..._linalg.noise import spectral_noise
from ..._linalg.null_space import dependent_columns, may_be_dependent, row_space_of
from ..._linalg.roots import InverseColumns, InverseRoot
from ..._linalg.sparse_equations import Nullity
from ..._linalg.targets import SPECTRAL, Target
from ..._linalg.widths import Allowance
from ..._sketch.families.sampled import LESS
from ..._sketch.leverage.pilot import PILOT_ONE_PASS_LIMIT, factor_of_sketch
from .costs import (
    has_thin_rows,
    is_small,
    iterating_beats_factoring,
    preconditioner_rows,
    quick_preconditioner_rows,
    refinement_is_cheap,
    rounded_solve_pays,
    sketch_beats_second_pass,
    sketched_solve_pays,
)
from .passes import gradient_of, scaled_targets, squared_residuals_of
from .preconditioners import (
    Preconditioner,
    SketchedProblem,
    careful_sketch,
    looks_ill_conditioned,
    quick_sketch,
    spread_targets_of,
)
from .refinement import Problem, Refined, refine
from .request import KnownInverse, Request, Solution, Variances
from .wide import solve_dual, solve_wide

# The normal equations err by the condition number times what a QR factorisation does.
_HARMLESS_CONDITION = 8.0
CONFIDENCE = 0.95  # of every bound in a regression
_EXACT_ROUNDING = 1e-10  # up to here a variance counts as exact, and is spared a second Gram matrix
# How far each coefficient may be from the solution, in units of its standard error.
_EXACT_COEFFICIENTS, _ROUGH_COEFFICIENTS = 1e-7, 1e-4
_EXACT_COLUMNS = 1e-7  # relative, for a column of the inverse. Its diagonal entry then has twice as many digits
_FIRST_ERROR = 0.25  # of the residual's norm: the sketched problem's solution is off by about √(d/m) of that

_MOST_CONTRACTION = 0.005  # of a rounded factor. Beyond it, the further passes cost what the narrower width saves
_STEP_RISK = 1e-6  # that a last step gains less than the bound says

_LARGEST_SHARE = 5  # of an error that has a random direction: no coefficient gets more than this over √d
_ABSORBED_ACCURACY = 1e-9  # of the residual's norm, for the gradient: a hundred times what the iteration aims at
_ABSORBED_ROUNDS = 4  # One is usual, and a second follows a large offset.
_ROUNDINGS = 100  # in a fresh gradient


def solve(matrix: CheckedMatrix, targets: RowSet[Targets], request: Request) -> Solution:
    rows, units = scaled_targets(targets)
    found = next(filter(None, _attempts(matrix, rows, len(units), request)))
    if (units == 1).all():
        return found
    refined = replace(found.refined, x=found.refined.x * units, residual_norm=found.refined.residual_norm * units)
    return replace(found, refined=refined)


def _attempts(matrix: CheckedMatrix, rows: RowSet[Targets], count: int, request: Request) -> Iterator[Solution | None]:
    """The routes worth a try, in order. One that fails gives None, and the Gram matrix makes that good."""
    wanted = request.variances
    if wanted is None and matrix.ridge and rows.n <= rows.d and isinstance(rows, Rows) and not rows.algebra.on_device:
        dual = solve_dual(matrix, rows)
        yield None if dual is None else Solution("wide", dual, Dependence.counted(rows.d, 0))
    if wanted is None and rows.n < rows.d and isinstance(rows, Rows):
        refined, rank = solve_wide(matrix, rows)
        yield Solution("wide", refined, Dependence.counted(rows.d, rows.d - rank))
    if wanted is not None and absorbs(rows, wanted):
        yield _by_absorbing(matrix, rows, wanted, request)
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    if wanted is not None:
        yield from _sketches_for_variances(matrix, rows, wanted, request)
    elif rows.n >= rows.d and (request.family is not None or (request.automatic and request.m is not None)):
        yield _by_careful_sketch(matrix, _problem(matrix, rows, request), request)
    elif request.automatic and not is_small(rows.n, rows.d):
        yield from _cheapest_for_x(matrix, rows, count, request)
    yield _by_gram(matrix, rows, request, gram_of(rows, targets=True), ONE_PASS_LIMIT)


def absorbs(rows: RowSet[object], wanted: Variances) -> bool:
    """Whether the effects are left to an iteration."""
    if not rows.sparse or not wanted.is_focused:
        return False
    return not has_room(rows.d) or (not wanted.needs_root and iterating_beats_factoring(rows, len(wanted.positions)))


def _cheapest_for_x(
    matrix: CheckedMatrix, rows: RowSet[Targets], count: int, request: Request
) -> Iterator[Solution | None]:
    problem = _problem(matrix, rows, request)
    accuracy = max(request.accuracy, EPSILON)

    if rounded_solve_pays(rows, count, accuracy):
        yield _by_rounding(matrix, problem, count, request)

    # An ill-conditioned A needs a sketch or a second Gram matrix. Only if the sketch is cheaper is that worth knowing.
    could_sketch = has_thin_rows(rows) or sketch_beats_second_pass(rows, count, accuracy)
    if could_sketch and not has_thin_rows(rows) and looks_ill_conditioned(matrix):
        yield _by_careful_sketch(matrix, problem, request)
    elif sketched_solve_pays(rows, count, accuracy):  # With many columns, it costs less than even one Gram matrix.
        yield _by_quick_sketch(matrix, problem, request, quick_preconditioner_rows(rows, count, accuracy))
        yield _by_careful_sketch(matrix, problem, request)
    else:
        # The Gram matrix may still show that A is ill-conditioned, although the sample did not.
        equations = gram_of(rows, targets=True)
        factor = factor_from(matrix, equations, limit=PILOT_ONE_PASS_LIMIT)
        if factor is None and could_sketch:
            yield _by_careful_sketch(matrix, problem, request)
        yield _by_gram(matrix, rows, request, equations, PILOT_ONE_PASS_LIMIT, factor)


def _sketches_for_variances(
    matrix: CheckedMatrix, rows: RowSet[Targets], wanted: Variances, request: Request
) -> Iterator[Solution | None]:
    rough = _share_of_residual(rows, _ROUGH_COEFFICIENTS) / _FIRST_ERROR
    if wanted.tol is not None and (sketched_solve_pays(rows, 1, rough) or rounded_solve_pays(rows, 1, rough)):
        yield _by_estimate(matrix, rows, wanted, request, wanted.tol)
    count = 1 + len(wanted.positions)
    accuracy = _share_of_residual(rows, _EXACT_COEFFICIENTS) / _FIRST_ERROR
    if wanted.is_focused and not wanted.needs_root and sketched_solve_pays(rows, count, accuracy):
        m = quick_preconditioner_rows(rows, count, accuracy)
        problem = _problem(matrix, rows.map(_with_zero_targets, count - 1), request)
        yield _by_quick_sketch(matrix, problem, request, m)
        yield _by_careful_sketch(matrix, problem, request, m)


def _share_of_residual(rows: RowSet[object], per_coefficient: float) -> float:
    """The ‖A·(x - x*)‖ that gives this accuracy, over the residual's norm."""
    return per_coefficient * max(math.sqrt(rows.d) / _LARGEST_SHARE, 1.0) / math.sqrt(rows.n)


def _problem(matrix: CheckedMatrix, rows: RowSet[Targets], request: Request) -> Problem:
    return Problem(rows, matrix.ridge, share_of_fit=request.accuracy, after_pass=request.after_pass)


def _restricted(
    matrix: CheckedMatrix, preconditioner: Preconditioner, unridged: Factor, request: Request
) -> tuple[Preconditioner, Dependence]:
    """To the solution of least norm, or for a regression to the one without dependent columns."""
    d, wanted = matrix.rows.d, request.variances
    if wanted is None or not unridged.null.size:
        root = preconditioner.root.within(row_space_of(unridged))
        return preconditioner.with_root(root), Dependence.counted(d, d - preconditioner.rank)
    # A focus that the effects span has no estimate, so they go first.
    order = np.argsort(explicit_columns(matrix.rows, wanted.positions), kind="stable") if wanted.is_focused else None
    exchange = dependent_columns(unridged, matrix.rows.dtype, order)
    dependence = Dependence(Nullity.known(len(exchange.dropped)), exchange, exchange.vectors)
    return preconditioner.with_root(preconditioner.root.without(exchange)), dependence


def _by_gram(
    matrix: CheckedMatrix,
    rows: RowSet[Targets],
    request: Request,
    equations: Gram,
    limit: float,
    known: Factor | None = None,
) -> Solution:
    """`limit` is the amplification up to which one Gram matrix is trusted, and `known` its factor."""
    wanted = request.variances
    allowed = 0.0 if wanted is None else _EXACT_ROUNDING
    factor = unridged = known or factorize(matrix, allowed, known=equations, limit=limit).factor
    if matrix.ridge and may_be_dependent(factor, matrix.ridge):
        unridged = factorize(CheckedMatrix(rows.promoted(), labels=matrix.labels), known=equations).factor
    # The rounding of a first pass, which a second one only lessens.
    contraction = worst_noise(rows, equations, factor.correlation) * factor.amplification**2
    preconditioner, dependence = _restricted(matrix, Preconditioner.of(factor, contraction), unridged, request)

    # The guess of an ill-conditioned problem would be mostly rounding, which the refinement is slow to remove.
    root = preconditioner.root
    start = root.times(equations.right if contraction < 1 else 0 * equations.right)
    if refinement_is_cheap(rows, start.shape[1]) or not _needs_no_refinement(factor):
        refined = replace(refine(_problem(matrix, rows, request), preconditioner, start), steps=0)
    else:
        x, squares = fetch(start, rows.sum(squared_residuals_of, start))
        refined = Refined.direct(x, np.sqrt(squares))
    if wanted is None:
        return Solution("exact", refined, dependence)
    deviations = root.deviations() if factor.null.size else factor.deviations
    return Solution(
        "exact", refined, dependence, KnownInverse(deviations[wanted.positions], factor.rounding, root=root)
    )


def _by_rounding(matrix: CheckedMatrix, problem: Problem, count: int, request: Request) -> Solution | None:
    """None unless the rounded rows show A well-conditioned and of full rank."""
    found = rounded_factor(
        matrix, _MOST_CONTRACTION, Allowance(request.seeding.key, _MOST_CONTRACTION, risk=_STEP_RISK)
    )
    if found is None or may_be_dependent(found.factor, matrix.ridge):
        return None
    factor, d = found.factor, matrix.rows.d
    contraction = factor.rounding + spectral_noise(factor, matrix.ridge, _STEP_RISK)
    refined = refine(problem, Preconditioner.of(factor, contraction), np.zeros((d, count)))
    return Solution("rounded", refined, Dependence.counted(d, 0)) if refined.converged else None


def _by_quick_sketch(matrix: CheckedMatrix, problem: Problem, request: Request, m: int) -> Solution | None:
    sketched = quick_sketch(matrix, problem.rows, request.seeding.key, m)
    return None if sketched is None else _from_sketch(matrix, problem, request, sketched, sketched.factor)


def _by_careful_sketch(
    matrix: CheckedMatrix, problem: Problem, request: Request, m: int | None = None
) -> Solution | None:
    rows, ridge = problem.rows, matrix.ridge
    if request.m is not None and request.family is None:  # With a family, the caller's m is for its sketches.
        m = request.m
        check_sketch_size(m, "none", ridge, rows.d)
    sketched = careful_sketch(matrix, rows, request.seeding.key, m or preconditioner_rows(rows))
    if sketched is None:
        return None
    unridged: Factor | None = sketched.factor
    if ridge and may_be_dependent(sketched.factor, ridge):
        # Under a ridge the entries' own rounding does not count.
        unridged = factor_of_sketch(replace(matrix, ridge=0.0, input_precision=EXACT_ENTRIES), sketched.matrix)
    # A ridge solution lies in the span of the rows as they are, which float32 sums cannot tell from one close to it.
    if unridged is None or (ridge and unridged.null.size and rows.dtype == FLOAT32):
        return None
    return _from_sketch(matrix, problem, request, sketched, unridged)


def _from_sketch(
    matrix: CheckedMatrix, problem: Problem, request: Request, sketched: SketchedProblem, unridged: Factor
) -> Solution | None:
    preconditioner, dependence = _restricted(matrix, Preconditioner.of(sketched.factor), unridged, request)
    if request.variances is not None:
        return _for_focus(problem, request.variances.positions, sketched, preconditioner, dependence)
    start = sketched.solution(preconditioner.root, problem.ridge)
    if request.family is not None:
        averaged = _averaged_root(Stages(matrix, request.family, request.seeding), request.m, request.q or 1)
        preconditioner = replace(preconditioner, root=averaged.within(row_space_of(unridged)))
    refined = refine(problem, preconditioner, start)
    return Solution("sketch", refined, dependence) if refined.converged else None


@reads_no_entries
def _with_zero_targets(rows: Rows[Targets], count: int) -> Rows[Targets]:
    values = rows.backend.xp.zeros((rows.n, 1 + count))
    values[:, :1] = rows.facts.values
    return rows.knowing(Targets(values))


def _for_focus(
    problem: Problem,
    positions: HostArray,
    sketched: SketchedProblem,
    preconditioner: Preconditioner,
    dependence: Dependence,
) -> Solution | None:
    rows, count = problem.rows, len(positions)
    # Each unit vector is as long as its column, which keeps the solutions within range.
    lengths = sketched.factor.scale[positions]
    own = np.arange(1, 1 + count)  # each one's place among the right-hand sides, after y
    pull = np.zeros((rows.d, 1 + count))
    pull[positions, own] = lengths
    shares = np.r_[_share_of_residual(rows, _EXACT_COEFFICIENTS), np.full(count, _EXACT_COLUMNS)]
    start = sketched.solution(preconditioner.root, 0.0, pull)
    found = refine(replace(problem, pull=pull, share_of_residual=shares), preconditioner, start)
    if not found.converged:
        return None

    # For q close to Q·e, 2·eᵀq - ‖A·q‖² is off from eᵀQe only by ‖A·(q - Q·e)‖².
    sizes = np.sqrt(2 * lengths * found.x[positions, own] - found.residual_norm[1:] ** 2)
    divisors = np.where(sizes > 0, sizes, 1.0)
    error = 2 * float((found.error[1:] / divisors).max())  # twice, since it was measured in the sketch's norm
    algebra = preconditioner.root.algebra
    columns = InverseColumns(algebra, algebra.put(found.x[:, 1:] / divisors), sizes / lengths, error)
    rounding = EPSILON * preconditioner.amplification * math.sqrt(rows.d)
    refined = replace(found, x=found.x[:, :1], residual_norm=found.residual_norm[:1])
    return Solution("sketch", refined, dependence, KnownInverse(columns.deviations, error**2 + rounding, columns))


def _by_estimate(
    matrix: CheckedMatrix, rows: RowSet[Targets], wanted: Variances, request: Request, tol: float
) -> Solution | None:
    """None for dependent columns, which an estimate of the inverse does not allow."""
    algebra = rows.algebra
    diagonal = Target()
    products: list[Array] = []  # (S·A)ᵀ·S·y, for each sketch that is drawn

    def note_product(sketch: Array, batch: Batch) -> None:
        sketched_target = rows.sum(spread_targets_of, batch).astype(sketch.dtype)
        products.append(rows.backend.transposed_matmul(sketch, sketched_target).astype(FLOAT64))

    job = Job(rule=StoppingRule(tol, diagonal, CONFIDENCE), target=diagonal, watch_sketch=note_product)
    try:
        record = fastest_record(Stages(replace(matrix, is_casual=True), LESS(), request.seeding), job)
    except RankDeficientError:
        return None
    root = InverseRoot(algebra, algebra.put(record.root).astype(FLOAT64, copy=False))
    start = np.zeros((rows.d, 1))
    if products and isinstance(record.sums, OneSketch) and record.aim and not record.aim.rescored:
        start = record.sums.gamma * root.times(products[-1])  # the sketched problem's solution
    problem = replace(_problem(matrix, rows, request), share_of_residual=_share_of_residual(rows, _ROUGH_COEFFICIENTS))
    preconditioner = Preconditioner.from_estimate(root)
    if record.sums is None:
        preconditioner = replace(preconditioner, contraction=record.bound(SPECTRAL, 1 - _STEP_RISK).total)
    refined = refine(problem, preconditioner, start)
    inverse = KnownInverse(root.deviations()[wanted.positions], record.bound(diagonal, CONFIDENCE).total, root=root)
    route = record.route if record.sums is None else "sketch"
    return Solution(route, refined, Dependence.counted(rows.d, 0), inverse) if refined.converged else None


def _by_absorbing(matrix: CheckedMatrix, rows: RowSet[Targets], wanted: Variances, request: Request) -> Solution | None:
    """A fresh gradient has the last word. It shows an effect that the iteration has wrongly taken for dependent."""
    inverse = Absorbed(matrix, explicit_columns(rows, wanted.positions))
    x = np.zeros((rows.d, 1))
    for round_number in range(_ABSORBED_ROUNDS + 1):
        sums = to_host(rows.sum(gradient_of, x, True).value)
        gradient, norm = sums[:-1], np.sqrt(sums[-1])
        request.after_pass(1)
        roundings = _ROUNDINGS if round_number >= 2 else 1  # After one round, what is left is mostly not rounding.
        allowed = _ABSORBED_ACCURACY * norm + roundings * EPSILON * np.linalg.norm(inverse.scale[:, None] * x)
        error = np.linalg.norm(inverse.root.matrix.T @ gradient, axis=0)
        is_fitted = error <= allowed + EPSILON * inverse.amplification * norm
        converged = bool((is_fitted & (inverse.effects.imbalance(gradient) <= allowed)).all())
        if converged or round_number == _ABSORBED_ROUNDS:
            break
        x = x + inverse.solve(gradient, norm)

    dependence = inverse.dependence()
    converged &= inverse.effects.converged
    if not converged and has_room(rows.d):
        return None
    refined = Refined(dependence.exchange.applied(HOST, x), converged, round_number, norm, error)
    deviations = InverseRoot(HOST, inverse.root.matrix[wanted.positions]).deviations()
    known_to = _ABSORBED_ACCURACY + _ROUNDINGS * EPSILON * inverse.amplification
    return Solution(
        "absorbed", refined, dependence, KnownInverse(deviations, known_to, None, inverse.root, inverse.effects)
    )


def _needs_no_refinement(factor: Factor) -> bool:
    if factor.null.size or factor.amplification > _HARMLESS_CONDITION:
        return False
    stretch = float(factor.algebra.spectral_norms(factor.root / factor.algebra.put(factor.scale))[0])
    return factor.amplification * stretch <= _HARMLESS_CONDITION


def _averaged_root(stages: Stages, m: int | None, q: int) -> InverseRoot:
    m = chosen_m(stages.family, stages.matrix.rows, m)
    prepared = stages.prepared
    inverter = make_inverter(prepared, tuned_to_noise(prepared, stages.source, m, q), m, "auto")
    sums = sums_of(inverter, range(q)).under(inverter.algebra)
    root: Array = sums.root_by(inverter.algebra, inverter.whitener)
    report_rejections(q, int(sums.kept), m)
    return InverseRoot(inverter.algebra, root)
