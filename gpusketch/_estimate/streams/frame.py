"""Coordinates in which a stream's columns are far from dependent, so that plain Gram matrices lose no digits.

With AᵀA = RᵀR, column j of R⁻¹ takes from column j of A all that the earlier columns explain. Only the columns that
are nearly explained get that treatment, so a batch costs a Gram matrix and a thin product. Column pivoting puts those
last, and keeps the change of coordinates well-conditioned but for its scaling (Businger and Golub, 1965).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._backends.algebra import HOST, Algebra, spectral_norm
from ..._backends.protocol import Gram
from ..._base.types import Array, HostArray
from ..._data.rows import RowSet
from ..._linalg.factor import ONE_PASS_LIMIT
from ..._linalg.gram import gram_of

# Of a unit column: what is left of one that depends on others exactly. Anything so short is rounding itself.
_FLOOR = 1e-15
# The amplification that a new frame aims at. The rows may then grow about tenfold before it is checked again.
_AIM = ONE_PASS_LIMIT / 3
# With k of d columns replaced, a batch costs 1 + 4·k/d Gram matrices. With all of them replaced, it costs 3.
_MOST_REPLACED = 0.5


@dataclass(frozen=True)
class Frame:
    """T is the identity but for some columns, and upper triangular in `order`. A row x becomes x·T."""

    order: HostArray
    basis: Array  # (d, k): the columns of T that come last in that order
    floors: HostArray  # (d,): the lengths below which the new columns are only rounding

    @property
    def columns(self) -> HostArray:
        return self.order[-self.basis.shape[1] :]

    def gram(self, rows: RowSet[object]) -> Gram:
        algebra = rows.algebra
        basis = algebra.put(self.basis)
        if len(self.columns) == rows.d:
            return gram_of(rows, basis=basis[:, algebra.put(np.argsort(self.order))])
        return gram_of(rows, basis=basis, columns=self.columns)

    def entered(self, algebra: Algebra, rows: Array) -> Array:
        framed = rows.copy()
        framed[:, algebra.put(self.columns)] = algebra.plain_product(rows, algebra.put(self.basis))
        return framed

    def left(self, algebra: Algebra, framed: Array) -> Array:
        order = algebra.put(self.order)
        rows = algebra.xp.empty_like(framed)
        upper = self.entered(algebra, algebra.xp.eye(len(order)))[order][:, order]
        rows[:, order] = algebra.plain_product(framed[:, order], algebra.triangular_inverse(upper))
        return rows


def frame_for(algebra: Algebra, root: HostArray) -> Frame | None:
    """For rows whose Gram matrix is rootᵀ·root; None if they need none. CUDA has no pivoted QR, so the host does it."""
    lengths = np.linalg.norm(root, axis=0)
    d = root.shape[1]
    scale = np.where(lengths > 0, lengths, 1.0)
    # The floor makes the factor invertible at any rank. A column of zeros gets a unit length, and is left as it is.
    floored = np.vstack([root / scale, np.diag(np.where(lengths > 0, _FLOOR, 1.0))])
    upper, order = scipy.linalg.qr(np.linalg.qr(floored, mode="r"), mode="r", pivoting=True, check_finite=False)
    whitener = HOST.triangular_inverse(upper)
    if spectral_norm(whitener) <= _AIM:
        return None
    kept = _columns_to_keep(whitener)

    basis = np.empty((d, d - kept))
    floors = np.zeros(d)
    basis[order] = whitener[:, kept:] / scale[order, None]
    floors[order[kept:]] = _FLOOR * np.linalg.norm(whitener[:, kept:], axis=0)
    return Frame(order, algebra.put(basis), floors * (lengths > 0))


def _columns_to_keep(whitener: HostArray) -> int:
    """How many of the first amplify little. The number of the others is doubled until they do."""
    d = len(whitener)
    too_long = np.flatnonzero(np.linalg.norm(whitener, axis=0) > _AIM)
    replaced = d - int(too_long.min(initial=d - 1))
    while replaced < _MOST_REPLACED * d:
        if spectral_norm(whitener[: d - replaced, : d - replaced]) <= _AIM:
            return d - replaced
        replaced *= 2
    return 0
