"""Bounds on the error of an average, at a stated confidence. docs/method.md derives them.

For one direction, average / truth = (average / pooled) · (pooled / truth), where "pooled" is the inverse of the mean
Gram matrix. The first factor is known. The second is a mean over all sketched rows, whose variance the witness gives.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._backends.algebra import HOST, Algebra
from .._base.device import fetch
from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, Array, HostArray
from .moments import Sums, error_of_spectrum, noise_and_bias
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


HOPELESS = Bound(math.inf, math.inf)  # every sketch was singular


@dataclass(frozen=True)
class Gauge:
    """What it takes to read a run's sums."""

    whitener: HostArray
    m: int
    ridge: float
    rounding: float
    algebra: Algebra = HOST

    def bound(self, sums: Sums, target: Target, confidence: float) -> Bound:
        if not sums.drawn:
            return HOPELESS
        sums = sums.under(self.algebra)
        d, pooled, witness = len(self.whitener), sums.drawn * self.m, sums.witness
        bound = Bound(math.inf)
        with small_algebra(d):
            if not target.spectral and witness is not None and len(witness.rows):
                bound = self._values_bound(sums, witness, target, confidence)
            if bound.total > math.sqrt(d / pooled):  # or else the spectral one is hardly smaller
                spectral = _spectral_bound(*noise_and_bias(sums, self.algebra), d, self.m, confidence)
                bound = min(spectral, bound, key=lambda option: option.total)
        # Rows of A that hold this share of some direction may never have been drawn.
        missed = -math.log1p(-confidence) * (witness.peak if witness else 0.0) / pooled
        total = max(bound.total, missed / (1 - missed) if missed < 1 else math.inf)
        return Bound(total + self.rounding, bound.bias + self.rounding)

    def _values_bound(self, sums: Sums, witness: Witness, target: Target, confidence: float) -> Bound:
        if target.rows is not None and not len(target.rows):
            return Bound(0.0)
        with np.errstate(all="ignore"):  # a failed factor shows in its status
            status, kept, totals, shares, weight, lengths = fetch(*self._measures(sums, witness, target))
        if status or not kept or not np.isfinite(lengths).all():
            return Bound(math.inf)
        pooled, count, shares = sums.drawn * self.m, len(witness.rows), np.maximum(shares, 0.0)
        # With T a row's squared length along a value: Var[T] / E[T], and the pooled inverse's relative bias.
        total, mass, loaded, squares, weighted_squares = lengths.astype(FLOAT64) + 1e-300
        variances = np.maximum(squares / total - total / count, 0.0)
        shifts = np.clip((loaded - weighted_squares / pooled) / mass, 0.0, 0.9)
        unseen = _UNSEEN_HITS * witness.peak**2 * weight / count
        variances = (shares * variances * (1 + 3 / math.sqrt(count)) + shares**2 * unseen) / pooled
        return _union_bound(np.atleast_1d(totals / kept), shares * shifts, variances, confidence)

    def _measures(self, sums: Sums, witness: Witness, target: Target) -> tuple[Array, ...]:
        """All the work on large matrices, with nothing fetched."""
        algebra, xp, axis = self.algebra, self.algebra.xp, None if target.summed else 1
        # A whitener that fits float32 comes with sums that were made in it, and have no more digits.
        sizes = np.abs(self.whitener).max(axis=1)
        single = len(sizes) >= _SINGLE_PRECISION_FROM and np.array_equal(self.whitener, self.whitener.astype(FLOAT32))
        dtype = FLOAT32 if single else FLOAT64
        whitener = algebra.put((self.whitener / sizes[:, None]).astype(dtype, copy=False))
        upper, status = algebra.cholesky((sums.grams / sums.drawn).astype(dtype, copy=False))
        inverse = algebra.triangular_inverse(upper)
        root = algebra.product(whitener, inverse)  # root·rootᵀ is the pooled inverse, but for `sizes`
        if target.rows is not None:
            rows = target.rows / np.abs(target.rows).max(axis=axis, keepdims=True) * sizes
            vectors = algebra.put(
                (rows / np.abs(rows).max(axis=axis, keepdims=True) @ (self.whitener / sizes[:, None])).astype(dtype)
            )
            directions = algebra.product(vectors, inverse)
        elif target.summed:
            vectors, directions = (
                x * algebra.put((sizes / sizes.max()).astype(dtype))[:, None] for x in (whitener, root)
            )
        else:
            vectors, directions = whitener, root
        values = (directions * directions).sum(axis=axis)
        totals = (algebra.product(vectors, sums.inverses.astype(dtype, copy=False)) * vectors).sum(axis=axis) / values
        directions, shares = directions / xp.sqrt(values).reshape(-1, 1), 1.0
        if self.ridge:  # the part of each value that rests on A's rows, and not on the ridge
            penalty = root * algebra.put((math.sqrt(self.ridge) * sizes).astype(dtype))[:, None]
            shares -= (algebra.product(directions, penalty.T) ** 2).sum(axis=axis)
        weight = (algebra.outer(directions.T) ** 2).sum() if target.summed else 1.0
        scaled = xp.multiply(
            witness.rows,
            algebra.put(math.sqrt(self.m) * sizes),
            out=xp.empty(witness.rows.shape, dtype),
            casting="same_kind",
        )
        lengths = _length_sums(algebra, algebra.product(scaled, root), directions, target.summed, sums.drawn * self.m)
        return status, sums.kept, totals.astype(FLOAT64), shares, weight, lengths


