"""An approximate factor of A from one sparse sign sketch."""

from dataclasses import replace

from .._base.device import later
from .._base.random import Batch, Stream
from .._base.types import FLOAT32, Array, DType
from .._factor.factor import RANK_TOLERANCE, Factor
from .._factor.full_precision import factorize
from .._factor.rounded import rough_float32_factor
from .._matrix.inputs import Labels
from .._matrix.passes import gram_of, require_finite
from .._matrix.rows import Rows, RowSet, plain_rows

FLOAT32_AMPLIFICATION_LIMIT = 3e3  # above it, float32 rounding shows in whitened coordinates
PILOT_ONE_PASS_LIMIT = 1e5


def resolves(factor: Factor, dtype: DType) -> bool:
    """Whether products in this precision keep every direction."""
    in_range = factor.scale.min() > 1e-25 and factor.scale.max() < 1e25
    return dtype != FLOAT32 or bool(in_range and factor.amplification <= FLOAT32_AMPLIFICATION_LIMIT)


def pilot_batch(key: int, m: int) -> Batch:
    return Batch(key, m, stream=Stream.PILOT)


def scatter_of(rows: Rows[object], batch: Batch, nnz: int) -> Array:
    return rows.mixed(rows.backend.scatter, batch, nnz)


def factor_of_sketch(
    rows: RowSet[object], sketch: Array, ridge: float, labels: Labels, *, rough: bool = False
) -> Factor | None:
    """The factor of a sketch of `rows`, or None if the sketch has lost something that A has."""
    sketched = replace(plain_rows(rows.backend, sketch, rows.dtype), cancellation=rows.cancellation)
    is_finite = later(rows.backend.xp.isfinite(sketch).all())
    if rough and (factor := rough_float32_factor(sketched, ridge)):
        return factor
    if not int(is_finite):
        rows.each(require_finite, labels)
        return None
    factor = factorize(sketched, ridge, labels, PILOT_ONE_PASS_LIMIT)
    if rows.dtype == FLOAT32:
        return factor if not factor.null.size and resolves(factor, FLOAT32) else None
    if factor.null.size:
        # A column that the sketch lost has no scale to judge by.
        if not bool((abs(sketch).max(axis=0) > 0).all()):
            return None
        if not float(rows.sum(gram_of, factor.null).trace()) <= RANK_TOLERANCE**2:
            return None
    return factor
