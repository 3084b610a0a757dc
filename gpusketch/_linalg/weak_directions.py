"""Mending a factor in the few directions that rounding in its Gram matrix has spoilt, and measuring the others.

Rounding of size ε in the Gram matrix of unit columns changes the inverse by ε·s_i·s_j, where s are the singular values
of the whitener. Real data often have only a few large ones: an intercept beside dummies, or a LayerNorm's constraint.
One pass measures AᵀA along those, at a cost of 2·n·d for each, where a second Gram matrix would cost n·d².

In the other directions ε is known only at its worst, which is some hundred times its usual size. Where that is not good
enough, the same pass takes k normal probes Ω. An error E with the leading eigenvector v has ‖E·Ω‖ ≥ ‖E‖·‖vᵀΩ‖, and
‖vᵀΩ‖² is χ² with k degrees of freedom. So ‖E·Ω‖ over a low quantile of χ bounds ‖E‖.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends.algebra import Algebra
from .._base.device import later, to_host
from .._base.types import FLOAT64, Array, DType, HostArray
from .._data.passes import gram_times
from .._data.rows import RowSet
from .factor import Factor
from .rank import is_resolved

_MOST_DIRECTIONS = 32  # and at most d / 8, beyond which the pass costs as much as half a Gram matrix
_OVERSAMPLING = 8  # further vectors in the subspace iteration, which also tell the size of what is left
_ITERATIONS = 3  # each squares a ratio of singular values, which for a weak direction is large already
_GROUP = 16  # float32 columns fill a cache line, so that a pass costs the same for fewer
_FEWEST_PROBES = 12  # with 8, the χ² quantile would make the bound twice as wide
_PROBE_RISK = 1e-6  # that the probes understate the error; it is lost beside any confidence


class GramError(NamedTuple):
    """The norm of the error in a Gram matrix of unit columns."""

    worst: float
    usual: float  # as probes would report it


@dataclass(frozen=True)
class _Directions:
    """What the pass multiplies by, in whitened coordinates."""

    weak: Array  # orthonormal columns
    probes: Array  # may have no columns, and so may `weak`
    amplification_left: float  # outside the weak directions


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

    def excess_times(self, vectors: Array) -> Array:
        """That matrix less I, times some vectors."""
        return (self.axes * self.algebra.put(self.variances - 1)) @ (self.axes.T @ vectors)


def pass_rounding(factor: Factor, dtype: DType) -> float:
    """Of AᵀA in whitened coordinates, where a pass in `dtype` measures it."""
    return float(np.finfo(dtype).eps) * factor.amplification * 2 * math.sqrt(len(factor.scale))


def mended(
    first: Factor,
    rows: RowSet[object],
    ridge: float,
    noise: GramError,
    allowed: float,
    dtype: DType,
    gram: Array | None = None,
) -> Factor | None:
    """A factor with a rounding within `allowed`, after one pass in `dtype`; or None.

    A `gram` matrix that is more accurate than its factor takes the place of that pass.
    """
    plan = _plan(first, noise, allowed)
    if plan is None:
        return None

    # The whitened Gram matrix would be I without rounding. The pass gives its excess along the plan's vectors.
    count = plan.weak.shape[1]
    wide = replace(first, whitener=first.whitener.astype(FLOAT64, copy=False))
    vectors = first.algebra.xp.hstack([plan.weak, plan.probes])
    directions = wide.whitener @ vectors
    image = (
        rows.sum(gram_times, directions.astype(dtype))
        if gram is None
        else first.algebra.plain_product(gram, directions)
    )
    image = image + ridge * directions
    excess = wide.whitener.T @ image - vectors

    correction = _correction(wide, plan.weak, excess[:, :count]) if count else None
    error_left = noise.worst * plan.amplification_left**2
    if plan.probes.size:
        unmended = excess[:, count:] - (correction.excess_times(plan.probes) if correction else 0.0)
        error_left = min(error_left, _norm_bound(unmended))

    # What is left is magnified in a direction that turned out much shorter than it had seemed.
    shortest = min(float(correction.variances.min()), 1.0) if correction else 1.0
    whitener_rounding = 2 * float(np.finfo(first.whitener.dtype).eps) * first.amplification
    rounding = error_left + pass_rounding(first, dtype) + whitener_rounding
    if not rounding <= allowed * shortest:
        return None
    amplification = first.amplification / shortest**0.5
    if not is_resolved(amplification, rows, ridge, largest=rows.d**0.5):
        return None
    if correction is None:
        return replace(first, known_rounding=rounding)
    return replace(
        first,
        root=correction.applied(first.root.T, 0.5).T,
        whitener=correction.applied(wide.whitener, -0.5),
        deviations=correction.deviations,
        amplification=amplification,
        known_rounding=rounding / shortest,
    )


def _plan(factor: Factor, noise: GramError, allowed: float) -> _Directions | None:
    """The pass with the fewest columns that is likely to do. None if a second Gram matrix would cost less."""
    d = len(factor.scale)
    most = min(_MOST_DIRECTIONS, d // 8)
    if not most:
        return None
    normals = factor.algebra.fixed_normals(d, most + _OVERSAMPLING + 2 * _GROUP)
    starts, probes = normals[:, : -2 * _GROUP], normals[:, -2 * _GROUP :].astype(FLOAT64)
    weakest, amplifications = _weakest_directions(factor, starts)

    def spoilt_by(size: float) -> int:
        """The directions whose error would take more than half of what is allowed."""
        return int((size * amplifications**2 > allowed / 2).sum())

    surely_enough = max(spoilt_by(noise.worst), 1)
    usually_enough = spoilt_by(noise.usual)
    probed_columns = _GROUP * math.ceil((usually_enough + _FEWEST_PROBES) / _GROUP)
    if surely_enough <= min(most, probed_columns):
        return _Directions(weakest[:, :surely_enough], probes[:, :0], float(amplifications[surely_enough]))
    # A column of the pass takes 2·d multiply-adds a row, and the Gram matrix d²/2.
    if usually_enough > most or 4 * probed_columns > d:
        return None
    probes = probes[:, : probed_columns - usually_enough]
    return _Directions(weakest[:, :usually_enough], probes, float(amplifications[usually_enough]))


def _weakest_directions(factor: Factor, starts: Array) -> tuple[Array, HostArray]:
    """As many as there are starting vectors, by subspace iteration; and their amplifications, falling."""
    algebra = factor.algebra
    whitener = factor.whitener
    qr = algebra.xp.linalg.qr
    scale = algebra.put(factor.scale)[:, None]
    squares = (scale**2).astype(whitener.dtype)
    basis = algebra.xp.ascontiguousarray(starts, whitener.dtype)
    for _ in range(_ITERATIONS):
        basis = qr(algebra.plain_product(whitener.T, squares * algebra.plain_product(whitener, basis)))[0]
    basis = qr(basis.astype(FLOAT64))[0]
    image = scale * algebra.plain_product(whitener, basis.astype(whitener.dtype))
    _, amplifications, turn = np.linalg.svd(to_host(qr(image, mode="r")))
    return basis @ algebra.put(turn.T), amplifications


def _correction(first: Factor, weak: Array, excess: Array) -> _Correction:
    """The symmetric matrix that agrees with `excess` on the weak directions, and is zero between all others."""
    algebra, xp = first.algebra, first.algebra.xp
    span = xp.linalg.qr(xp.hstack([weak, excess]))[0]
    half = (span.T @ (excess - weak @ (weak.T @ excess) / 2)) @ (weak.T @ span)
    changes, turn = algebra.eigenpairs(half + half.T)
    axes = span @ turn
    variances = later(1 + changes)
    with np.errstate(all="ignore"):  # a variance may be negative, and the factor is then refused
        gained = ((first.whitener @ axes) ** 2 * (1 / (1 + changes) - 1)).sum(axis=1)
        deviations = np.sqrt(first.deviations**2 + to_host(gained))
    return _Correction(algebra, axes, np.asarray(variances), deviations)


def _norm_bound(images: Array) -> float:
    """For the symmetric matrix that made these images of normal probes."""
    from scipy.special import chdtri  # importing it takes longer than a small call

    products = to_host(images.T @ images)
    if not np.isfinite(products).all():
        return math.inf
    low_quantile = chdtri(len(products), 1 - _PROBE_RISK)
    return math.sqrt(np.linalg.eigvalsh(products)[-1] / low_quantile)
