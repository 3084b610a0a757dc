"""A few rows that speak for the whole matrix."""

from typing import SupportsFloat

import numpy as np

from .._base.device import later
from .._base.random import Batch, Law, Stream, random_values
from .._base.types import HostArray
from .passes import rows_at
from .rows import RowSet

_SAMPLE_ROWS = 1024  # they meet a level that 1 row in 200 has, 99 times in 100
_NO_ROW = 1e-30  # a probability that stands for a row of zeros, and is still within float32's range


def stratified(n: int, count: int, key: int) -> HostArray:
    """One row number from each of `count` equal stretches, so that sorted input is covered evenly."""
    edges = np.arange(count + 1) * n // count
    places = random_values(Batch(key, 1, stream=Stream.SUBSAMPLE), Law.UNIFORM, range(1), range(count))[0]
    return edges[:-1] + (places * np.diff(edges)).astype(np.int64)


def kurtosis(rows: RowSet[object]) -> SupportsFloat:
    """Roughly the largest kurtosis that a column has when single rows are drawn by leverage.

    It is 3 for Gaussian columns, and near d for a rare dummy. It depends on no seed, so runs with different seeds
    make the same plan, and can be merged.
    """
    xp = rows.algebra.xp
    sample = abs(rows.algebra.put(rows_at(rows, stratified(rows.n, min(rows.n, _SAMPLE_ROWS), key=0))))
    peaks = sample.max(axis=0)
    with np.errstate(all="ignore"):
        shares = xp.square(sample / peaks)
        shares /= shares.sum(axis=0)
        probabilities = shares.mean(axis=1, keepdims=True)
        largest = (shares * shares / xp.where(probabilities > _NO_ROW, probabilities, 1.0)).sum(axis=0).max()
    # A column that the sample has missed altogether is as rare as can be.
    return later(xp.where(peaks.min() > 0, largest, rows.d))
