"""Bounds on the error of an average, at a stated confidence. docs/method.md derives them.

For one direction, average / truth = (average / pooled) · (pooled / truth), where "pooled" is the inverse of the mean
Gram matrix. The first factor is known. The second is a mean over all sketched rows, whose variance the witness gives.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._base.products import product
from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, HostArray
from .moments import Moments, error_of_spectrum
from .targets import Target
from .witness import Witness

_SHIFT_DOUBT = 0.05  # the pooled inverse's own bias is known to first order only
_UNSEEN_HITS = 0.5  # of the largest size, added to those that the witness met
_SINGLE_PRECISION_FROM = 256  # columns


@dataclass(frozen=True)
class Bound:
    total: float
    bias: float = 0.0  # the part that more sketches would not remove

    @property
    def noise(self) -> float:
        return self.total - self.bias if self.total < math.inf else math.inf


@dataclass(frozen=True)
class Gauge:
    """What it takes to read a run's sums."""

    whitener: HostArray
    m: int
    ridge: float
    rounding: float

    def bound(self, moments: Moments, target: Target, confidence: float) -> Bound:
        if not moments.kept:
            return Bound(math.inf)
        d, pooled, witness = len(self.whitener), moments.drawn * self.m, moments.witness
        bound = Bound(math.inf)
        with small_algebra(d):
            if not target.spectral and witness is not None and len(witness.rows):
                bound = self._values_bound(moments, witness, target, confidence)
            if bound.total > math.sqrt(d / pooled):  # or else the spectral one is hardly smaller
                bound = min(_spectral_bound(moments, self.m, confidence), bound, key=lambda option: option.total)
        # Rows of A that hold this share of some direction may never have been drawn.
        missed = -math.log1p(-confidence) * (witness.peak if witness else 0.0) / pooled
        total = max(bound.total, missed / (1 - missed) if missed < 1 else math.inf)
        return Bound(total + self.rounding, bound.bias + self.rounding)

    def _values_bound(self, moments: Moments, witness: Witness, target: Target, confidence: float) -> Bound:
        upper, status = lapack.dpotrf(moments.grams / moments.drawn)
        if status:
            return Bound(math.inf)
        inverse, pooled = lapack.dtrtri(upper, overwrite_c=True)[0], moments.drawn * self.m
        root = product(self.whitener, inverse)  # root·rootᵀ is the pooled inverse
        if target.rows is None:
            vectors, directions = self.whitener, root
        elif len(target.rows):
            rows = target.rows / np.abs(target.rows).max(axis=None if target.summed else 1, keepdims=True)
            vectors, directions = rows @ self.whitener, rows @ root
        else:
            return Bound(0.0)
        axis = None if target.summed else 1
        values = np.atleast_1d(np.sum(directions * directions, axis=axis))
        known = np.sum(product(vectors, moments.inverses) * vectors, axis=axis) / moments.kept / values
        directions = directions / np.sqrt(values)[:, None]
        # The part of each value that rests on A's rows, and not on the ridge.
        shares = 1 - np.sum(product(directions, math.sqrt(self.ridge) * root.T) ** 2, axis=axis) if self.ridge else 1.0
        shares = np.maximum(shares, 0.0)

        sample = _whitened(witness.rows, math.sqrt(self.m) * root)
        variances, shifts = _row_statistics(sample, directions, target.summed, pooled)
        weight = float(np.sum(np.square(directions.T @ directions))) if target.summed else 1.0
        unseen = _UNSEEN_HITS * witness.peak**2 * weight / len(sample)
        variances = (shares * variances * (1 + 3 / math.sqrt(len(sample))) + shares**2 * unseen) / pooled
        return _union_bound(known, shares * shifts, variances, confidence)


