"""A QR factorisation that stays accurate when the columns' lengths differ by any factor."""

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


def graded_qr(matrix: HostArray, noise: float = _NOISE) -> GradedQR:
    """Pivoted QR in which a column's remainder counts as zero once it is rounding, however long that still is."""
    n, d = matrix.shape
    doubt, basis, rest = noise * _lengths(matrix), np.eye(n), matrix
    bases, rows = [np.empty((n, 0))], [np.empty((0, d))]
    while rest.any():
        turn, pivoted, order = scipy.linalg.qr(rest, mode="economic", pivoting=True, check_finite=False)
        triangle, basis = np.empty_like(pivoted), basis @ turn
        triangle[:, order] = pivoted
        remainders, done = np.hypot.accumulate(np.abs(triangle[::-1]), axis=0)[::-1], len(triangle)
        for k, pivot in enumerate(order[: len(triangle)]):
            spent = (remainders[k] <= doubt) & (remainders[k] > 0)
            triangle[k:, spent] = remainders[k:, spent] = 0
            if not triangle[k, pivot]:  # the later pivots were chosen beside noise
                done = k
                break
            doubt = np.maximum(doubt, np.abs(triangle[k] / triangle[k, pivot]) * doubt[pivot])
        bases.append(basis[:, :done])
        rows.append(triangle[:done])
        basis, rest = basis[:, done:], triangle[done:]
    stacked = np.vstack(rows)
    sizes = np.abs(stacked).max(axis=1)
    return GradedQR(np.hstack(bases), sizes, stacked / sizes[:, None])


def _lengths(matrix: HostArray) -> HostArray:
    return np.hypot.reduce(matrix, axis=0, initial=0.0)
