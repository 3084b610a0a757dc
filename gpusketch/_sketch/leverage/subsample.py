"""A rough factor of A from a few of its rows, and the signs that those rows cannot speak for the rest.

Rows that the sample missed can only make scores too large, which shows in their total. The danger is a rare row that
the sample caught: it would stand for thousands, and the scores in its direction would be too small.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._backends.protocol import Backend, Precision
from ..._base.device import later, to_host
from ..._base.random import Batch, Law, Stream
from ..._base.types import FLOAT64, Array
from ..._data.checked import CheckedMatrix
from ..._data.passes import rows_at, stratified
from ..._data.rows import Rows, plain_rows
from ..._linalg.factor import Factor
from ..._linalg.factorize import as_coordinates, factorize, queued_factor
from ..._linalg.gram import gram_of
from .pilot import PILOT_ONE_PASS_LIMIT, resolves

_FEWEST_ROWS = 1024  # with few columns, a sample that is only a few times d would often be far off
_FEWEST_CARRIERS = 8  # the sampled rows that a column must be spread over
_LONGEST_ROW = 4.0  # in squared length, against the median
_HIGHEST_ODDS = 8.0  # leverage / (1 - leverage) in the sample
_RESIDUAL_PROBES = 32  # they give 1 - leverage to within 25%
_LEAST_DISCOUNT = 1e-3  # a row that needs more is alone in its direction, and no weight makes the sample fair


def subsample_size(d: int) -> int:
    """With many columns its Gram matrix is the cost, and its eigenvalues vary less."""
    return max((4 if d >= 512 else 8) * d, _FEWEST_ROWS)


@dataclass(frozen=True)
class _Sample:
    backend: Backend
    values: Array
    weights: Array
    key: int

    @property
    def rows(self) -> Rows[None]:
        return plain_rows(self.backend, self.values, self.values.dtype, self.backend.xp.sqrt(self.weights))

    def discounts(self, whitener: Array) -> Array:
        """The factors on the weights that keep each row's leverage within bounds."""
        spare = self._spare_leverage(whitener)
        return _HIGHEST_ODDS * spare / self.backend.xp.maximum(1 - spare, _HIGHEST_ODDS * spare)

    def _spare_leverage(self, whitener: Array) -> Array:
        """1 - leverage for each row, from the residuals of fits to noise: most accurate where it is small."""
        backend, matmul = self.backend, self.backend.matmul
        dtype = self.values.dtype
        count = len(self.values)
        batch = Batch(self.key, count, start=1, stream=Stream.SUBSAMPLE)
        noise = backend.fill(batch, Law.SIGN, range(count), range(_RESIDUAL_PROBES), dtype)
        roots = backend.xp.sqrt(self.weights).astype(dtype, copy=False)[:, None]
        fit = matmul(whitener, matmul(whitener.T, matmul((roots * noise).T, self.values).T))
        residuals = noise - roots * matmul(self.values, fit)
        return (residuals**2).mean(axis=1)


def factor_of_subsample(matrix: CheckedMatrix, key: int) -> Factor | None:
    """None if the sample is no fair picture of A."""
    rows = matrix.rows
    count = subsample_size(rows.d)
    on_device = rows.algebra.on_device
    backend = rows.backend.for_size(rows.d)
    values = backend.asarray(rows_at(rows, stratified(rows.n, count, key)), rows.dtype if on_device else FLOAT64)
    with np.errstate(all="ignore"):
        lengths, concentrations = _lengths_and_concentrations(backend, values)
        is_spread = later((concentrations < 1 / _FEWEST_CARRIERS).all())
        longest = _LONGEST_ROW * _median_of_positive(backend, lengths)
        # Each row stands for n / count others. A very long one is cut down, since it is probably rare.
        weights = longest / backend.xp.maximum(lengths, longest) * (rows.n / count)
        sample = _Sample(backend, values, weights, key)
    # A device does all that an ordinary sample needs before anything is known, and is then waited for once.
    factor = _factor_if_ordinary(sample, matrix.ridge) if on_device else None
    if not int(is_spread):
        return None
    if factor is not None and resolves(factor, rows.dtype):
        return factor
    return _discounted_factor(matrix, _Sample(backend, values.astype(FLOAT64, copy=False), sample.weights, key))


def _factor_if_ordinary(sample: _Sample, ridge: float) -> Factor | None:
    """None unless the sample is well-conditioned in its own precision, and has no row to discount."""
    matrix = CheckedMatrix(sample.rows, ridge)
    known = gram_of(matrix.rows, Precision.of(sample.values.dtype))
    queued = queued_factor(matrix, known)
    smallest = later(sample.discounts(queued.whitener).min())
    factor = as_coordinates(matrix, known, queued)
    return factor if float(smallest) == 1 else None


def _discounted_factor(matrix: CheckedMatrix, sample: _Sample) -> Factor | None:
    def factor_of(sample: _Sample) -> Factor | None:
        factor = factorize(CheckedMatrix(sample.rows, matrix.ridge, matrix.labels), limit=PILOT_ONE_PASS_LIMIT).factor
        return factor if not factor.null.size and resolves(factor, matrix.rows.dtype) else None

    factor = factor_of(sample)
    if factor is None:
        return None
    discounts = sample.discounts(factor.whitener)
    smallest = float(to_host(discounts.min()))
    if smallest < _LEAST_DISCOUNT:
        return None
    return factor if smallest == 1 else factor_of(replace(sample, weights=sample.weights * discounts))


def _lengths_and_concentrations(backend: Backend, sample: Array) -> tuple[Array, Array]:
    """The rows' squared lengths under unit columns, and for each column 1 / the number of rows that carry it."""
    totals = backend.squared_norms(sample.T)
    lengths = backend.xp.empty(len(sample))

    def work(span: range) -> Array:
        shares = sample[span.start : span.stop] ** 2
        shares /= totals
        lengths[span.start : span.stop] = shares.sum(axis=1)
        return backend.squared_norms(shares.T)

    return lengths, backend.sum(work, range(len(sample)), max(1, backend.block_bytes // sample[0].nbytes))


def _median_of_positive(backend: Backend, lengths: Array) -> Array:
    """Without a mask, whose size a device would have to be asked for."""
    ordered = backend.xp.sort(lengths)
    last = len(lengths) - 1
    twice_middle = last + backend.xp.minimum((lengths == 0).sum(), last)
    return (ordered[twice_middle // 2] + ordered[(twice_middle + 1) // 2]) / 2
