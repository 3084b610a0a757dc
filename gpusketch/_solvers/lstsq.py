"""Least squares by the iterative Hessian sketch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._averaging.inversion import make_inverter
from .._averaging.loop import report_rejections, sums_of
from .._averaging.plan import tuned_to_noise
from .._averaging.sizes import check_sketch_size, chosen_m
from .._backends.retreat import within_device_memory
from .._base.checks import check_number, check_optional_integer
from .._base.device import fetch, to_host
from .._base.errors import warn
from .._base.random import Batch, Seeding, seeding_from
from .._base.types import FLOAT64, Array, HostArray, Seed, public
from .._costs.solvers import has_thin_rows, is_small, preconditioner_rows
from .._factor.factor import Factor
from .._factor.full_precision import factor_from_gram, factorize
from .._families.base import Family
from .._families.registry import family_from
from .._families.sampled import LESS
from .._job.stages import Stages
from .._leverage.pilot import PILOT_ONE_PASS_LIMIT, factor_of_sketch, pilot_batch, scatter_of
from .._matrix.checked import CheckedMatrix, check_matrix
from .._matrix.foreign import check_same_index
from .._matrix.rows import Rows, RowSet, Targets
from .refinement import Refined, refine
from .row_space import confined, may_be_dependent, projected, row_space_of
from .wide import solve_wide

_PILOT_NONZEROS = 2  # enough for a preconditioner: a collision costs one more iteration


@public
@dataclass(frozen=True)
class LstsqResult:
    """What `lstsq` returns. With several right-hand sides, norms and variances have one entry for each."""

    x: Array
    converged: bool
    n_iter: int  # 0 for a direct solve
    residual_norm: Any  # ‖√weights·(A·x - b)‖, without the ridge term
    rank: int
    df_resid: int  # the rows of positive weight, less the rank
    columns: tuple[Any, ...] | None  # A's column names

    @property
    def residual_std(self) -> Any:
        """residual_norm / √df_resid. NaN if the fit has no freedom left."""
        return self.residual_norm / math.sqrt(self.df_resid if self.df_resid > 0 else math.nan)

    @property
    def residual_variance(self) -> Any:
        """residual_std²: the `scale` for `gpusketch.stats`. It warns if that is outside the range of float64."""
        deviation = self.residual_std
        sizes = np.asarray(to_host(deviation))
        if ((sizes > 1.3e154) | ((sizes > 0) & (sizes < 1.5e-154))).any():
            warn("residual_variance is outside the range of float64; use residual_std, or rescale b")
        with np.errstate(over="ignore", under="ignore"):
            return deviation * deviation


@within_device_memory
def lstsq(
    A: Any,
    b: Any,
    *,
    ridge: float = 0.0,
    weights: Any = None,
    tol: float | None = None,
    method: str | Family = "auto",
    m: int | None = None,
    q: int | None = None,
    rng: Seed = None,
    backend: str = "auto",
) -> LstsqResult:
    """Minimise Σ wᵢ·(aᵢᵀx - bᵢ)² + ridge·‖x‖², as accurately as a direct solver.

    It starts from the solution of a sketched problem, and runs conjugate gradients on the exact
    gradient with a sketched inverse as preconditioner, under iterative refinement [1]_. Dependent
    columns give the solution of least norm.

    Parameters
    ----------
    b : array_like, (n,) or (n, k)
    tol : float, optional
        Stop once ‖A·(x - x*)‖ ≤ tol·‖A·x‖. By default, go on to the limit of float64.
    method : str or sketch family
        "auto" uses one sparse sign sketch, or a direct solve if the problem is small or very sparse.
        "exact" is always direct. Any other method gives a preconditioner averaged from q sketches (1 by default).

    The other parameters are those of `inverse_covariance`.

    References
    ----------
    .. [1] Epperly, Meier, Nakatsukasa, arXiv:2406.03468.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(500, 3, rng=0)
    >>> gs.lstsq(A, A @ [1.0, 2.0, 3.0]).x.round(12).tolist()
    [1.0, 2.0, 3.0]
    """
    accuracy = 0.0 if tol is None else check_number("tol", tol)
    m, q = check_optional_integer("m", m), check_optional_integer("q", q)
    automatic = isinstance(method, str) and method == "auto"
    family, seeding = (None if q is None else LESS()) if automatic else family_from(method), seeding_from(rng)
    matrix = check_matrix(A, ridge=ridge, weights=weights, backend=backend, skip_zeros=True)
    check_same_index(A=A, b=b, weights=weights)
    rows, shape = matrix.rows.with_targets(b, "b", columns=True)
    # Powers of two scale exactly, and keep the squares within range.
    units = np.ldexp(1.0, np.frexp(np.max(rows.each(_target_peaks), axis=0))[1] - 1)
    rows, n, d = rows.map(_with_scaled_target, units), rows.n, rows.d

    direct = n < d or (family is None and (not automatic or (is_small(n, d) and m is None)))
    if n < d and isinstance(rows, Rows):
        solution, rank = solve_wide(matrix, rows)
    else:
        thin = not direct and family is None and m is None and has_thin_rows(rows)
        factor = factor_from_gram(rows, matrix.ridge, matrix.labels, PILOT_ONE_PASS_LIMIT) if thin else None
        sketched = None if direct or factor else _solve_sketched(matrix, rows, seeding, family, m, q, accuracy)
        solution, rank = sketched or _solve_direct(matrix, rows, accuracy, factor)
    if not solution.converged:
        warn("lstsq did not converge: A is too ill-conditioned; pass ridge=, or drop nearly dependent columns")
    norm = solution.residual_norm * units
    x = matrix.residence.deliver((solution.x * units).reshape(d, *shape[1:]))
    norm = matrix.residence.deliver(norm) if len(shape) == 2 else float(norm[0])
    return LstsqResult(
        x,
        solution.converged,
        solution.steps,
        norm,
        rank,
        max(rows.sum(_weighted_count) - rank, 0),
        matrix.labels.columns,
    )


def _weighted_count(rows: Rows[object]) -> int:
    return rows.n if rows.root_weights is None else int((rows.root_weights > 0).sum())


def _target_peaks(rows: Rows[Targets]) -> HostArray:
    return to_host(abs(rows.facts.values.reshape(rows.n, -1)).max(axis=0))


def _with_scaled_target(rows: Rows[Targets], units: HostArray) -> Rows[Targets]:
    return rows.knowing(Targets(rows.facts.values.reshape(rows.n, -1) / rows.backend.asarray(units)))


def _target_sketch_of(rows: Rows[Targets], batch: Batch, nnz: int) -> Array:
    return scatter_of(replace(rows, data=rows.facts.values, dtype=FLOAT64), batch, nnz)


def _solve_direct(
    matrix: CheckedMatrix, rows: RowSet[Targets], tol: float, known: Factor | None
) -> tuple[Refined, int]:
    factor = unridged = known or factorize(rows, matrix.ridge, matrix.labels)
    if matrix.ridge and may_be_dependent(factor, matrix.ridge):
        unridged = factorize(rows.promoted(), 0.0, matrix.labels)
    factor = confined(factor.on_host(), row_space_of(unridged))
    x = np.zeros((rows.d, len(rows.each(_target_peaks)[0])))
    solution = refine(rows, matrix.ridge, factor, factor.whitener, x, tol)
    return replace(solution, steps=0), factor.rank


def _solve_sketched(
    matrix: CheckedMatrix,
    rows: RowSet[Targets],
    seeding: Seeding,
    family: Family | None,
    m: int | None,
    q: int | None,
    tol: float,
) -> tuple[Refined, int] | None:
    """None if the sketch has failed, which a direct solve then makes good."""
    backend = rows.backend
    if family is None and m is not None:
        check_sketch_size(m, "none", matrix.ridge, rows.d)
    batch = pilot_batch(seeding.key, m if family is None and m is not None else preconditioner_rows(rows))
    nnz = min(_PILOT_NONZEROS, batch.m)
    sketch = rows.sum(scatter_of, batch, nnz)[0]
    factor = factor_of_sketch(rows, sketch, matrix.ridge, matrix.labels)
    if factor is None or not factor.rank:
        return None
    unridged = factor
    if matrix.ridge and may_be_dependent(factor, matrix.ridge):
        if (found := factor_of_sketch(rows, sketch, 0.0, matrix.labels)) is None:
            return None
        unridged = found
    space = row_space_of(unridged)
    factor = confined(factor.on_host(), space)
    root = factor.whitener

    # Seminormal equations lose digits, so the sketched problem gets one refinement of its own.
    sketch, target = sketch.astype(FLOAT64, copy=False), rows.sum(_target_sketch_of, batch, nnz)[0]
    x = np.zeros((rows.d, target.shape[1]))
    for _ in range(2):
        x += root @ (root.T @ (to_host(sketch.T @ (target - sketch @ backend.asarray(x))) - matrix.ridge * x))

    if family is not None:
        root = projected(_averaged_root(Stages(matrix, family, seeding), m, q or 1), space)
    solution = refine(rows, matrix.ridge, factor, root, x, tol)
    return (solution, factor.rank) if solution.converged else None


def _averaged_root(stages: Stages, m: int | None, q: int) -> HostArray:
    m, prepared = chosen_m(stages.family, stages.matrix.rows, m), stages.prepared
    inverter = make_inverter(prepared, tuned_to_noise(prepared, stages.source, m, q), m, "auto")
    sums = sums_of(inverter, range(q)).under(inverter.algebra)
    kept, root = fetch(sums.kept, sums.root_by(inverter.algebra, inverter.whitener))
    report_rejections(q, int(kept), m)
    return root
