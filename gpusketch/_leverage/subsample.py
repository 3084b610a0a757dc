"""A rough factor of A from a few of its rows, and the signs that those rows cannot speak for the rest.

Rows that the sample missed can only make scores too large, which shows in their total. The danger is a rare row that
the sample caught: it would stand for thousands, and the scores in its direction would be too small.
"""

import numpy as np

from .._backends.protocol import Backend
from .._base.device import fetch, to_host
from .._base.random import Batch, Law, Stream, random_values
from .._base.types import FLOAT64, Array, HostArray
from .._factor.factor import Factor, factorize
from .._matrix.checked import CheckedMatrix
from .._matrix.passes import rows_at
from .._matrix.rows import RowSet, plain_rows
from .pilot import PILOT_ONE_PASS_LIMIT, resolves

_FEWEST_ROWS = 1024
_FEWEST_CARRIERS = 8  # the sampled rows that a column must be spread over
_LONGEST_ROW = 4.0  # in squared length, against the median
_HIGHEST_ODDS = 8.0  # leverage / (1 - leverage) in the sample
_RESIDUAL_PROBES = 32


def subsample_size(d: int) -> int:
    return max((4 if d >= 512 else 8) * d, _FEWEST_ROWS)


def stratified(n: int, count: int, key: int) -> HostArray:
    """One row number from each of `count` equal stretches, so that sorted input is covered evenly."""
    edges = np.arange(count + 1) * n // count
    places = random_values(Batch(key, 1, stream=Stream.SUBSAMPLE), Law.UNIFORM, range(1), range(count))[0]
    return edges[:-1] + (places * np.diff(edges)).astype(np.int64)


def factor_of_subsample(matrix: CheckedMatrix, key: int) -> Factor | None:
    """None if the sample is no fair picture of A."""
    rows, count = matrix.rows, subsample_size(matrix.rows.d)
    backend = rows.backend.for_size(rows.d)
    sample = backend.asarray(rows_at(rows, stratified(rows.n, count, key)), FLOAT64)
    if (lengths := _lengths_if_spread(backend, sample)) is None:
        return None
    longest = _LONGEST_ROW * np.median(lengths[lengths > 0])
    weights = longest / np.maximum(lengths, longest) * (rows.n / count)

    def factor_with(weights: HostArray) -> Factor | None:
        part = plain_rows(backend, sample, FLOAT64, backend.asarray(np.sqrt(weights)))
        factor = factorize(part, matrix.ridge, matrix.labels, PILOT_ONE_PASS_LIMIT)
        return factor if not factor.null.size and resolves(factor, rows.dtype) else None

    factor = factor_with(weights)
    if factor is None:
        return None
    spare = _spare_leverage(backend, sample, weights, factor, key)
    discounts = _HIGHEST_ODDS * spare / np.maximum(1 - spare, _HIGHEST_ODDS * spare)
    if discounts.min() < 1e-3:  # a row that is alone in its direction
        return None
    return factor if discounts.min() == 1 else factor_with(weights * discounts)


def _lengths_if_spread(backend: Backend, sample: Array) -> HostArray | None:
    """The rows' squared lengths under unit columns. None if few rows carry some column, or it holds a NaN."""
    with np.errstate(all="ignore"):
        totals, lengths = backend.squared_norms(sample.T), backend.xp.empty(len(sample))

    def work(span: range) -> Array:
        shares = sample[span.start : span.stop] ** 2
        shares /= totals
        lengths[span.start : span.stop] = shares.sum(axis=1)
        return backend.squared_norms(shares.T)

    with np.errstate(all="ignore"):
        lumps = backend.sum(work, range(len(sample)), max(1, backend.block_bytes // sample[0].nbytes))
    lumps, lengths = fetch(lumps, lengths)
    return lengths if (lumps < 1 / _FEWEST_CARRIERS).all() else None


def _spare_leverage(backend: Backend, sample: Array, weights: HostArray, factor: Factor, key: int) -> HostArray:
    """1 - leverage for each sampled row, from the residuals of fits to noise: most accurate where it is small."""
    count, roots = len(weights), np.sqrt(weights)[:, None]
    batch = Batch(key, count, start=1, stream=Stream.SUBSAMPLE)
    noise = random_values(batch, Law.SIGN, range(count), range(_RESIDUAL_PROBES))
    fit = factor.whitener @ (factor.whitener.T @ to_host((backend.asarray(roots * noise).T @ sample).T))
    residuals = noise - roots * to_host(sample @ backend.asarray(fit))
    return np.mean(residuals**2, axis=1)


def spikiness(rows: RowSet[object]) -> float:
    """Roughly the largest kurtosis that a column has when single rows are drawn by leverage.

    It is 3 for Gaussian columns, and near d for a rare dummy. It depends on no seed, so runs with different seeds
    make the same plan, and can be merged.
    """
    sample = np.abs(to_host(rows_at(rows, stratified(rows.n, min(rows.n, _FEWEST_ROWS), key=0))))
    peaks = sample.max(axis=0)
    if not peaks.all():
        return float(rows.d)
    shares = np.square(sample / peaks)
    shares /= shares.sum(axis=0)
    chances = shares.mean(axis=1)
    return float(np.einsum("ij,ij,i->j", shares, shares, 1 / np.where(chances > 1e-30, chances, 1.0)).max())
