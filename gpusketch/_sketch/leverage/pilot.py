"""An approximate factor of A from one sparse sign sketch."""

import numpy as np

from ..._backends.protocol import Precision
from ..._base.device import to_host
from ..._base.errors import NotFiniteError
from ..._base.random import Batch, Stream
from ..._base.types import FLOAT32, Array, DType
from ..._data.checked import CheckedMatrix
from ..._data.passes import column_peaks_of
from ..._data.rows import Rows
from ..._linalg.factor import Factor
from ..._linalg.factorize import as_coordinates, factorize, has_quick_float32
from ..._linalg.gram import gram_of
from ..._linalg.rank import vanishes_on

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


def rough_factor(matrix: CheckedMatrix) -> Factor | None:
    """Coordinates in float32. None where float64 is as quick, or is needed."""
    if not isinstance(matrix.rows, Rows) or not has_quick_float32(matrix.rows):
        return None
    return as_coordinates(matrix, gram_of(matrix.rows, Precision.FLOAT32))


def factor_of_sketch(matrix: CheckedMatrix, sketch: Array, *, rough: bool = False) -> Factor | None:
    """The factor of a sketch of the matrix, or None if the sketch has lost something that A has."""
    sketched = matrix.sketched(sketch)
    if rough and (factor := rough_factor(sketched)):
        return factor
    try:
        factor = factorize(sketched, limit=PILOT_ONE_PASS_LIMIT).factor
    except NotFiniteError:
        matrix.require_finite()
        return None
    return factor if resolves(factor, matrix.rows.dtype) and keeps_every_direction(matrix, sketch, factor) else None


def keeps_every_direction(matrix: CheckedMatrix, sketch: Array, factor: Factor) -> bool:
    if not factor.null.size:
        return True
    # A column that the sketch lost has no scale to judge by, unless A has nothing there either.
    is_empty = to_host(abs(sketch).max(axis=0) == 0)
    if is_empty.any() and np.max(matrix.rows.each(column_peaks_of), axis=0)[is_empty].any():
        return False
    return vanishes_on(matrix.rows, factor, matrix.input_precision, matrix.ridge)
