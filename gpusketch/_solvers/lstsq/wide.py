"""Least squares with fewer rows than columns, by methods that stay small when d is large."""

import math

import numpy as np
import scipy.linalg

from ..._base.device import to_host
from ..._base.memory import host_memory, require_memory
from ..._base.types import FLOAT64, HostArray
from ..._factor.graded import GradedQR, graded_qr
from ..._matrix.checked import CheckedMatrix
from ..._matrix.rows import Rows, Targets
from .refinement import Refined

_EVEN_COLUMNS = 100.0  # up to this ratio of their sizes, the SVD resolves every column


def solve_wide(matrix: CheckedMatrix, rows: Rows[Targets]) -> tuple[Refined, int]:
    matrix.require_finite()
    require_memory("a direct solve of this wide A", 48 * rows.n * rows.d, host_memory(), "use scipy.sparse.linalg.lsmr")
    everything, ridge = range(rows.n), matrix.ridge
    A, b = (to_host(part.dense_block(everything, FLOAT64)) for part in (rows, rows.weighting(rows.facts.values)))
    # Without a ridge, float32 data have their own rounding to tell from rank.
    noise = float(np.finfo(FLOAT64 if ridge else rows.dtype).eps) * math.sqrt(rows.d)
    peaks = [side[side > 0] for side in (np.abs(A).max(axis=0), np.abs(A).max(axis=1))]
    if all(side.max(initial=0) <= _EVEN_COLUMNS * side.min(initial=math.inf) for side in peaks):
        x, rank = _by_svd(A, b, ridge, noise)
    else:
        order = np.argsort(-np.abs(A).max(axis=1))  # Householder's method wants heavy rows first
        x, rank = _by_graded_qr(graded_qr(A[order], max(noise, 2e-14)), b[order], ridge)
    return Refined(x, True, 0, np.linalg.norm(A @ x - b, axis=0), np.zeros(b.shape[1])), rows.d if ridge else rank


def _by_svd(A: HostArray, b: HostArray, ridge: float, noise: float) -> tuple[HostArray, int]:
    left, values, right = np.linalg.svd(A, full_matrices=False)
    kept = values > noise * values[0]
    gains = 1 / (values[kept] + ridge / values[kept])
    return right[kept].T @ (gains[:, None] * (left[:, kept].T @ b)), int(kept.sum())


def _by_graded_qr(qr: GradedQR, b: HostArray, ridge: float) -> tuple[HostArray, int]:
    """With A = Q·D·U, x = Uᵀ·v for (U·Uᵀ + ridge·D⁻²)·v = D⁻¹·Qᵀ·b, which is well-conditioned once it is scaled."""
    lengths = np.hypot(qr.sizes, math.sqrt(ridge))
    rows, right = qr.rows * (qr.sizes / lengths)[:, None], qr.basis.T @ b / lengths[:, None]
    system = scipy.linalg.cho_factor(rows @ rows.T + np.diag((math.sqrt(ridge) / lengths) ** 2))
    return rows.T @ scipy.linalg.cho_solve(system, right), len(rows)
