"""A QR factorisation that stays accurate when the columns' lengths differ by any factor.

It is Householder QR with column pivoting. A huge dependent column leaves a remainder that is only rounding, and may yet
be longer than a small independent column. So each column's rounding is tracked, a remainder within it is set to zero,
and the factorisation starts again from the first pivot that was such a remainder.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._base.types import HostArray

_NOISE = 2e-14  # of the lengths that went into a column: a shorter remainder is rounding


@dataclass(frozen=True)
class GradedQR:
    """matrix = basis·diag(sizes)·rows, where `rows` is well-conditioned and `sizes` falls."""

    basis: HostArray  # (n, rank), orthonormal
    sizes: HostArray
    rows: HostArray  # (rank, d), with entries of at most 1

    def row_space(self) -> tuple[HostArray, HostArray]:
        """Orthonormal Z and upper triangular T with rows = Tᵀ·Zᵀ.

        Householder's Z would err by eps in entries that must be far smaller, so Z comes from T.
        """
        triangle = np.linalg.cholesky(self.rows @ self.rows.T).T
        return scipy.linalg.solve_triangular(triangle, self.rows, trans="T").T, triangle


def graded_qr(matrix: HostArray) -> GradedQR:
    """Pivoted QR in which a column's remainder counts as zero once it is rounding, however long that still is."""
    n, d = matrix.shape
    roundings = _NOISE * _lengths(matrix)
    basis, rest = np.eye(n), matrix
    bases = [np.empty((n, 0))]
    rows = [np.empty((0, d))]
    while rest.any():
        turn, pivoted, order = scipy.linalg.qr(rest, mode="economic", pivoting=True, check_finite=False)
        basis = basis @ turn
        triangle = np.empty_like(pivoted)
        triangle[:, order] = pivoted
        # Row k holds what is left of each column before step k.
        remainders = np.hypot.accumulate(np.abs(triangle[::-1]), axis=0)[::-1]
        done = len(triangle)
        for k, pivot in enumerate(order[: len(triangle)]):
            is_rounding = (remainders[k] <= roundings) & (remainders[k] > 0)
            triangle[k:, is_rounding] = remainders[k:, is_rounding] = 0
            if not triangle[k, pivot]:  # the later pivots were chosen beside noise
                done = k
                break
            # Each column inherits the pivot's rounding, times the multiple of the pivot that is taken from it.
            roundings = np.maximum(roundings, np.abs(triangle[k] / triangle[k, pivot]) * roundings[pivot])
        bases.append(basis[:, :done])
        rows.append(triangle[:done])
        basis, rest = basis[:, done:], triangle[done:]
    stacked = np.vstack(rows)
    sizes = np.abs(stacked).max(axis=1)
    return GradedQR(np.hstack(bases), sizes, stacked / sizes[:, None])


def _lengths(matrix: HostArray) -> HostArray:
    return np.hypot.reduce(matrix, axis=0, initial=0.0)
