"""Least squares with fewer rows than columns, by methods that stay small when d is large."""

import math

import numpy as np
import scipy.linalg

from ..._base.device import to_host
from ..._base.memory import host_memory, require_memory
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, Targets
from ..._linalg.full_precision import factor_of_few_rows
from ..._linalg.graded import GradedQR, graded_qr
from ..._linalg.rank import numerical_rank, without_noise
from .refinement import Refined

_EVEN_COLUMNS = 100.0  # up to this ratio of their sizes, the SVD resolves every column
_COPIES = 6  # of A, which a factorisation and its workspace take

_DUAL_CONDITION = 1e6  # The trace over the ridge bounds it. Where rows are dependent, x errs by eps times its root.


def solve_wide(matrix: CheckedMatrix, rows: Rows[Targets]) -> tuple[Refined, int]:
    """And the rank."""
    A, b = _dense_problem(matrix, rows)

    # The rank is that of unit columns, as for a tall A. A light row counts as much as a heavy one.
    row_peaks = np.abs(A).max(axis=1)
    has_even_rows = _are_even(row_peaks)
    balanced = A if has_even_rows else A / np.where(row_peaks > 0, row_peaks, 1.0)[:, None]
    whole, values, left = factor_of_few_rows(balanced, rows, matrix.ridge)
    resolved, lengths = whole.rank, whole.scale * (whole.deviations > 0)
    factor = without_noise(whole, matrix.input_precision, matrix.ridge, matrix.labels.name)

    if has_even_rows and _are_even(lengths) and factor.rank == resolved:
        unit = lengths.max() or 1.0
        qr = GradedQR(left[:resolved].T, values[:resolved] * unit, whole.root / (values[:resolved, None] * unit))
        x, rank = _least_norm(qr, b, matrix.ridge), resolved
    else:
        order = np.argsort(-row_peaks)  # Householder's method wants heavy rows first.
        is_noisy = factor.rank < numerical_rank(values, rows.promoted(), 0.0)
        qr = graded_qr((A @ factor.whitener @ factor.root if is_noisy else A)[order])
        x, rank = _least_norm(qr, b[order], matrix.ridge), len(qr.sizes)
    return Refined.direct(x, np.linalg.norm(A @ x - b, axis=0)), rows.d if matrix.ridge else rank


def _are_even(peaks: HostArray) -> bool:
    positive = peaks[peaks > 0]
    return bool(positive.max(initial=0) <= _EVEN_COLUMNS * positive.min(initial=math.inf))


def _least_norm(qr: GradedQR, b: HostArray, ridge: float) -> HostArray:
    """With A = Q·D·U, x = Uᵀ·v for (U·Uᵀ + ridge·D⁻²)·v = D⁻¹·Qᵀ·b, which is well-conditioned once it is scaled."""
    lengths = np.hypot(qr.sizes, math.sqrt(ridge))
    rows = qr.rows * (qr.sizes / lengths)[:, None]
    right = qr.basis.T @ b / lengths[:, None]
    system = scipy.linalg.cho_factor(rows @ rows.T + np.diag((math.sqrt(ridge) / lengths) ** 2))
    return rows.T @ scipy.linalg.cho_solve(system, right)


def solve_dual(matrix: CheckedMatrix, rows: Rows[Targets]) -> Refined | None:
    """x = Aᵀ·(A·Aᵀ + ridge·I)⁻¹·b, refined once. None unless the ridge keeps that matrix well-conditioned."""
    A, b = _dense_problem(matrix, rows)
    with np.errstate(all="ignore"), small_algebra(rows.n):
        kernel = A @ A.T
        if not (kernel.trace() < _DUAL_CONDITION * matrix.ridge and _are_even(np.sqrt(kernel.diagonal()))):
            return None
        kernel.reshape(-1)[:: rows.n + 1] += matrix.ridge
        factor = scipy.linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
        dual = scipy.linalg.cho_solve(factor, b, check_finite=False)
        dual += scipy.linalg.cho_solve(factor, b - A @ (A.T @ dual) - matrix.ridge * dual, check_finite=False)
        return Refined.direct(A.T @ dual, matrix.ridge * np.linalg.norm(dual, axis=0))


def _dense_problem(matrix: CheckedMatrix, rows: Rows[Targets]) -> tuple[HostArray, HostArray]:
    matrix.require_finite()
    needed = _COPIES * FLOAT64.itemsize * rows.n * rows.d
    require_memory("a direct solve of this wide A", needed, host_memory(), "use scipy.sparse.linalg.lsmr")
    A = to_host(rows.dense_block(range(rows.n), FLOAT64))
    b = to_host(rows.weighting(rows.facts.values).dense_block(range(rows.n), FLOAT64))
    return A, b
