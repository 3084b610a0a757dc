"""What the witness shows along each of a target's values xᵀQx.

The witness is a sample of the sketches' own rows. To first order, the error of a value xᵀQx is the error of a mean over
all sketched rows of T, a row's squared length along Q·x. So the first three moments of T over the witness give that
error's variance and skew. `independent_rows.py` and `collisions.py` turn them into a bound. See "Single values" in
docs/method.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ..._base.device import fetch_named
from ..._base.types import FLOAT64, Array, HostArray
from ..._linalg.targets import Target
from ..sums import OneSketch, Sums
from .pooled import HIGHEST_LEVERAGE, Pooled

_PIECE_ENTRIES = 2**22  # of the product of the witness with the directions
_TINY = 1e-300  # keeps the ratios of moments defined for a value that no witness row has any part in
_STANDARD_ERRORS = 4  # by which the witness must fall short of a value's share; chance does that 1 time in 30,000


class WitnessLeverage(NamedTuple):
    """Of the witness's rows, among all sketched rows."""

    mean: float
    variance: float
    largest: float


@dataclass(frozen=True)
class Measures:
    """Each array has an entry for each value. T is a witness row's squared length along it."""

    known: HostArray  # estimate / pooled
    shares: HostArray  # the part that rests on A's rows and not on the ridge, which is the true mean of T
    # Both are 1 for one direction, and less for a sum of several.
    concentration: float  # Var[T] / (2·share²) for Gaussian rows
    reach: float  # the most that a whitened row of length 1 adds to T
    first: HostArray  # the mean of T
    second: HostArray  # of T²
    third: HostArray  # of T³
    shifts: HostArray  # the pooled inverse's relative bias, if the rows are independent
    count: int  # of the witness's rows
    leverage: WitnessLeverage
    dimension: float

    @property
    def standard_errors(self) -> HostArray:
        """Of `first`."""
        return np.sqrt(self.second / self.count)

    @property
    def missed(self) -> HostArray:
        """The part of each share that the witness has clearly not met. It must lie in a few heavy rows."""
        return np.maximum(self.shares - self.first - _STANDARD_ERRORS * self.standard_errors, 0.0)


class _Moments(NamedTuple):
    """Means over the witness, with an entry for each value. Left out, a row is measured against the others alone."""

    first: HostArray
    first_left_out: HostArray
    first_times_leverage: HostArray  # also left out
    second: HostArray
    second_left_out: HostArray
    third: HostArray


def measure(pooled: Pooled, sums: Sums | OneSketch, target: Target) -> Measures | None:
    """None if the sums have no inverse. All work on large matrices comes before the one copy from a device."""
    algebra = pooled.algebra

    # Each value xᵀQx is worked out under the pooled inverse, and under the sum of the sketches' inverses.
    vectors = _whitened_vectors(pooled, target)
    if pooled.rank < len(pooled.sizes) and not target.summed:
        # A value in the null space is exactly 0. Some other direction stands in for it.
        vectors = vectors + (abs(vectors).max(axis=1, keepdims=True) == 0)
    directions = pooled.root if vectors is pooled.whitener else pooled.pooled_from(vectors)
    pooled_values = _summed(algebra.squared_norms(directions), target)
    summed_values = pooled_values if isinstance(sums, OneSketch) else _values_under(pooled, sums, vectors, target)

    # Scaled to unit length, a direction splits into the ridge's share and the data's.
    directions = directions / algebra.xp.sqrt(pooled_values).reshape(-1, 1)
    ridge_shares = _ridge_shares(pooled, directions, target) if pooled.ridge else 0.0
    traces = _squares_of_sum(pooled, directions) if target.summed else np.ones(2)

    # The witness shows the law of a sketch row's squared length along each direction.
    sample = pooled.sample(pooled.root)
    leverage = pooled.leverage_in(sample)
    moment_sums = _moments(pooled, sample, leverage, directions.astype(sample.dtype, copy=False), target.summed)
    leverage_summary = algebra.xp.stack([leverage.mean(), leverage.var(), leverage.max()])

    found = fetch_named(
        status=pooled.status,
        kept=sums.kept,
        ratios=summed_values / pooled_values,
        ridge_shares=ridge_shares,
        traces=traces,
        moment_sums=moment_sums,
        leverage=leverage_summary,
        dimension=pooled.dimension,
    )
    if found.status or not found.kept or not np.isfinite(found.moment_sums).all():
        return None
    moments = _Moments(*(found.moment_sums.astype(FLOAT64) / len(sample) + _TINY))
    shares = np.clip(np.ones_like(moments.first) - found.ridge_shares, 0.0, 1.0)
    squared_form, squared_form_on_data = map(float, found.traces)
    return Measures(
        known=np.atleast_1d(found.ratios).astype(FLOAT64) / found.kept,
        shares=shares,
        concentration=min(abs(squared_form_on_data) / (shares[0] ** 2 + _TINY), 1.0) if target.summed else 1.0,
        reach=squared_form**0.5,
        first=moments.first,
        second=moments.second,
        third=moments.third,
        shifts=_inversion_bias(moments, pooled.n_rows),
        count=len(sample),
        leverage=WitnessLeverage(*found.leverage.tolist()),
        dimension=max(float(found.dimension), 0.0),
    )