def _length_sums(algebra: Algebra, sample: Array, directions: Array, summed: bool, pooled: int) -> Array:
    """For each value, five weighted sums over the sample: of a row's squared length along it, and of its square."""
    xp = algebra.xp
    if len(directions.T) >= _SINGLE_PRECISION_FROM:  # a variance needs few digits
        sample, directions = sample.astype(FLOAT32, copy=False), directions.astype(FLOAT32, copy=False)
    leverage = xp.minimum(algebra.squared_norms(sample) / pooled, 0.9)
    left_out = (1 - leverage) ** -2  # a row looks shorter in coordinates that it helped to make
    weights, step = xp.stack([xp.ones_like(leverage), left_out, left_out * leverage]), max(2**22 // len(sample), 1)
    pieces = (algebra.product(sample, directions[at : at + step].T) for at in range(0, len(directions), step))
    lengths: Iterable[Array] = (xp.square(piece, out=piece) for piece in pieces)
    if summed:
        lengths = [sum(piece.sum(axis=1, keepdims=True) for piece in lengths)]
    return xp.hstack(
        [
            xp.vstack([algebra.product(weights, piece), algebra.product(weights[:2], xp.square(piece, out=piece))])
            for piece in lengths
        ]
    )


def _union_bound(known: HostArray, shifts: HostArray, variances: HostArray, confidence: float) -> Bound:
    """The error that no known / ρ exceeds, for ρ = truth / pooled with mean 1 - shift."""
    from scipy.special import ndtr

    low, high = 1 - (1 + _SHIFT_DOUBT) * shifts, 1 - (1 - _SHIFT_DOUBT) * shifts
    deviations = np.sqrt(variances * high) + 1e-16
    skew = deviations / high / 3

    def risks(errors: HostArray) -> HostArray:
        # A mean of squares has a lower tail no heavier than a normal's. The upper one is a gamma's (Wilson-Hilferty).
        below = ndtr((known / (1 + errors[:, None]) - low) / deviations)
        above = ndtr((1 - skew**2 - np.cbrt(known * (1 + errors[:, None]) / high)) / skew)
        return below.sum(axis=1) + above.sum(axis=1)

    small, large, bits = 1e-16, 1e3, 4 if len(known) <= 128 else 1  # few values are tried at many errors at once
    if not risks(np.array([large]))[0] <= 1 - confidence:
        return Bound(math.inf)
    shares = np.linspace(0, 1, 2**bits + 1)
    for _ in range(36 // bits):
        errors = small * (large / small) ** shares
        too_small = np.count_nonzero(risks(errors[1:-1]) > 1 - confidence)
        small, large = errors[too_small : too_small + 2].tolist()
    return Bound(large, min(error_of_spectrum(known / (1 - shifts)), large))


def _spectral_bound(kept: int, noise: float, bias: float, d: int, m: int, confidence: float) -> Bound:
    from scipy.special import ndtri, stdtrit

    if kept < 2:
        return Bound(math.inf) if kept else HOPELESS
    level = (1 + max(confidence, 0.5)) / 2
    z = ndtri(level)
    # The norm of a small random matrix strays further above its typical value than a large one's. The constants are
    # fitted to simulations; for d = 1 they give a little more than Student's interval.
    margin = 1 + (max(0.46 * z, 0.75 * z - 0.57) + z / math.sqrt(kept)) * d ** (-2 / 3)
    margin *= stdtrit((kept - 1) * (d + 1) / 2, level) / z
    # The measured bias holds a part of the noise, which must not count twice.
    bias = max(0.0, bias - noise * min(math.sqrt(d / m), 0.5) * (1 - d**-0.5))
    return Bound(float(margin * noise + bias), bias)
