"""Cholesky for matrices so small that a LAPACK call costs more than its arithmetic."""

import math
from typing import Any

from .jit import kernel
from .simd import add_scaled


@kernel
def invert_factors(grams: Any, succeeded: Any) -> None:
    """Replace each G = L·Lᵀ by L⁻¹, or by zeros if G is not positive definite.

    Row operations eliminate below the diagonal; the columns that they free collect the inverse.
    """
    d = grams.shape[1]
    for g in range(len(grams)):
        work = grams[g]
        succeeded[g] = True
        for k in range(d):
            if not work[k, k] > 0:
                succeeded[g] = False
                work[:] = 0
                break
            reciprocal = 1.0 / work[k, k]
            for i in range(k + 1, d):
                factor = -work[i, k] * reciprocal
                add_scaled(work, i * d, work, (k * d,), (factor,), d, k * d)
                work[i, k] = factor
            work[k, k] = 1.0
            root = math.sqrt(reciprocal)
            for j in range(d):
                work[k, j] = work[k, j] * root if j <= k else 0.0
