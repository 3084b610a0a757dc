"""The pivots of a QR factorisation: each is the column that is longest once the earlier ones are projected out.

GPU libraries have no pivoted QR, so it is made of products here. A step takes one product with the matrix, and lowers
each column's squared length by its new coordinate. The matrix itself is updated only when such a length has lost half
of its digits.
"""

import numpy as np

from ..._backends.algebra import Algebra
from ..._base.device import fetch
from ..._base.types import FLOAT64, Array, HostArray

_HALF_THE_DIGITS = 1e-8  # about the root of eps, as in LAPACK


def pivots_of(algebra: Algebra, matrix: Array, count: int, floor: float) -> HostArray:
    """At most `count`. A column that has kept less than the share `floor` of its length is not chosen."""
    if not count:
        return np.empty(0, np.int64)
    xp, product = algebra.xp, algebra.plain_product
    columns, lengths = _unit_rows(algebra, matrix.T)
    squares = algebra.squared_norms(columns)  # what is left of each
    exact_squares = squares.copy()  # the same, when it was last computed from the columns
    basis = xp.zeros((count, len(matrix)))
    pivots: list[int] = []
    applied = 0  # the basis vectors that have been projected out of `columns`

    while len(pivots) < count:
        is_open = exact_squares > floor**2
        priorities = xp.where(squares > floor**2, xp.sqrt(abs(squares)) * lengths, 0.0)
        is_stale = (is_open & (squares < _HALF_THE_DIGITS * exact_squares)).any()
        pivot, priority, is_stale = fetch(priorities.argmax(), priorities.max(), is_stale)
        if is_stale:
            pending = basis[applied : len(pivots)]
            columns -= product(product(columns, pending.T), pending)
            squares = algebra.squared_norms(columns) * is_open
            exact_squares = squares.copy()
            applied = len(pivots)
            continue
        if not priority:
            break

        # Gram-Schmidt is as accurate as Householder's method when it is done twice.
        vector = columns[int(pivot)][None]
        for _ in range(2 if pivots else 0):
            earlier = basis[: len(pivots)]
            vector = vector - product(product(vector, earlier.T), earlier)
        vector = vector / xp.sqrt(algebra.squared_norms(vector))
        basis[len(pivots)] = vector[0]
        squares -= product(columns, vector.T)[:, 0] ** 2
        squares[int(pivot)] = exact_squares[int(pivot)] = 0.0
        pivots.append(int(pivot))
    return np.array(pivots, np.int64)


def _unit_rows(algebra: Algebra, rows: Array) -> tuple[Array, Array]:
    """A float64 copy with rows of length 1 or 0, and their lengths. No square leaves the range on the way."""
    xp = algebra.xp
    rows = rows.astype(FLOAT64, order="C")
    peaks = abs(rows).max(axis=1)
    rows /= xp.where(peaks > 0, peaks, 1.0)[:, None]
    lengths = xp.sqrt(algebra.squared_norms(rows))
    rows /= xp.where(peaks > 0, lengths, 1.0)[:, None]
    return rows, lengths * peaks
