"""Cholesky for matrices so small that a LAPACK call costs more than its arithmetic."""

import math
from typing import Any

import numpy as np
from numba import uint64

from .jit import helper, kernel, reordering_kernel
from .simd import add_scaled


@helper
def _eliminate_panel(work: Any, i: int, k: int, reciprocals: Any) -> None:
    """From row i, by the four rows from k on."""
    d = len(work)
    first = -work[i, k] * reciprocals[k]
    second = -(work[i, k + 1] + first * work[k, k + 1]) * reciprocals[k + 1]
    third = -(work[i, k + 2] + first * work[k, k + 2] + second * work[k + 1, k + 2]) * reciprocals[k + 2]
    left = work[i, k + 3] + first * work[k, k + 3] + second * work[k + 1, k + 3] + third * work[k + 2, k + 3]
    fourth = -left * reciprocals[k + 3]
    rows = k * d, (k + 1) * d, (k + 2) * d, (k + 3) * d
    add_scaled(work, i * d, work, rows, (first, second, third, fourth), d, k * d)
    work[i, k] = first + second * work[k + 1, k] + third * work[k + 2, k] + fourth * work[k + 3, k]
    work[i, k + 1] = second + third * work[k + 2, k + 1] + fourth * work[k + 3, k + 1]
    work[i, k + 2] = third + fourth * work[k + 3, k + 2]
    work[i, k + 3] = fourth


@kernel
def invert_factors(grams: Any, succeeded: Any) -> None:
    """Replace each G = L·Lᵀ by L⁻¹, or by zeros if G is not positive definite.

    Row operations eliminate below the diagonal; the columns that they free collect the inverse. The rows below a
    panel of four pivots take all four at once, which saves most of their loads and stores.
    """
    d = grams.shape[1]
    reciprocals = np.empty(d)
    for g in range(len(grams)):
        work = grams[g]
        succeeded[g] = True
        for top in range(0, d, 4):
            bottom = min(top + 4, d)
            for k in range(top, bottom):
                succeeded[g] &= work[k, k] > 0
                reciprocals[k] = 1.0 / work[k, k]
                for i in range(k + 1, bottom):
                    factor = -work[i, k] * reciprocals[k]
                    add_scaled(work, i * d, work, (k * d,), (factor,), d, k * d)
                    work[i, k] = factor
            for i in range(bottom, d):
                _eliminate_panel(work, i, top, reciprocals)
        for k in range(d):
            work[k, k] = 1.0
            root = math.sqrt(reciprocals[k])
            for j in range(d):
                work[k, j] = work[k, j] * root if j <= k and succeeded[g] else 0.0


@reordering_kernel
def inverse_roots(lower: Any, variances: Any, succeeded: Any, grams: Any, ridges: Any) -> None:
    """With G + ridge·I = U·Uᵀ for upper triangular U, it is U⁻ᵀ. Every sum runs along two rows."""
    d = grams.shape[1]
    upper = np.empty((d, d))
    reciprocals = np.empty(d)
    for g in range(len(grams)):
        is_definite = True
        for j in range(d - 1, -1, -1):
            for i in range(j, -1, -1):
                total = grams[g, j, i]
                for k in range(uint64(j + 1), uint64(d)):
                    total -= upper[i, k] * upper[j, k]
                if i == j:
                    is_definite &= total + ridges[g] > 0
                    reciprocals[j] = 1 / math.sqrt(total + ridges[g])
                else:
                    upper[i, j] = total * reciprocals[j]
        for i in range(d):
            lower[g, i, i] = reciprocals[i]
            variance = reciprocals[i] ** 2
            for j in range(i - 1, -1, -1):
                total = 0.0
                for k in range(uint64(j + 1), uint64(i + 1)):
                    total -= upper[j, k] * lower[g, i, k]
                lower[g, i, j] = total * reciprocals[j]
                lower[g, j, i] = 0.0
                variance += lower[g, i, j] ** 2
            variances[g, i] = variance
        succeeded[g] = is_definite
