"""Which widths of integers are worth a pass over A, as its shape and a few of its rows tell."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._backends.costs import rounding_pays
from .._backends.protocol import Precision
from .._backends.rounding import BLOCK_ROWS, Dither, Noise
from .._base.device import to_host
from .._base.threads import small_algebra
from .._base.types import FLOAT32
from .._data.checked import CheckedMatrix
from .._data.passes import rows_at, stratified
from .._data.rows import Rows, RowSet, plain_rows
from .factor import Factor, cholesky_factor
from .gram import gram_of
from .noise import WhitenedNoise
from .rounded import RoundedSum
from .targets import SPECTRAL, Target

_FEWEST_SAMPLE_ROWS = 2 * BLOCK_ROWS
_SAMPLE_ROWS = 2  # for each column
_PILOT_FROM = 16  # times the sample; with fewer rows, a pass that is wasted costs little more than a pilot
_BLIND_AMPLIFICATION = 6.0  # over the best case, that 8 bits must have room for if there is no pilot
_PILOT_DOUBT = 1.1  # The noisiest of many blocks is noisier than those of a sample.
_SHIFT = 2e-6  # on the sample's unit Gram matrix: some tens of float32's roundings
_DISCRETE = 30.0  # 8 bits have about 1,600 times the variance of 16, and less than this on a column of two values


@dataclass(frozen=True)
class Allowance:
    """Leave to round rows at random, as long as the target's values stay within `error`."""

    key: int
    error: float
    target: Target = SPECTRAL
    risk: float = 0.05
    counts_floating_point: bool = True  # whether the factor's own rounding has to fit within `error` too


def possible_widths(rows: RowSet[object], allowance: Allowance) -> list[Precision]:
    """Those that pay, and that would be fine enough for the easiest data."""
    paying = (width for width in (Precision.INT8, Precision.INT16) if rounding_pays(rows, width.bits))
    return [width for width in paying if _at_best(rows, width, allowance) <= allowance.error]


def _at_best(rows: RowSet[object], width: Precision, allowance: Allowance) -> float:
    return WhitenedNoise.at_best(rows.n, rows.d, width.bits).of_any(allowance.target, rows.d, allowance.risk)


def promising_widths(matrix: CheckedMatrix, allowance: Allowance) -> list[Precision]:
    """From narrow to wide. The factor of the whole pass has the last word."""
    rows = matrix.rows
    widths = possible_widths(rows, allowance)
    count = max(_SAMPLE_ROWS * rows.d, _FEWEST_SAMPLE_ROWS)
    # A sample of chunks would take a pass of its own.
    if widths and rows.n >= _PILOT_FROM * count and isinstance(rows, Rows):
        return _by_pilot(matrix, allowance, widths, count)
    has_room = _BLIND_AMPLIFICATION * _at_best(rows, Precision.INT8, allowance) <= allowance.error if widths else False
    return widths if has_room else [width for width in widths if width is Precision.INT16]


def _by_pilot(matrix: CheckedMatrix, allowance: Allowance, widths: list[Precision], count: int) -> list[Precision]:
    rows, algebra = matrix.rows, matrix.rows.algebra
    backend = rows.backend
    values = backend.asarray(rows_at(rows, stratified(rows.n, count, allowance.key)))
    wide = gram_of(plain_rows(backend, values, rows.dtype), Precision.INT16, key=allowance.key)
    # The rows are in order, and a block of the pass may have any of them.
    some = plain_rows(backend, backend.asarray(values[:: -(-count // BLOCK_ROWS)]), rows.dtype)
    narrow = RoundedSum.empty(backend, rows.d).with_rows(some, 8, Dither(allowance.key))
    noises = {Precision.INT8: narrow.noise.on_host(), Precision.INT16: cast(Noise, wide.noise)}
    variances = {width: noise.peaks.max(axis=0) for width, noise in noises.items()}
    squares = to_host(wide.matrix.diagonal())
    if not np.isfinite(squares).all():
        return []
    ridge = matrix.ridge * count / rows.n + matrix.damp * float(squares.mean())

    def noise_of(width: Precision, share: float) -> Noise:
        """Of the whole pass, on the sample's scale."""
        variance = variances[width] * share * count / rows.n
        return Noise(variance[None], variance * rows.n)

    def is_fine(sizes: WhitenedNoise) -> bool:
        return _PILOT_DOUBT * sizes.of_any(allowance.target, rows.d, allowance.risk) <= allowance.error

    # Under a ridge, the columns' lengths alone may be enough to tell.
    if ridge and is_fine(WhitenedNoise.under_ridge(noise_of(widths[0], 1.0), ridge, rows.d)):
        return widths

    # That a dummy depends on others in a sample is no sign of anything, so it gets one row of its own.
    is_discrete = variances[Precision.INT8] <= _DISCRETE * variances[Precision.INT16]
    wide.matrix.reshape(-1)[:: rows.d + 1] += algebra.put(np.where(squares > 0, squares * is_discrete / count, 1.0))
    with small_algebra(rows.d):
        factor = cholesky_factor(algebra, *algebra.unit_columns(wide.matrix, ridge, _SHIFT, FLOAT32))
        if factor is None or 4 * _SHIFT * factor.amplification**2 > 1:
            return []
        gamma = factor.effective_dimension(ridge) / count
        for k, width in enumerate(widths):
            if is_fine(_from_sample(noise_of(width, 1 - gamma), factor, ridge, gamma, rows.n, allowance.target)):
                return widths[k:]
    return []


def _from_sample(noise: Noise, factor: Factor, ridge: float, gamma: float, n: int, target: Target) -> WhitenedNoise:
    """A sample's inverse is too large by 1 / (1 - γ), and an even spectrum is spread out (Marchenko and Pastur)."""
    spread = (1 + math.sqrt(gamma)) / (1 - math.sqrt(gamma))
    sizes = WhitenedNoise.of(noise, factor.algebra, factor.whitener, ridge)
    mean = sizes.trace / len(factor.scale)
    norm = peak_norm = max(sizes.norm - (spread - 1) * mean, mean)
    if not target.spectral and target.rows is None:  # No column is the weakest direction.
        own = float((noise.peaks[0] * factor.deviations**2).max())
        peak_norm = math.sqrt(own * max(norm, own))
    return replace(sizes, norm=norm, peak_norm=peak_norm, total_norm=norm * n)
