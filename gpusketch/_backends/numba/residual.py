"""Aᵀ·diag(w)·(b - A·x) in one pass: each row is used twice while it is in the nearest cache."""

from typing import Any

import numpy as np

from .jit import kernel
from .rows import add_row, dot_row


@kernel
def residual_gradient(
    out: Any, matrix: Any, n: int, root_weights: Any, x: Any, target: Any, run: int, lookahead: int
) -> None:
    """Add the gradient to out[:-1] and the squared residual to out[-1]. Short runs keep the rounding small."""
    d = len(x)
    part, lost = np.empty(d), np.zeros(d)
    for at in range(0, n, run):
        part[:] = 0
        for i in range(at, min(at + run, n)):
            residual = (target[i] if len(target) else 0.0) - dot_row(matrix, i, x)
            weighted = residual * root_weights[i] ** 2 if len(root_weights) else residual
            out[d] += weighted * residual
            add_row(part, 0, matrix, i, weighted, d, min(i + lookahead, n - 1))
        for j in range(d):  # Kahan's summation
            term = part[j] - lost[j]
            total = out[j] + term
            out[j], lost[j] = total, (total - out[j]) - term
