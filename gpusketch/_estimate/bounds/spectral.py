"""The error in all directions at once, by a multiplier bootstrap (Lopes, Erichson and Mahoney, arXiv:1909.06120).

The noise of the pooled Gram matrix is a sum of the rows' terms x·xᵀ. Random signs on the witness's terms give a matrix
with the same covariance, whatever its shape: of few dimensions under a ridge, or diagonal on dummies. Each replicate
adds that to the known ratio of the estimate to the pooled inverse, and takes the norm. All is on a logarithmic scale,
where the error is symmetric.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._base.device import fetch_named
from ..._base.types import FLOAT32, FLOAT64, Array, HostArray, lazy
from ..sums import OneSketch, Sums
from . import collisions, independent_rows
from .laws import Bound
from .pooled import HIGHEST_LEVERAGE, Pooled
from .spikes import Spikes, heavy_directions, row_variances, spike_sizes

_STEPS = 20  # of Lanczos: they leave the norm of a Wigner matrix about 1% short
_GAUSSIAN_ROWS = 1024  # as many as the smallest witness has; `_overshoot` corrects for their being few


def replicates_for(d: int) -> int:
    """The norm of a larger matrix varies less, and costs more."""
    if d <= 8:
        return 128
    return 32 if d <= 128 else 16


def bootstrap_products(d: int) -> int:
    return replicates_for(d) * min(_STEPS, d)


@dataclass(frozen=True)
class Replicates:
    norms: HostArray
    offset: float  # the largest logarithm of the ratio without any noise
    leverage: HostArray  # of each witness row, where collisions need it
    dimension: float
    spikes: Spikes | None  # None if the rows of S are not independent


@dataclass(frozen=True)
class _Midpoint:
    """The logarithm of estimate / truth without any noise, as a symmetric matrix."""

    algebra: Algebra
    diagonal: Array
    whole: Array | None  # None if it is diagonal, as it is without a ridge

    @lazy
    def _column(self) -> Array:
        return self.diagonal[:, None].astype(FLOAT32)

    def times(self, vectors: Array) -> Array:
        return self._column * vectors if self.whole is None else self.algebra.plain_product(self.whole, vectors)


def replicate(pooled: Pooled, sums: Sums | OneSketch) -> Replicates | None:
    """None if the sums have no inverse. All work on large matrices comes before the one copy from a device."""
    algebra, xp, d = pooled.algebra, pooled.algebra.xp, pooled.rank
    root, log_ratios = _in_eigenbasis(pooled, sums)
    sample = pooled.sample(root).astype(FLOAT32, copy=False)  # a quantile needs few digits
    leverage = pooled.leverage_in(sample)
    mean_leverage = xp.clip(xp.asarray(pooled.dimension / pooled.n_rows), 0.0, HIGHEST_LEVERAGE)
    # Under a ridge, only this part of the identity rests on the data, and has noise and bias.
    shares = xp.eye(d, dtype=pooled.dtype) - algebra.outer(pooled.ridge_root(root).T) if pooled.ridge else None
    centre = _centre(pooled, log_ratios, shares, mean_leverage)

    # A replicate's noise is rowsᵀ·diag(weights)·rows, for one column of the weights.
    spikes = None
    if pooled.witness.tails.heaviest_entry is None:
        rows = sample
        weights = _witness_weights(pooled, xp.minimum(leverage, HIGHEST_LEVERAGE))
        spikes = _spikes(algebra, sample, leverage, shares, centre)
    else:
        rows, weights = _gaussian_stand_in(pooled, shares, mean_leverage)
    rows = rows.astype(FLOAT32, copy=False)
    weights = weights.astype(FLOAT32, copy=False)

    def replicates_times(vectors: Array) -> Array:
        return centre.times(vectors) + algebra.plain_product(rows.T, weights * algebra.plain_product(rows, vectors))

    start = algebra.fixed_normals(d, replicates_for(d))
    found = fetch_named(
        status=pooled.status,
        kept=sums.kept,
        tridiagonals=_lanczos(pooled, replicates_times, start, min(_STEPS, d)),
        offsets=centre.diagonal,
        leverage=leverage if spikes is None else None,
        dimension=pooled.dimension,
        spikes=spikes,
    )
    if found.status or not found.kept or not np.isfinite(found.tridiagonals).all():
        return None
    return Replicates(
        norms=_norms(found.tridiagonals.astype(FLOAT64)),
        offset=float(np.abs(found.offsets).max()),
        leverage=np.empty(0) if found.leverage is None else found.leverage.astype(FLOAT64),
        dimension=max(float(found.dimension), 0.0),
        spikes=None if found.spikes is None else Spikes(*found.spikes.astype(FLOAT64)),
    )


def _centre(pooled: Pooled, log_ratios: Array, shares: Array | None, mean_leverage: Array) -> _Midpoint:
    xp = pooled.algebra.xp
    # Each row counts for 1 - its leverage in an inverse, and γ times in the Gram matrix.
    log_bias = -xp.log(pooled.gamma * (1 - mean_leverage))
    if shares is None:
        return _Midpoint(pooled.algebra, log_ratios + log_bias, None)
    whole = (xp.diag(log_ratios) + log_bias * shares).astype(FLOAT32)
    return _Midpoint(pooled.algebra, log_ratios + log_bias * shares.diagonal(), whole)


def _spikes(algebra: Algebra, sample: Array, leverage: Array, shares: Array | None, centre: _Midpoint) -> Array:
    """The fields of `Spikes`, as the rows of one array."""
    directions = heavy_directions(algebra, sample, leverage)
    on_data = directions if shares is None else algebra.plain_product(shares.astype(FLOAT32), directions)
    data_shares = (directions * on_data).sum(axis=0)
    variances = row_variances(algebra, sample, directions, data_shares)
    offsets = (directions * centre.times(directions)).sum(axis=0)
    return algebra.xp.stack([variances, data_shares, offsets])


def _in_eigenbasis(pooled: Pooled, sums: Sums | OneSketch) -> tuple[Array, Array]:
    """A root of the pooled inverse that makes estimate / pooled diagonal, and the logarithms of those ratios."""
    algebra = pooled.algebra
    if isinstance(sums, OneSketch) or pooled.upper is None:
        return pooled.root, algebra.xp.zeros(pooled.rank)
    mean = sums.mean.astype(pooled.dtype, copy=False)
    ratios, axes = algebra.eigenpairs(algebra.product(pooled.upper, algebra.product(mean, pooled.upper.T)))
    return algebra.product(pooled.root, axes), algebra.xp.log(ratios)


def _overshoot(crowding: Array) -> Array:
    """The norm of a signed sum of few rows' terms, over that of many rows'. `crowding` is dimension / rows.

    It is the edge of the free compound Poisson law with the R-transform z / (1 - crowding·z²), over the semicircle's.
    """
    square = 2 / (1 + 2 * crowding + (1 + 8 * crowding) ** 0.5)
    return (square**-0.5 + square**0.5 / (1 - crowding * square)) / 2


def _witness_weights(pooled: Pooled, leverage: Array) -> Array:
    """One column for each replicate."""
    count = len(leverage)
    n_rows = pooled.n_rows
    scale = 1 / math.sqrt(count * n_rows) / _overshoot(abs(pooled.dimension) * max(1 / count - 1 / n_rows, 0.0))
    signs = _balanced_signs(pooled.algebra, count, replicates_for(pooled.rank))
    # Rows of more than the mean leverage count for less, which biases their directions. And every row looks shorter
    # in coordinates that it helped to make.
    return (scale * signs + ((leverage - leverage.mean()) / count)[:, None]) / (1 - leverage)[:, None]


def _gaussian_stand_in(pooled: Pooled, shares: Array | None, mean_leverage: Array) -> tuple[Array, Array]:
    """Rows and weights for a sketch with columns of length 1. But for collisions, its noise is a Gaussian's."""
    algebra, d = pooled.algebra, pooled.rank
    rows = algebra.fixed_normals(_GAUSSIAN_ROWS, d).astype(pooled.dtype, copy=False)
    if shares is not None:
        variances, axes = algebra.eigenpairs(shares)
        rows = algebra.product(rows * algebra.xp.sqrt(abs(variances)), axes.T)
    scale = 1 / math.sqrt(_GAUSSIAN_ROWS * pooled.n_rows) / _overshoot(abs(pooled.dimension) / _GAUSSIAN_ROWS)
    return rows, scale / (1 - mean_leverage) * _balanced_signs(algebra, _GAUSSIAN_ROWS, replicates_for(d))


