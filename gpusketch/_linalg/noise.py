"""What rounding the rows at random does to the inverse. It follows from the steps and the inverse, with no pass.

The rounded rows are A + E. With the whitener W, and rows uᵢ of A·W and fᵢ of E·W, the whitened Gram matrix errs by

    Δ = Σ (uᵢ·fᵢᵀ + fᵢ·uᵢᵀ) + Σ (fᵢ·fᵢᵀ - its measured mean)

The fᵢ are independent, with covariance Nᵢ = WᵀDᵢW for the diagonal Dᵢ of the entries' variances. Where the leverage
lies is unknown, so every row is taken to be like those of the noisiest group. An error within a step has the tails of
a normal law with variance step²/4 (Hoeffding). See "Rounding" in docs/method.md.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._backends.algebra import Algebra
from .._backends.rounding import BLOCK_ROWS, LARGEST_8, LONGEST_16, Noise
from .._base.device import fetch, to_host
from .._base.types import FLOAT64, Array, HostArray
from .factor import Factor
from .targets import Target

_POWER_STEPS = 4  # They start from the noisiest column, and so are within some tens of percent.
_DITHER_BIAS = 2e-4  # of a deviation: DITHER_SCALE leaves a mean of up to 10⁻⁴ of it, which counts twice in a square
_PANEL = 512  # values at a time
# The variance of an entry of a normal column of variance 1. A block spans about 7 deviations, and is 32 long.
_USUAL_VARIANCE = {8: (7 / (2 * LARGEST_8)) ** 2 / 4, 16: BLOCK_ROWS / LONGEST_16**2 / 4}


@dataclass(frozen=True)
class WhitenedNoise:
    """The sizes of the Nᵢ."""

    trace: float  # the largest
    norm: float  # of their mean, scaled up to that trace
    peak_norm: float  # the largest
    total_norm: float  # of their sum
    dimension: float  # Σ‖uᵢ‖²

    @classmethod
    def of(cls, noise: Noise, algebra: Algebra, root: Array, ridge: float) -> "WhitenedNoise":
        """root·rootᵀ is the inverse."""
        xp = algebra.xp
        diagonal = algebra.squared_norms(root).astype(FLOAT64)
        roots = xp.sqrt(algebra.put(np.stack([noise.total, noise.peaks.max(axis=0)], axis=1)))
        shares = roots**2 * diagonal[:, None]
        vectors = (shares == shares.max(axis=0)) + algebra.fixed_normals(len(root), 2) / math.sqrt(len(root))
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                vectors = (roots * vectors / xp.sqrt(algebra.squared_norms(vectors.T))).astype(root.dtype)
                vectors = roots * algebra.plain_product(root, algebra.plain_product(vectors.T, root).T)
        norms, diagonal = fetch(xp.fmax(xp.sqrt(algebra.squared_norms(vectors.T)), shares.max(axis=0)), diagonal)
        dimension = root.shape[1] - ridge * float(diagonal.sum())
        return cls._from(noise, diagonal, float(norms[0]), float(norms[1]), dimension)

    @classmethod
    def under_ridge(cls, noise: Noise, ridge: float, dimension: float) -> "WhitenedNoise":
        """At worst, since the inverse is at most I / ridge."""
        diagonal = np.full(len(noise.total), 1 / ridge)
        return cls._from(noise, diagonal, float(noise.total.max()) / ridge, float(noise.peaks.max()) / ridge, dimension)

    @classmethod
    def _from(
        cls, noise: Noise, diagonal: HostArray, total_norm: float, peak_norm: float, dimension: float
    ) -> "WhitenedNoise":
        trace, total_trace = float((noise.peaks @ diagonal).max()), float(noise.total @ diagonal)
        norm = total_norm * trace / total_trace if total_trace else 0.0
        return cls(trace, norm, min(peak_norm, trace), total_norm, max(dimension, 1.0))

    @classmethod
    def at_best(cls, n: int, d: int, bits: int) -> "WhitenedNoise":
        """For independent normal columns."""
        variance = _USUAL_VARIANCE[bits]
        return cls(d * variance / n, variance / n, variance / n, variance, d)

    def _norm_of_error(self, risk: float) -> float:
        """‖Δ‖."""
        z = _quantile(risk)
        # For N = ν·I the first sum is a Wigner matrix of norm 2·√(2·d·ν), with Tracy and Widom's fluctuation.
        bulk = math.sqrt(2 * max(self.trace - self.norm, 0.0)) + math.sqrt(2 * (self.dimension - 1) * self.norm)
        linear = bulk + 2 * z * math.sqrt(self.norm) * self.dimension ** (-1 / 6)
        # One direction may be far noisier than the others, and then stands out from them.
        spike = 2 * _quantile(risk / self.dimension) * math.sqrt(self.peak_norm)
        if spike > bulk / 2:
            linear = max(linear, spike + bulk**2 / (4 * spike))
        quadratic = (2 * math.sqrt(self.trace) + z * math.sqrt(self.peak_norm)) * math.sqrt(self.total_norm)
        return linear + quadratic + _DITHER_BIAS * math.sqrt(self.total_norm)

    def spectral(self, risk: float) -> float:
        return _of_inverse(self._norm_of_error(risk))

    def of_any(self, target: Target, d: int, risk: float) -> float:
        """A bound that needs no product with the inverse: each value is taken to lie along the noisiest direction."""
        if target.spectral:
            return self.spectral(risk)
        norm, total = np.array([self.peak_norm]), np.array([self.total_norm])
        return self._of_values(norm, norm, total, 1.0, risk / max(target.count(d), 1))

    def _of_values(
        self, swing: HostArray, peak: HostArray, total: HostArray, share: HostArray | float, risk: float
    ) -> float:
        """For unit directions v with vᵀNᵢv ≤ `peak`, Σ vᵀNᵢv = `total` and Σ (uᵢᵀv)² = `share`.

        `swing` is what `peak` comes to in the variance. It is less for a sum of values, whose errors partly cancel.
        """
        from scipy.optimize import brentq
        from scipy.special import ndtr

        whole = self._norm_of_error(risk)
        if not whole < 1:
            return math.inf
        deviations = np.sqrt(4 * share * swing + 2 * swing * total) + np.finfo(FLOAT64).tiny
        # The inverse of I + Δ is I - Δ + Δ² - ..., and vᵀΔ²v does not average out.
        shifts = (share * self.trace + self.dimension * peak + self.trace * total) / (1 - whole)
        shifts = shifts + _DITHER_BIAS * np.sqrt(total)

        def excess(error: float) -> float:
            with np.errstate(over="ignore"):
                return float(2 * ndtr((shifts - error) / deviations).sum()) - risk

        most = float((shifts + (_quantile(risk / len(deviations)) + 1) * deviations).max())
        error = brentq(excess, 0.0, most, xtol=1e-4 * most) if excess(most) < 0 < excess(0.0) else most
        return _of_inverse(min(error, whole))


def _quantile(risk: float) -> float:
    """Of the size of a normal variable."""
    return -NormalDist().inv_cdf(max(risk, 1e-300) / 2)


def _of_inverse(error: float) -> float:
    return error / (1 - error) if error < 1 else math.inf


def noise_bound(noise: Noise, algebra: Algebra, root: Array, ridge: float, target: Target, risk: float) -> float:
    """On the relative error of the target's values in root·rootᵀ."""
    sizes = WhitenedNoise.of(noise, algebra, root, ridge)
    if target.spectral or not sizes.trace:
        return sizes.spectral(risk)
    if not target.count(len(root)):
        return 0.0
    variances = algebra.put(np.vstack([noise.peaks, noise.total]))
    moments = _of_trace if target.summed else _of_each_value
    swings, loads, share = moments(algebra, root, variances, ridge, target)
    return sizes._of_values(swings.max(axis=0), loads[:-1].max(axis=0), loads[-1], share, risk)