def _whitened(rows: HostArray, root: HostArray) -> HostArray:
    """rows @ root, in float32 where that is faster and loses nothing that a variance needs."""
    if len(root) < _SINGLE_PRECISION_FROM:
        return rows @ root
    sizes = np.abs(root).max(axis=1)
    scaled = np.multiply(rows, sizes, out=np.empty(rows.shape, FLOAT32), dtype=FLOAT64, casting="same_kind")
    if max(scaled.max(), -scaled.min()) < 1e3:
        return product(scaled, (root / sizes[:, None]).astype(FLOAT32))
    return product(rows, root).astype(FLOAT32)


def _row_statistics(sample: HostArray, directions: HostArray, summed: bool, pooled: int) -> tuple[HostArray, HostArray]:
    """For each value, with T a row's squared length along it: Var[T] / E[T], and the pooled inverse's relative bias."""
    leverage = np.minimum(np.einsum("ij,ij->i", sample, sample) / pooled, 0.9)
    left_out = (1 - leverage) ** -2  # a row looks shorter in coordinates that it helped to make
    weights = np.stack([np.ones_like(leverage), left_out, left_out * leverage])
    directions, step = directions.astype(sample.dtype), max(2**22 // len(sample), 1)
    pieces = (product(sample, directions[at : at + step].T) for at in range(0, len(directions), step))
    lengths: Iterable[HostArray] = (np.square(piece, out=piece) for piece in pieces)
    if summed:
        lengths = [np.sum([piece.sum(axis=1, keepdims=True, dtype=FLOAT64) for piece in lengths], axis=0)]
    sums = np.hstack([np.vstack([weights @ piece, weights[:2] @ np.square(piece, out=piece)]) for piece in lengths])
    total, mass, loaded, squares, weighted_squares = sums.astype(FLOAT64) + 1e-300
    variances = np.maximum(squares / total - total / len(sample), 0.0)
    return variances, np.clip((loaded - weighted_squares / pooled) / mass, 0.0, 0.9)


def _union_bound(known: HostArray, shifts: HostArray, variances: HostArray, confidence: float) -> Bound:
    """The error that no known / ρ exceeds, for ρ = truth / pooled with mean 1 - shift."""
    from scipy.special import ndtr

    low, high = 1 - (1 + _SHIFT_DOUBT) * shifts, 1 - (1 - _SHIFT_DOUBT) * shifts
    deviations = np.sqrt(variances * high) + 1e-16
    skew = deviations / high / 3

    def risk(error: float) -> float:
        # A mean of squares has a lower tail no heavier than a normal's. The upper one is a gamma's (Wilson-Hilferty).
        below = ndtr((known / (1 + error) - low) / deviations)
        above = ndtr((1 - skew**2 - np.cbrt(known * (1 + error) / high)) / skew)
        return float(below.sum() + above.sum())

    small, large = 1e-16, 1e3
    if not risk(large) <= 1 - confidence:
        return Bound(math.inf)
    for _ in range(40):
        middle = math.sqrt(small * large)
        small, large = (middle, large) if risk(middle) > 1 - confidence else (small, middle)
    return Bound(large, min(error_of_spectrum(known / (1 - shifts)), large))


def _spectral_bound(moments: Moments, m: int, confidence: float) -> Bound:
    from scipy.special import ndtri, stdtrit

    if moments.kept < 2:
        return Bound(math.inf)
    d, level = len(moments.inverses), (1 + max(confidence, 0.5)) / 2
    z = ndtri(level)
    # The norm of a small random matrix strays further above its typical value than a large one's. The constants are
    # fitted to simulations; for d = 1 they give a little more than Student's interval.
    margin = 1 + (max(0.46 * z, 0.75 * z - 0.57) + z / math.sqrt(moments.kept)) * d ** (-2 / 3)
    margin *= stdtrit((moments.kept - 1) * (d + 1) / 2, level) / z
    # The measured bias holds a part of the noise, which must not count twice.
    bias = max(moments.bias - moments.noise * min(math.sqrt(d / m), 0.5) * (1 - d**-0.5), 0.0)
    return Bound(float(margin * moments.noise + bias), bias)
