"""Mending a factor in the few directions that rounding in its Gram matrix has spoilt.

Rounding of size ε in the Gram matrix of unit columns changes the inverse by ε·s_i·s_j, where s are the singular values
of the whitener. Real data often have only a few large ones: an intercept beside dummies, or a LayerNorm's constraint.
One pass measures AᵀA along those, at a cost of 2·n·d for each, where a second Gram matrix would cost n·d².
"""

from dataclasses import dataclass

import numpy as np

from .._base.products import product
from .._base.types import FLOAT64, DType, HostArray
from .._matrix.passes import gram_times
from .._matrix.rows import RowSet

_MOST_DIRECTIONS = 32
_OVERSAMPLING = 8  # further vectors in the subspace iteration, which also tell the size of what is left
_ITERATIONS = 3


@dataclass(frozen=True)
class WeakDirections:
    basis: HostArray  # orthonormal columns, in whitened coordinates
    amplification_left: float  # in all other directions


@dataclass(frozen=True)
class Correction:
    """The whitened Gram matrix, as measured: I + axes·diag(variances - 1)·axesᵀ."""

    axes: HostArray
    variances: HostArray

    def applied(self, whitener: HostArray, power: float) -> HostArray:
        """whitener times that matrix to this power, in float64."""
        update = product(whitener @ self.axes * (self.variances**power - 1), self.axes.T)
        update += whitener
        return update


def weak_directions(whitener: HostArray, scale: HostArray, limit: float) -> WeakDirections | None:
    """Those with an amplification above `limit`. None if there are too many."""
    d = len(scale)
    most, squares = min(_MOST_DIRECTIONS, d // 8), (scale**2).astype(whitener.dtype)[:, None]
    if not most:
        return None
    basis = np.random.default_rng(0).standard_normal((d, most + _OVERSAMPLING)).astype(whitener.dtype)
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(whitener.T @ (squares * (whitener @ basis)))[0]
    basis = np.linalg.qr(basis.astype(FLOAT64))[0]
    image = scale[:, None] * (whitener @ basis.astype(whitener.dtype))
    _, amplifications, turn = np.linalg.svd(image, full_matrices=False)
    count = max(int((amplifications > limit).sum()), 1)
    return None if count > most else WeakDirections(basis @ turn[:count].T, float(amplifications[count]))


def measured(rows: RowSet[object], ridge: float, whitener: HostArray, weak: HostArray, dtype: DType) -> Correction:
    """One pass over A, with its products in `dtype`. Outside the weak directions the whitener is taken to be right."""
    directions = whitener @ weak
    image = rows.sum(gram_times, directions.astype(dtype)) + ridge * directions
    excess = whitener.T @ image - weak
    # The symmetric matrix that agrees with `excess` on the weak directions, and is zero between all others.
    span = np.linalg.qr(np.hstack([weak, excess]))[0]
    half = (span.T @ (excess - weak @ (weak.T @ excess) / 2)) @ (weak.T @ span)
    changes, turn = np.linalg.eigh(half + half.T)
    return Correction(span @ turn, 1 + changes)
