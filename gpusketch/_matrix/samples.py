"""A few rows that speak for the whole matrix."""

from typing import SupportsFloat

import numpy as np

from .._base.device import later
from .._base.random import Batch, Law, Stream, random_values
from .._base.types import HostArray
from .passes import rows_at
from .rows import RowSet

_SAMPLE_ROWS = 1024


def stratified(n: int, count: int, key: int) -> HostArray:
    """One row number from each of `count` equal stretches, so that sorted input is covered evenly."""
    edges = np.arange(count + 1) * n // count
    places = random_values(Batch(key, 1, stream=Stream.SUBSAMPLE), Law.UNIFORM, range(1), range(count))[0]
    return edges[:-1] + (places * np.diff(edges)).astype(np.int64)


def spikiness(rows: RowSet[object]) -> SupportsFloat:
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
        chances = shares.mean(axis=1, keepdims=True)
        kurtosis = (shares * shares / xp.where(chances > 1e-30, chances, 1.0)).sum(axis=0).max()
    # A column that the sample has missed altogether is as rare as can be.
    return later(xp.where(peaks.min() > 0, kurtosis, rows.d))
