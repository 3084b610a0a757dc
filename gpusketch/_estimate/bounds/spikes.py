"""The directions in which independent sketch rows have the heaviest tails.

Along a rare level, the noise can be too small to stand out in most runs, and still make the largest error in a few.
A few dozen bootstrap replicates do not show that tail, so such directions are looked for. This is the fixed-point
iteration of FastICA, which climbs the fourth moment, started from the longest rows.
"""

from typing import NamedTuple

import numpy as np

from ..._backends.algebra import Algebra
from ..._base.types import Array, HostArray

SEARCHES = 12  # each finds one direction, which then stands for all that are like it
SEARCH_STEPS = 4  # the iteration converges cubically


class Spikes(NamedTuple):
    """One entry for each direction found."""

    variances: HostArray  # of a row's square
    shares: HostArray  # its mean
    offsets: HostArray  # the logarithm of estimate / truth, without noise


def heavy_directions(algebra: Algebra, sample: Array, leverage: Array) -> Array:
    """Unit columns."""
    xp = algebra.xp
    starts = xp.argsort(leverage)[-SEARCHES:]
    # A row would draw its own search to itself, so it is left out of it.
    others = xp.arange(len(sample))[:, None] != starts
    vectors = _unit(algebra, sample[starts].T)
    for _ in range(SEARCH_STEPS):
        along = algebra.plain_product(sample, vectors) * others
        squares = along * along
        vectors = _unit(algebra, algebra.plain_product(sample.T, along * (squares - 3 * squares.mean(axis=0))))
    return vectors


def _unit(algebra: Algebra, vectors: Array) -> Array:
    vectors = vectors / (abs(vectors).max(axis=0) + float(np.finfo(vectors.dtype).tiny))
    return vectors / algebra.xp.maximum(algebra.xp.sqrt((vectors * vectors).sum(axis=0)), 1)


def row_variances(algebra: Algebra, sample: Array, vectors: Array, shares: Array) -> Array:
    """Var[T] along each, without the largest T: any one row can be made to look heavy along its own direction."""
    squares = algebra.plain_product(sample, vectors) ** 2
    largest = squares.max(axis=0)
    first = squares.sum(axis=0) - largest
    second = (squares * squares).sum(axis=0) - largest * largest
    return shares * (second / (first + float(np.finfo(sample.dtype).tiny)) - first / len(sample))


def spike_sizes(spikes: Spikes, d: int, dimension: float, n_rows: int, risk: float) -> HostArray:
    """The relative change of the pooled Gram matrix that no direction like each of these exceeds."""
    from scipy.special import ndtri

    # There may be as many of them as the effective dimension has room for.
    count = np.clip(dimension / np.maximum(spikes.shares, 1e-300), 1, d)
    return np.asarray(-ndtri(risk / (2 * count)) * np.sqrt(spikes.variances.clip(0) / n_rows))
