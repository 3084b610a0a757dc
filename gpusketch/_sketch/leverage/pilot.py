"""An approximate factor of A from one sparse sign sketch."""

from dataclasses import replace

import numpy as np

from ..._base.device import later, to_host
from ..._base.random import Batch, Stream
from ..._base.types import FLOAT32, Array, DType
from ..._data.checked import CheckedMatrix
from ..._data.passes import column_peaks_of, require_finite
from ..._data.rows import Rows, plain_rows
from ..._linalg.factor import Factor
from ..._linalg.full_precision import factor_of
from ..._linalg.rank import is_clear_of_noise, vanishes_on
from ..._linalg.rounded import rough_float32_factor

FLOAT32_AMPLIFICATION_LIMIT = 3e3  # above it, float32 rounding shows in whitened coordinates
PILOT_ONE_PASS_LIMIT = 1e5  # of the amplification; one Gram matrix then errs by 10⁻⁶, which no preconditioner minds
_FLOAT32_RANGE = 1e25  # of a column's length, either way: it leaves 13 powers of ten for small entries and large sums


def resolves(factor: Factor, dtype: DType) -> bool:
    """Whether products in this precision keep every direction."""
    in_range = factor.scale.min() > 1 / _FLOAT32_RANGE and factor.scale.max() < _FLOAT32_RANGE
    return dtype != FLOAT32 or bool(in_range and factor.amplification <= FLOAT32_AMPLIFICATION_LIMIT)


def pilot_batch(key: int, m: int) -> Batch:
    return Batch(key, m, stream=Stream.PILOT)


def scatter_of(rows: Rows[object], batch: Batch, nnz: int) -> Array:
    return rows.mixed(rows.backend.scatter, batch, nnz)


def factor_of_sketch(matrix: CheckedMatrix, sketch: Array, *, rough: bool = False) -> Factor | None:
    """The factor of a sketch of the matrix, or None if the sketch has lost something that A has."""
    rows, ridge, labels = matrix.rows, matrix.ridge, matrix.labels
    sketched = replace(plain_rows(rows.backend, sketch, rows.dtype), cancellation=rows.cancellation)
    is_finite = later(rows.backend.xp.isfinite(sketch).all())
    factor = rough_float32_factor(sketched, ridge) if rough else None
    if factor is not None and is_clear_of_noise(factor, matrix.input_precision, ridge):
        return factor
    if not int(is_finite):
        rows.each(require_finite, labels)
        return None
    factor = factor_of(replace(matrix, rows=sketched), PILOT_ONE_PASS_LIMIT)
    return factor if resolves(factor, rows.dtype) and keeps_every_direction(matrix, sketch, factor) else None


def keeps_every_direction(matrix: CheckedMatrix, sketch: Array, factor: Factor) -> bool:
    if not factor.null.size:
        return True
    # A column that the sketch lost has no scale to judge by, unless A has nothing there either.
    is_empty = to_host(abs(sketch).max(axis=0) == 0)
    if is_empty.any() and np.max(matrix.rows.each(column_peaks_of), axis=0)[is_empty].any():
        return False
    return vanishes_on(matrix.rows, factor, matrix.input_precision, matrix.ridge)
