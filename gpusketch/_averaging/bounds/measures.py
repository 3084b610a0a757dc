"""What the witness shows along each of a target's values xᵀQx."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.device import fetch
from ..._base.types import FLOAT64, Array, HostArray
from ..moments import OneSketch, Sums
from ..targets import Target
from .pooled import HIGHEST_LEVERAGE, Pooled

_PIECE_ENTRIES = 2**22  # of the product of the witness with the directions
_TINY = 1e-300
_STANDARD_ERRORS = 4  # by which the witness must fall short of a value's share; chance does that 1 time in 30,000


class Leverage(NamedTuple):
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
    leverage: Leverage
    dimension: float

    @property
    def standard_errors(self) -> HostArray:
        """Of `first`."""
        return np.sqrt(self.second / self.count)

    @property
    def missed(self) -> HostArray:
        """The part of each share that the witness has clearly not met. It must lie in a few heavy rows."""
        return np.maximum(self.shares - self.first - _STANDARD_ERRORS * self.standard_errors, 0.0)


def measure(pooled: Pooled, sums: Sums | OneSketch, target: Target) -> Measures | None:
    """None if the sums have no inverse. All work on large matrices comes before the one copy from a device."""
    algebra, axis = pooled.algebra, None if target.summed else 1
    vectors = _whitened_vectors(pooled, target)
    if pooled.rank < len(pooled.sizes) and not target.summed:
        # A value in the null space is exactly 0. Some other direction stands in for it.
        vectors = vectors + (abs(vectors).max(axis=1, keepdims=True) == 0)
    directions = pooled.root if vectors is pooled.whitener else pooled.pooled_from(vectors)
    values = _summed(algebra.squared_norms(directions), target)
    totals = values
    if not isinstance(sums, OneSketch):
        totals = (algebra.product(vectors, sums.inverses.astype(pooled.dtype, copy=False)) * vectors).sum(axis=axis)
    directions, ridge_shares = directions / algebra.xp.sqrt(values).reshape(-1, 1), 0.0
    if pooled.ridge:
        ridge_parts = algebra.product(directions, pooled.ridge_root(pooled.root).T)
        ridge_shares = _summed(algebra.squared_norms(ridge_parts), target)
    squares = _squares_of_sum(pooled, directions) if target.summed else np.ones(2)
    sample = pooled.sample(pooled.root)
    leverage = pooled.leverage_in(sample)
    moments = _moments(pooled, sample, leverage, directions.astype(sample.dtype, copy=False), target.summed)
    leverage = algebra.xp.stack([leverage.mean(), leverage.var(), leverage.max()])

    status, kept, ratios, ridge_shares, squares, moments, leverage, dimension = fetch(
        pooled.status, sums.kept, totals / values, ridge_shares, squares, moments, leverage, pooled.dimension
    )
    if status or not kept or not np.isfinite(moments).all():
        return None
    first, left_out_first, loaded, second, left_out_second, third = moments.astype(FLOAT64) / len(sample) + _TINY
    # A row's own length along the value enters the pooled inverse linearly, and so makes no bias.
    shifts = np.clip((loaded - left_out_second / pooled.n_rows) / left_out_first, 0.0, HIGHEST_LEVERAGE)
    shares = np.clip(np.ones_like(first) - ridge_shares, 0.0, 1.0)
    return Measures(
        known=np.atleast_1d(ratios).astype(FLOAT64) / kept,
        shares=shares,
        concentration=min(abs(float(squares[1])) / (shares[0] ** 2 + _TINY), 1.0) if target.summed else 1.0,
        reach=float(squares[0]) ** 0.5,
        first=first,
        second=second,
        third=third,
        shifts=shifts,
        count=len(sample),
        leverage=Leverage(*leverage.tolist()),
        dimension=max(float(dimension), 0.0),
    )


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
    algebra, sizes, axis = pooled.algebra, pooled.sizes, None if target.summed else 1
    if target.rows is not None:
        rows = algebra.put(target.rows)
        rows = rows / abs(rows).max(axis=axis, keepdims=True) * sizes
        rows /= abs(rows).max(axis=axis, keepdims=True)
        return algebra.product(rows.astype(pooled.dtype, copy=False), pooled.whitener)
    if target.summed:
        return pooled.whitener * (sizes / sizes.max()).astype(pooled.dtype)[:, None]
    return pooled.whitener


def _moments(pooled: Pooled, sample: Array, leverage: Array, directions: Array, summed: bool) -> Array:
    """Six sums over the witness for each value: three weighted ones of T, two of T², and one of T³."""
    algebra, xp = pooled.algebra, pooled.algebra.xp
    leverage = xp.minimum(leverage, HIGHEST_LEVERAGE)
    left_out = (1 - leverage) ** -2  # a row looks shorter in coordinates that it helped to make
    weights = xp.stack([xp.ones_like(leverage), left_out, left_out * leverage])
    step = max(_PIECE_ENTRIES // len(sample), 1)
    pieces = (algebra.product(sample, directions[at : at + step].T) for at in range(0, len(directions), step))
    lengths: Iterable[Array] = (xp.square(piece, out=piece) for piece in pieces)
    if summed:
        lengths = [sum(piece.sum(axis=1, keepdims=True) for piece in lengths)]

    def sums_of(length: Array) -> Array:
        power = length * length
        firsts, seconds = algebra.product(weights, length), algebra.product(weights[:2], power)
        power *= length
        return xp.vstack([firsts, seconds, algebra.product(weights[:1], power)])

    return xp.hstack([sums_of(length) for length in lengths])