def _balanced_signs(algebra: Algebra, count: int, replicates: int) -> Array:
    """Fixed, so that a bound rests on the sketches alone. Each column adds up to zero, which centres the terms."""
    return _signs_by(algebra, count, replicates) if algebra.on_device else _signs_on_host(count, replicates)


def _signs_by(algebra: Algebra, count: int, replicates: int) -> Array:
    ranks = algebra.fixed_words(replicates, count).argsort(axis=1).T
    return ((2 * (ranks % 2) - 1) * (ranks < count - count % 2)).astype(FLOAT32, order="C")


_signs_on_host = lru_cache(maxsize=4)(partial(_signs_by, HOST))


def _lanczos(pooled: Pooled, times: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """(2·steps, columns): the diagonal and the next one, in turn, of a tridiagonal matrix for each column."""
    xp = pooled.algebra.xp
    tiny = float(np.finfo(start.dtype).tiny) ** 0.5  # keeps a breakdown from dividing by zero
    vectors = start / xp.sqrt((start * start).sum(axis=0))
    previous: Array | float = 0.0
    beta: Array | float = 0.0
    entries = []
    for _ in range(steps):
        image = times(vectors) - beta * previous
        alpha = (image * vectors).sum(axis=0)
        image -= alpha * vectors
        beta = xp.sqrt((image * image).sum(axis=0))
        previous = vectors
        vectors = image / (beta + tiny)
        entries += [alpha, beta]
    return xp.stack(entries)


def _norms(tridiagonals: HostArray) -> HostArray:
    steps = np.arange(len(tridiagonals) // 2)
    matrices = np.zeros((tridiagonals.shape[1], len(steps), len(steps)))
    matrices[:, steps, steps] = tridiagonals[::2].T
    matrices[:, steps[1:], steps[:-1]] = tridiagonals[1:-1:2].T
    return np.asarray(np.abs(np.linalg.eigvalsh(matrices)).max(axis=1))


def _quantile(norms: HostArray, risk: float) -> float:
    """From their mean and spread, with the tail of a maximum: Gumbel's, which is heavier than that of any such norm."""
    from scipy.special import ndtri, stdtrit

    risk = min(risk, 0.49)  # at a half, the normal quantile that is divided by would be zero
    gumbel = -math.sqrt(6) / math.pi * (math.log(-math.log1p(-risk)) + np.euler_gamma)
    normal = -ndtri(risk)
    # Student's allowance, because the mean and the spread come from few replicates.
    allowance = -stdtrit(len(norms) - 1, risk) / normal * math.sqrt(1 + 1 / len(norms))
    return float(norms.mean() + max(gumbel, normal) * allowance * norms.std(ddof=1))


def spectral_bound(pooled: Pooled, found: Replicates, risk: float) -> Bound:
    """Half of the risk is for the bootstrap, and half for a single direction that stands out from it."""
    level = min(math.sqrt(found.dimension / pooled.n_rows), float(found.norms.mean()) / 2)
    # The offset holds noise of second order, which more sketches would remove.
    second_order = 2 * level * min(math.sqrt(found.dimension / pooled.m), 0.5) if pooled.q > 1 else 0.0
    bias = max(found.offset - second_order, 0.0)
    if found.spikes is None:
        outliers = [outlier(collisions.spike(pooled, found.leverage, found.dimension, risk / 2), level, bias)]
    else:
        sizes = spike_sizes(found.spikes, pooled.rank, found.dimension, pooled.n_rows, risk / 2)
        outliers = [outlier(size, level, abs(offset)) for size, offset in zip(sizes, found.spikes.offsets, strict=True)]
        outliers.append(outlier(independent_rows.spike(pooled, risk / 2), level, bias))
    total = max(_quantile(found.norms, risk / 2), found.offset, *outliers)
    return Bound.from_logarithms(total, bias)


def outlier(spike: float, level: float, offset: float) -> float:
    """A spike θ above the noise level σ of a Wigner matrix makes an eigenvalue θ + σ²/θ (Baik, Ben Arous and Péché)."""
    if spike >= 1:
        return math.inf
    size = offset - math.log1p(-spike)
    return size + level**2 / size if size > level else 0.0
