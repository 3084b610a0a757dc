"""Mending a factor in the few directions that rounding in its Gram matrix has spoilt.

Rounding of size ε in the Gram matrix of unit columns changes the inverse by ε·s_i·s_j, where s are the singular values
of the whitener. Real data often have only a few large ones: an intercept beside dummies, or a LayerNorm's constraint.
One pass measures AᵀA along those, at a cost of 2·n·d for each, where a second Gram matrix would cost n·d².
"""

from dataclasses import dataclass, replace

import numpy as np

from .._backends.algebra import Algebra
from .._base.device import later, to_host
from .._base.types import FLOAT64, Array, DType, HostArray
from .._matrix.passes import gram_times
from .._matrix.rows import RowSet
from .factor import Factor
from .rank import RANK_MARGIN, RANK_TOLERANCE, noise_floor

_MOST_DIRECTIONS = 32  # and at most d / 8, beyond which the pass costs as much as half a Gram matrix
_OVERSAMPLING = 8  # further vectors in the subspace iteration, which also tell the size of what is left
_ITERATIONS = 3  # each squares a ratio of singular values, which for a weak direction is large already


@dataclass(frozen=True)
class _WeakDirections:
    basis: Array  # orthonormal columns, in whitened coordinates
    amplification_left: float  # in all other directions


@dataclass(frozen=True)
class _Correction:
    """The whitened Gram matrix, as measured: I + axes·diag(variances - 1)·axesᵀ."""

    algebra: Algebra
    axes: Array
    variances: HostArray
    deviations: HostArray  # of the whitener once it is corrected

    def applied(self, whitener: Array, power: float) -> Array:
        """whitener times that matrix to this power, in float64."""
        along = whitener.astype(FLOAT64, copy=False) @ self.axes
        update = self.algebra.product(along * self.algebra.put(self.variances**power - 1), self.axes.T)
        update += whitener
        return update


def mended(
    first: Factor, rows: RowSet[object], ridge: float, noise: float, allowed: float, dtype: DType
) -> Factor | None:
    """A factor with a rounding within `allowed`, after one pass in `dtype` along its weak directions; or None.

    `noise` is the norm of the error in the Gram matrix of unit columns that `first` was made from.
    """
    weak = _weak_directions(first, (allowed / noise / 2) ** 0.5)
    if weak is None:
        return None
    whitener = first.whitener.astype(FLOAT64, copy=False)
    correction = _measured(rows, ridge, replace(first, whitener=whitener), weak.basis, dtype)
    # What is left is magnified in a direction that turned out much shorter than it had seemed.
    shortest = min(float(correction.variances.min()), 1.0)
    pass_rounding = float(np.finfo(dtype).eps) * first.amplification * 2 * rows.d**0.5
    whitener_rounding = 2 * float(np.finfo(first.whitener.dtype).eps) * first.amplification
    rounding = noise * weak.amplification_left**2 + pass_rounding + whitener_rounding
    if not rounding <= allowed * shortest:
        return None
    amplification = first.amplification / shortest**0.5
    if RANK_MARGIN * amplification * max(noise_floor(rows, ridge), RANK_TOLERANCE * rows.d**0.5) >= 1:
        return None
    return replace(
        first,
        root=correction.applied(first.root.T, 0.5).T,
        whitener=correction.applied(whitener, -0.5),
        deviations=correction.deviations,
        amplification=amplification,
        known_rounding=rounding / shortest,
    )


def _weak_directions(factor: Factor, limit: float) -> _WeakDirections | None:
    """Those with an amplification above `limit`, by subspace iteration. None if there are too many."""
    algebra = factor.algebra
    whitener = factor.whitener
    d = len(factor.scale)
    most = min(_MOST_DIRECTIONS, d // 8)
    qr = algebra.xp.linalg.qr
    if not most:
        return None
    scale = algebra.put(factor.scale)[:, None]
    squares = (scale**2).astype(whitener.dtype)
    basis = algebra.fixed_normals(d, most + _OVERSAMPLING).astype(whitener.dtype, copy=False)
    for _ in range(_ITERATIONS):
        basis = qr(algebra.plain_product(whitener.T, squares * algebra.plain_product(whitener, basis)))[0]
    basis = qr(basis.astype(FLOAT64))[0]
    image = scale * algebra.plain_product(whitener, basis.astype(whitener.dtype))
    _, amplifications, turn = np.linalg.svd(to_host(qr(image, mode="r")))
    count = max(int((amplifications > limit).sum()), 1)
    return None if count > most else _WeakDirections(basis @ algebra.put(turn[:count].T), float(amplifications[count]))


def _measured(rows: RowSet[object], ridge: float, first: Factor, weak: Array, dtype: DType) -> _Correction:
    """One pass over A, with its products in `dtype`. Outside the weak directions the whitener is taken to be right."""
    algebra, xp, whitener = first.algebra, first.algebra.xp, first.whitener
    directions = whitener @ weak
    image = rows.sum(gram_times, directions.astype(dtype)) + ridge * directions
    excess = whitener.T @ image - weak
    # The symmetric matrix that agrees with `excess` on the weak directions, and is zero between all others.
    span = xp.linalg.qr(xp.hstack([weak, excess]))[0]
    half = (span.T @ (excess - weak @ (weak.T @ excess) / 2)) @ (weak.T @ span)
    changes, turn = algebra.eigenpairs(half + half.T)
    axes = span @ turn
    variances = later(1 + changes)
    with np.errstate(all="ignore"):  # a variance may be negative, and the factor is then refused
        gained = ((whitener @ axes) ** 2 * (1 / (1 + changes) - 1)).sum(axis=1)
        deviations = np.sqrt(first.deviations**2 + to_host(gained))
    return _Correction(algebra, axes, np.asarray(variances), deviations)
