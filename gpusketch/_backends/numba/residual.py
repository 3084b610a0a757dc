"""Aᵀ·diag(w)·(b - A·x) in one pass: each row is used twice while it is in the nearest cache."""

from typing import Any

import numpy as np

from .jit import helper, kernel
from .row_groups import PACE_BITS, add_rows, row_dots
from .rows import add_row, dot_row

_LEAD = 1024  # entries; fetching stays at least this far ahead


@kernel
def residual_gradient(
    out: Any, matrix: Any, n: int, root_weights: Any, x: Any, target: Any, run: int, lookahead: int
) -> None:
    """For CSR rows: add the gradient to out[:-2], and Σ w·r and Σ w·r² to the rest. Short runs round little."""
    d = len(x)
    part = np.empty(d + 1)
    lost = np.zeros(d + 1)
    for at in range(0, n, run):
        part[:] = 0
        for i in range(at, min(at + run, n)):
            residual = (target[i] if len(target) else 0.0) - dot_row(matrix, i, x)
            weighted = residual * root_weights[i] ** 2 if len(root_weights) else residual
            part[d] += weighted
            out[d + 1] += weighted * residual
            add_row(part, 0, matrix, i, weighted, d, min(i + lookahead, n - 1))
        _add_compensated(out, lost, part)


@helper
def _add_compensated(total: Any, lost: Any, part: Any) -> None:
    """Kahan's summation."""
    for j in range(len(part)):
        term = part[j] - lost[j]
        rounded = total[j] + term
        total[j], lost[j] = rounded, (rounded - total[j]) - term


@kernel
def residual_gradients(out: Any, flat: Any, root_weights: Any, xs: Any, targets: Any, run: int) -> None:
    """The same for dense rows and a few vectors, which are the rows of `xs`, with a row of `out` for each.

    Four rows go at a time, with three vectors or with one, so that each is loaded once for several products.
    """
    count, d = xs.shape
    n = len(flat) // d
    parts = np.zeros((count, d + 1))
    lost = np.zeros((count, d + 1))
    # Each of the loops over a group of rows fetches its share of a later group.
    loops = 2 * (count // 3 + count % 3)
    share = 4 * d // loops
    pace = ((4 << PACE_BITS) + loops - 1) // loops
    values = np.empty((3, 4))
    for top in range(0, n, 4):
        # Rows beyond the end repeat the last one, with no weight.
        starts = top * d, min(top + 1, n - 1) * d, min(top + 2, n - 1) * d, min(top + 3, n - 1) * d
        ahead = top * d + max(4 * d, _LEAD)
        for k in range(0, count - count % 3, 3):
            row_dots(values, flat, starts, xs, (k * d, (k + 1) * d, (k + 2) * d), d, ahead, pace)
            _weigh_residuals(values, k, 3, top, n, targets, root_weights, parts, out)
            firsts = k * (d + 1), (k + 1) * (d + 1), (k + 2) * (d + 1)
            add_rows(values, flat, starts, parts, firsts, d, ahead + share, pace)
            ahead += 2 * share
        for k in range(count - count % 3, count):
            row_dots(values, flat, starts, xs, (k * d,), d, ahead, pace)
            _weigh_residuals(values, k, 1, top, n, targets, root_weights, parts, out)
            add_rows(values, flat, starts, parts, (k * (d + 1),), d, ahead + share, pace)
            ahead += 2 * share
        if (top + 4) % run == 0 or top + 4 >= n:
            for k in range(count):
                _add_compensated(out[k], lost[k], parts[k])
            parts[:] = 0


@helper
def _weigh_residuals(
    values: Any, first: int, count: int, top: int, n: int, targets: Any, root_weights: Any, parts: Any, out: Any
) -> None:
    """Turn the fits of four rows into their weighted residuals, and add those and their squares to the sums."""
    for k in range(count):
        plain = squares = 0.0
        for r in range(4):
            row = min(top + r, n - 1)
            residual = (targets[row, first + k] if len(targets) else 0.0) - values[k, r]
            weighted = residual * root_weights[row] ** 2 if len(root_weights) else residual
            values[k, r] = weighted if top + r < n else 0.0
            plain += values[k, r]
            squares += values[k, r] * residual
        parts[first + k, -1] += plain
        out[first + k, -1] += squares


@kernel
def thin_product(out: Any, flat: Any, xs: Any) -> None:
    """out = A·xsᵀ for dense rows and a few vectors. BLAS takes twice the time of a read for that."""
    count, d = xs.shape
    n = len(out)
    values = np.empty((1, 4))
    share = 4 * d // count
    pace = ((4 << PACE_BITS) + count - 1) // count
    for top in range(0, n, 4):
        starts = top * d, min(top + 1, n - 1) * d, min(top + 2, n - 1) * d, min(top + 3, n - 1) * d
        for k in range(count):
            row_dots(values, flat, starts, xs, (k * d,), d, top * d + max(4 * d, _LEAD) + k * share, pace)
            for r in range(min(4, n - top)):
                out[top + r, k] = values[0, r]
