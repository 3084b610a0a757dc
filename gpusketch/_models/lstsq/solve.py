"""The least-squares solution of least norm, by the cheapest route that keeps all the digits.

Every route finds a preconditioner and a first guess, and then refines that against A itself (`refinement.py`). The
preconditioner is the factor of AᵀA where that is cheap and A is well-conditioned, and otherwise the factor of a sketch.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Gram
from ..._base.device import fetch, to_host
from ..._base.random import Seeding
from ..._base.types import FLOAT32, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, Targets
from ..._estimate.inversion import make_inverter
from ..._estimate.job import Stages
from ..._estimate.loop import report_rejections, sums_of
from ..._estimate.plan import tuned_to_noise
from ..._estimate.sizes import check_sketch_size, chosen_m
from ..._linalg.factor import EPSILON, ONE_PASS_LIMIT, ONE_PASS_SQUARES, Factor, require_room
from ..._linalg.factorize import factor_from, factorize
from ..._linalg.gram import gram_of
from ..._linalg.roots import InverseRoot
from ..._linalg.row_space import may_be_dependent, row_space_of
from ..._sketch.families.base import Family
from ..._sketch.leverage.pilot import PILOT_ONE_PASS_LIMIT, factor_of_sketch
from .costs import (
    has_thin_rows,
    is_small,
    preconditioner_rows,
    quick_preconditioner_rows,
    refinement_is_cheap,
    sketch_beats_second_pass,
    sketched_solve_pays,
)
from .passes import squared_residuals_of
from .preconditioners import (
    Preconditioner,
    SketchedProblem,
    careful_sketch,
    from_normal_equations,
    looks_ill_conditioned,
    quick_sketch,
    solving,
)
from .refinement import Problem, Refined, refine
from .wide import solve_wide

# The normal equations err by the condition number times what a QR factorisation does.
_HARMLESS_CONDITION = 8.0
_MODEST_EXPONENT = 30  # targets within 2 to this power of 1 need no scaling, which would copy them


@dataclass(frozen=True)
class SolverOptions:
    """What the caller has chosen."""

    automatic: bool
    family: Family | None  # of an averaged preconditioner
    m: int | None
    q: int | None
    seeding: Seeding


class Solution(NamedTuple):
    refined: Refined
    rank: int


class ScaledTargets(NamedTuple):
    rows: RowSet[Targets]  # with a matrix of targets
    units: HostArray  # that they have been divided by


def scaled_targets(rows: RowSet[Targets]) -> ScaledTargets:
    """Powers of two scale exactly, and keep the squares within range."""
    exponents = np.frexp(np.max(rows.each(_target_peaks), axis=0))[1] - 1
    units = np.ldexp(1.0, np.where(np.abs(exponents) > _MODEST_EXPONENT, exponents, 0))
    return ScaledTargets(rows.map(_with_scaled_targets, units), units)


def _target_peaks(rows: Rows[Targets]) -> HostArray:
    values = rows.facts.values.reshape(rows.n, -1)
    return to_host(rows.backend.xp.maximum(values.max(axis=0), -values.min(axis=0)))


def _with_scaled_targets(rows: Rows[Targets], units: HostArray) -> Rows[Targets]:
    values = rows.facts.values.reshape(rows.n, -1)
    return rows.knowing(Targets(values if (units == 1).all() else values / rows.backend.asarray(units)))


def solve(matrix: CheckedMatrix, problem: Problem, targets: int, options: SolverOptions) -> Solution:
    rows = problem.rows
    if rows.n < rows.d and isinstance(rows, Rows):
        return Solution(*solve_wide(matrix, rows))
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    if rows.n >= rows.d and (options.family is not None or (options.automatic and options.m is not None)):
        found = _by_careful_sketch(matrix, problem, options)
    elif options.automatic and not is_small(rows.n, rows.d):
        found = _by_cheapest_way(matrix, problem, targets, options)
    else:
        found = None
    return found or _by_gram(matrix, problem, gram_of(rows, targets=True), ONE_PASS_LIMIT)


def _by_cheapest_way(matrix: CheckedMatrix, problem: Problem, targets: int, options: SolverOptions) -> Solution | None:
    rows = problem.rows
    accuracy = max(problem.share_of_fit, EPSILON)

    # An ill-conditioned A needs a sketch or a second Gram matrix. Only if the sketch is cheaper is that worth knowing.
    could_sketch = has_thin_rows(rows) or sketch_beats_second_pass(rows, targets, accuracy)
    if could_sketch and not has_thin_rows(rows) and looks_ill_conditioned(matrix):
        return _by_careful_sketch(matrix, problem, options)

    # With many columns, a sketch and its iteration cost less than even one Gram matrix.
    if sketched_solve_pays(rows, targets, accuracy):
        m = quick_preconditioner_rows(rows, targets, accuracy)
        sketched = quick_sketch(matrix, rows, options.seeding.key, m)
        found = None if sketched is None else _refined_from(sketched, Preconditioner.of(sketched.factor), problem)
        return found or _by_careful_sketch(matrix, problem, options)

    # The Gram matrix may still show that A is ill-conditioned, although the sample did not.
    equations = gram_of(rows, targets=True)
    factor = factor_from(matrix, equations, limit=PILOT_ONE_PASS_LIMIT)
    found = _by_careful_sketch(matrix, problem, options) if factor is None and could_sketch else None
    return found or _by_gram(matrix, problem, equations, PILOT_ONE_PASS_LIMIT, factor)


def _by_gram(
    matrix: CheckedMatrix, problem: Problem, equations: Gram, limit: float, known: Factor | None = None
) -> Solution:
    """`limit` is the amplification up to which one Gram matrix is trusted, and `known` its factor."""
    rows, ridge = problem.rows, matrix.ridge
    factor = unridged = known or factorize(matrix, known=equations, limit=limit).factor
    if ridge and may_be_dependent(factor, ridge):
        unridged = factorize(CheckedMatrix(rows.promoted(), labels=matrix.labels), known=equations).factor
    preconditioner = from_normal_equations(equations, rows, factor)
    preconditioner = preconditioner.with_root(preconditioner.root.within(row_space_of(unridged)))
    # The guess of an ill-conditioned problem would be mostly rounding, which the refinement is slow to remove.
    right = equations.right if preconditioner.contraction < 1 else 0 * equations.right
    preconditioner = solving(preconditioner, right)
    if refinement_is_cheap(rows, right.shape[1]) or not _needs_no_refinement(factor):
        return Solution(replace(refine(problem, preconditioner), steps=0), factor.rank)
    x, squares = fetch(preconditioner.start, rows.sum(squared_residuals_of, preconditioner.start))
    return Solution(Refined.direct(x, np.sqrt(squares)), factor.rank)


def _needs_no_refinement(factor: Factor) -> bool:
    if factor.null.size or factor.amplification > _HARMLESS_CONDITION:
        return False
    stretch = float(factor.algebra.spectral_norms(factor.root / factor.algebra.put(factor.scale))[0])
    return factor.amplification * stretch <= _HARMLESS_CONDITION


def _by_careful_sketch(matrix: CheckedMatrix, problem: Problem, options: SolverOptions) -> Solution | None:
    """None if the sketch has failed, which the Gram matrix then makes good."""
    rows, ridge = problem.rows, matrix.ridge
    m = options.m if options.family is None else None  # with a family, the caller's m is for its sketches
    if m is not None:
        check_sketch_size(m, "none", ridge, rows.d)
    sketched = careful_sketch(matrix, rows, options.seeding.key, m or preconditioner_rows(rows))
    if sketched is None:
        return None
    unridged: Factor | None = sketched.factor
    if ridge and may_be_dependent(sketched.factor, ridge):
        unridged = factor_of_sketch(_taken_as_exact(matrix), sketched.matrix)
    # A ridge solution lies in the span of the rows as they are, which float32 sums cannot tell from one close to it.
    if unridged is None or (ridge and unridged.null.size and rows.dtype == FLOAT32):
        return None
    space = row_space_of(unridged)
    preconditioner = Preconditioner.of(sketched.factor)
    preconditioner = preconditioner.with_root(preconditioner.root.within(space))
    if options.family is None:
        return _refined_from(sketched, preconditioner, problem)
    averaged = _averaged_root(Stages(matrix, options.family, options.seeding), options.m, options.q or 1)
    return _refined_from(sketched, preconditioner, problem, averaged.within(space))


def _taken_as_exact(matrix: CheckedMatrix) -> CheckedMatrix:
    """Without its ridge, under which the entries' own rounding does not count."""
    return replace(matrix, ridge=0.0, input_precision=replace(matrix.input_precision, epsilons=np.array(0.0)))


def _refined_from(
    sketched: SketchedProblem, preconditioner: Preconditioner, problem: Problem, root: InverseRoot | None = None
) -> Solution | None:
    """`root` takes the sketch's place once the first guess has been made."""
    started = sketched.started(preconditioner, problem.ridge, None)
    refined = refine(problem, started if root is None else replace(started, root=root))
    return Solution(refined, sketched.factor.rank) if refined.converged else None


def _averaged_root(stages: Stages, m: int | None, q: int) -> InverseRoot:
    m = chosen_m(stages.family, stages.matrix.rows, m)
    prepared = stages.prepared
    inverter = make_inverter(prepared, tuned_to_noise(prepared, stages.source, m, q), m, "auto")
    sums = sums_of(inverter, range(q)).under(inverter.algebra)
    root: Array = sums.root_by(inverter.algebra, inverter.whitener)
    report_rejections(q, int(sums.kept), m)
    return InverseRoot(inverter.algebra, root)
