"""Least squares with fewer rows than columns, by methods that stay small when d is large."""

import math

import numpy as np
import scipy.linalg

from ..._base.device import to_host
from ..._base.memory import host_memory, require_memory
from ..._base.types import FLOAT64, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, Targets
from ..._linalg.graded import QR_NOISE, GradedQR, graded_qr
from .refinement import Refined

_EVEN_COLUMNS = 100.0  # up to this ratio of their sizes, the SVD resolves every column
_COPIES = 6  # of A, which a factorisation and its workspace take


def solve_wide(matrix: CheckedMatrix, rows: Rows[Targets]) -> tuple[Refined, int]:
    matrix.require_finite()
    needed = _COPIES * FLOAT64.itemsize * rows.n * rows.d
    require_memory("a direct solve of this wide A", needed, host_memory(), "use scipy.sparse.linalg.lsmr")
    everything = range(rows.n)
    ridge = matrix.ridge
    A = to_host(rows.dense_block(everything, FLOAT64))
    b = to_host(rows.weighting(rows.facts.values).dense_block(everything, FLOAT64))
    # Without a ridge, float32 data have their own rounding to tell from rank.
    noise = float(np.finfo(FLOAT64 if ridge else rows.dtype).eps) * math.sqrt(rows.d)

    column_peaks = np.abs(A).max(axis=0)
    row_peaks = np.abs(A).max(axis=1)
    if _are_even(column_peaks) and _are_even(row_peaks):
        x, rank = _by_svd(A, b, ridge, noise)
    else:
        order = np.argsort(-row_peaks)  # Householder's method wants heavy rows first
        x, rank = _by_graded_qr(graded_qr(A[order], max(noise, QR_NOISE)), b[order], ridge)
    return Refined.direct(x, np.linalg.norm(A @ x - b, axis=0)), rows.d if ridge else rank


def _are_even(peaks: HostArray) -> bool:
    positive = peaks[peaks > 0]
    return bool(positive.max(initial=0) <= _EVEN_COLUMNS * positive.min(initial=math.inf))


def _by_svd(A: HostArray, b: HostArray, ridge: float, noise: float) -> tuple[HostArray, int]:
    left, values, right = np.linalg.svd(A, full_matrices=False)
    kept = values > noise * values[0]
    gains = 1 / (values[kept] + ridge / values[kept])
    return right[kept].T @ (gains[:, None] * (left[:, kept].T @ b)), int(kept.sum())


def _by_graded_qr(qr: GradedQR, b: HostArray, ridge: float) -> tuple[HostArray, int]:
    """With A = Q·D·U, x = Uᵀ·v for (U·Uᵀ + ridge·D⁻²)·v = D⁻¹·Qᵀ·b, which is well-conditioned once it is scaled."""
    lengths = np.hypot(qr.sizes, math.sqrt(ridge))
    rows = qr.rows * (qr.sizes / lengths)[:, None]
    right = qr.basis.T @ b / lengths[:, None]
    system = scipy.linalg.cho_factor(rows @ rows.T + np.diag((math.sqrt(ridge) / lengths) ** 2))
    return rows.T @ scipy.linalg.cho_solve(system, right), len(rows)