class _Loads(NamedTuple):
    """With a column for each value."""

    swings: HostArray  # a row for each group
    loads: HostArray  # vᵀNv for each group, and then for their sum
    share: HostArray | float


def _of_each_value(algebra: Algebra, root: Array, variances: Array, ridge: float, target: Target) -> _Loads:
    loads, lengths = [], []
    whitened = (
        root if target.rows is None else algebra.product(algebra.put(target.rows), root.astype(FLOAT64, copy=False))
    )
    for at in range(0, len(whitened), _PANEL):
        some = whitened[at : at + _PANEL]
        sizes = algebra.xp.sqrt(algebra.squared_norms(some))
        # W·v, for the whitened direction v of each value.
        units = (some / algebra.xp.where(sizes > 0, sizes, 1.0)[:, None]).astype(root.dtype, copy=False)
        squares = algebra.product(units, root.T).astype(FLOAT64) ** 2
        loads.append(algebra.plain_product(variances, squares.T))
        lengths.append(squares.sum(axis=1))
    found, length = fetch(algebra.xp.hstack(loads), algebra.xp.concatenate(lengths))
    return _Loads(found[:-1], found, (1 - ridge * length).clip(0))


def _of_trace(algebra: Algebra, root: Array, variances: Array, ridge: float, target: Target) -> _Loads:
    """For P = Q / tr Q, the variance rests on the diagonal of P·Q·P, less the ridge's part."""
    inverse = algebra.outer(root.astype(FLOAT64, copy=False))
    trace = inverse.trace()
    inverse /= trace
    square = algebra.outer(inverse)
    third = (square * inverse).sum(axis=1) * trace
    own = (third - ridge * trace * trace * algebra.squared_norms(square)).clip(0)
    columns = algebra.xp.stack([third, own, square.diagonal() * trace], axis=1)
    whole, part, loads = to_host(algebra.plain_product(variances, columns)).T
    return _Loads(whole[:-1, None], loads[:, None], float(part[:-1].max() / whole[:-1].max()))


def spectral_noise(factor: Factor, ridge: float, risk: float) -> float:
    """Of a factor's inverse. It is 0 unless the rows were rounded at random."""
    return (
        WhitenedNoise.of(factor.noise, factor.algebra, factor.whitener, ridge).spectral(risk) if factor.noise else 0.0
    )