def _values_under(pooled: Pooled, sums: Sums, vectors: Array, target: Target) -> Array:
    images = pooled.algebra.product(vectors, sums.inverses.astype(pooled.dtype, copy=False))
    return (images * vectors).sum(axis=None if target.summed else 1)


def _ridge_shares(pooled: Pooled, directions: Array, target: Target) -> Array:
    ridge_parts = pooled.algebra.product(directions, pooled.ridge_root(pooled.root).T)
    return _summed(pooled.algebra.squared_norms(ridge_parts), target)


def _inversion_bias(moments: _Moments, n_rows: int) -> HostArray:
    """The mean leverage of the rows that carry a value. Their length along the value itself makes no bias."""
    in_other_directions = moments.first_times_leverage - moments.second_left_out / n_rows
    return np.clip(in_other_directions / moments.first_left_out, 0.0, HIGHEST_LEVERAGE)


def _summed(values: Array, target: Target) -> Array:
    return values.sum() if target.summed else values


def _squares_of_sum(pooled: Pooled, directions: Array) -> Array:
    """tr(M²) and tr((M·C)²), where T = xᵀMx, and C is the covariance of a whitened sketch row."""
    algebra = pooled.algebra
    form = on_data = algebra.outer(directions.T)
    if pooled.ridge:
        on_data = form - algebra.product(form, algebra.outer(pooled.ridge_root(pooled.root).T))
    return algebra.xp.stack([(form * form).sum(), (on_data * on_data.T).sum()])


def _whitened_vectors(pooled: Pooled, target: Target) -> Array:
    """The target's x in the whitener's coordinates, each scaled as suits the range of floating point."""
    algebra = pooled.algebra
    sizes = pooled.sizes
    axis = None if target.summed else 1
    if target.rows is not None:
        rows = algebra.put(target.rows)
        rows = rows / abs(rows).max(axis=axis, keepdims=True) * sizes
        rows /= abs(rows).max(axis=axis, keepdims=True)
        return algebra.product(rows.astype(pooled.dtype, copy=False), pooled.whitener)
    if target.summed:
        return pooled.whitener * (sizes / sizes.max()).astype(pooled.dtype)[:, None]
    return pooled.whitener


def _moments(pooled: Pooled, sample: Array, leverage: Array, directions: Array, summed: bool) -> Array:
    """The sums over the witness that `_Moments` holds the means of, in its order."""
    algebra, xp = pooled.algebra, pooled.algebra.xp
    leverage = xp.minimum(leverage, HIGHEST_LEVERAGE)
    left_out = (1 - leverage) ** -2  # a row looks shorter in coordinates that it helped to make
    weights = xp.stack([xp.ones_like(leverage), left_out, left_out * leverage])
    step = max(_PIECE_ENTRIES // len(sample), 1)
    pieces = (algebra.product(sample, directions[at : at + step].T) for at in range(0, len(directions), step))
    lengths: Iterable[Array] = (xp.square(piece, out=piece) for piece in pieces)
    if summed:
        lengths = [reduce(add, (piece.sum(axis=1, keepdims=True) for piece in lengths))]

    def sums_of(length: Array) -> Array:
        power = length * length
        firsts = algebra.product(weights, length)
        seconds = algebra.product(weights[:2], power)
        power *= length
        return xp.vstack([firsts, seconds, algebra.product(weights[:1], power)])

    return xp.hstack([sums_of(length) for length in lengths])
