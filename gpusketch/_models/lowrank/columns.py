"""Column selection: a pivoted QR of a small matrix whose columns have nearly the lengths and angles of A's.

The small matrix comes from a sparse sign sketch. Each row of A reaches 8 of its rows, so columns that few rows carry
stay apart, where one collision in a CountSketch would make two of them parallel.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..._base.device import to_host
from ..._base.errors import warn
from ..._base.memory import require_memory
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix, check_matrix
from ..._data.passes import rows_at
from ..._linalg.factor import Factor, has_room
from ..._linalg.factorize import factorize
from ..._linalg.rank import RANK_TOLERANCE, noise_floor
from ..._sketch.leverage.pilot import factor_of_sketch, pilot_batch, scatter_of
from .costs import sketching_columns_pays
from .pivoting import pivots_of

_NONZEROS = 8  # in a column of S
_ROWS_PER_DIRECTION = 8  # lengths within a span of that many times fewer columns are then kept to about ±35% at worst
_LEAST_ROWS = 2048  # with these, a single column's length is kept to about 1.5%
_CHEAP_ENTRIES = 2**24  # a sketch of this size takes about ten milliseconds a pivot
_FEW_PIVOTS = 64  # about as costly, one by one, as all of them by LAPACK
_COPIES = 4  # of the small matrix, alive at once


def selected_columns(matrix: CheckedMatrix, k: int | None, key: int) -> HostArray:
    rows = matrix.rows
    wants_few = k is not None and (_rows_for(k, rows.d) < rows.d or not has_room(rows.d))
    columns = _from_rows(matrix, k, key) if rows.n < rows.d or wants_few else _from_factor(matrix, k, key)
    if k is not None and len(columns) < k:
        warn(f"k={k} is above the rank of A, so only {len(columns)} columns are returned")
    return columns


def _rows_for(k: int, d: int) -> int:
    return max(_ROWS_PER_DIRECTION * (k + 4), min(_LEAST_ROWS, _CHEAP_ENTRIES // d))


def _sketch(matrix: CheckedMatrix, m: int, key: int) -> Array:
    return matrix.rows.sum(scatter_of, pilot_batch(key, m), _NONZEROS)[0]


def _factor(matrix: CheckedMatrix, key: int) -> Factor:
    """A's own, where that costs no more, or where the sketch has lost a direction."""
    m = max(_ROWS_PER_DIRECTION * matrix.rows.d, _LEAST_ROWS)
    sketched = factor_of_sketch(matrix, _sketch(matrix, m, key)) if sketching_columns_pays(matrix.rows, m) else None
    return sketched or factorize(matrix).factor


def _from_factor(matrix: CheckedMatrix, k: int | None, key: int) -> HostArray:
    """The factor has the geometry of the rows that it came from, and knows their rank."""
    factor = _factor(matrix, key)
    count = min(k or factor.rank, factor.rank)
    # Until the rank is reached, some column keeps at least twice this share of its length.
    floor = 1 / (2 * factor.amplification * math.sqrt(matrix.rows.d))
    if not factor.algebra.on_device and count > _FEW_PIVOTS:
        # LAPACK's blocked routine gives the same pivots sooner, unless it takes the remainder of a dependent column.
        with small_algebra(factor.rank):
            upper, pivots = scipy.linalg.qr(factor.root, mode="r", pivoting=True)
        if not factor.null.size or (abs(upper.diagonal()[:count]) > floor * factor.scale[pivots[:count]]).all():
            return np.asarray(pivots[:count], np.int64)
    return pivots_of(factor.algebra, factor.root, count, floor)


def _from_rows(matrix: CheckedMatrix, k: int | None, key: int) -> HostArray:
    """With no d×d matrix: from a sketch that is tall enough for k columns, or from A if that is no taller."""
    rows, algebra = matrix.rows, matrix.rows.algebra
    m = rows.n if k is None else min(_rows_for(k, rows.d), rows.n)
    needed = _COPIES * m * rows.d * FLOAT64.itemsize
    require_memory(f"pivoting on {m}×{rows.d} entries", needed, rows.backend.memory(), "pass a small k")
    small = algebra.put(rows_at(rows, np.arange(m)) if m == rows.n else _sketch(matrix, m, key))
    if not bool(algebra.xp.isfinite(small).all()):
        matrix.require_finite()
        raise ValueError(f"the sketch overflows {rows.dtype}; rescale A, or convert it to float64")
    columns = pivots_of(algebra, small, min(k or m, m), max(RANK_TOLERANCE, noise_floor(rows, 0.0)))
    return columns[: _rank_of(matrix, small, columns)] if len(columns) else columns


def _rank_of(matrix: CheckedMatrix, small: Array, columns: HostArray) -> int:
    """Of the chosen columns. Those that only the rounding of A's entries sets apart are the last pivots."""
    chosen = check_matrix(to_host(small[:, matrix.rows.algebra.put(columns)]), backend="numpy")
    return factorize(replace(chosen, input_precision=matrix.input_precision.of_columns(columns))).factor.rank
