"""A factor that is only as accurate as a tolerance asks, from a Gram matrix in the lowest precision that will do.

Its rounding is worked out from the conditioning that the factor itself shows, and goes with it into every bound.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, DType, HostArray
from .._matrix.rows import RowSet
from .factor import Factor, cholesky_factor, mended, noise_floor

# BLAS adds a few hundred products in a row. If they are all equal, their roundings share a sign, and come to about this
# many eps. Other roundings are independent, and a d×d matrix of them has a norm of about 2·√d.
_SYSTEMATIC_ROUNDING = 100
# Of the columns' squared lengths: no product, no square of the whitener and no sum over 2**31 rows leaves the range.
_SAFE_RANGE = {FLOAT32: 1e20, FLOAT64: 1e200}


@dataclass(frozen=True)
class RoundedGram:
    rows: RowSet[object]
    matrix: HostArray  # AᵀA
    dtype: DType  # of its products

    def factor(self, ridge: float, allowed: float) -> Factor | None:
        """One whose rounding is within `allowed`. None if this precision cannot give that, or A is not finite."""
        squares, limit = self.matrix.diagonal().astype(FLOAT64) + ridge, _SAFE_RANGE[self.dtype]
        if not (squares.min() > 1 / limit and squares.max() < limit):
            return None
        rows, epsilon = self.rows, float(np.finfo(self.dtype).eps)
        noise = epsilon * (_SYSTEMATIC_ROUNDING + 2 * math.sqrt(rows.d)) * rows.cancellation**2
        with small_algebra(rows.d):
            first = self._cholesky(np.sqrt(squares), 0.0)
            if first is None:  # the rounding has made it indefinite, which a shift of its size undoes
                first, noise = self._cholesky(np.sqrt(squares), noise), 2 * noise
            if first is None or 10 * first.amplification * noise_floor(rows, ridge) >= 1:
                return None
            if (rounding := noise * first.amplification**2) <= allowed:
                return replace(first, whitener=first.whitener.astype(FLOAT64, copy=False), known_rounding=rounding)
            # Products with A itself round in proportion to the amplification, and not to its square.
            suffices = epsilon * first.amplification * 2 * math.sqrt(rows.d) <= allowed / 2
            return mended(first, rows, ridge, noise, allowed, self.dtype if suffices else FLOAT64)

    def _cholesky(self, scale: HostArray, shift: float) -> Factor | None:
        unit = np.multiply(self.matrix, (1 / scale).astype(self.matrix.dtype), dtype=self.dtype)
        unit *= (1 / scale).astype(self.dtype)[:, None]
        np.fill_diagonal(unit, 1 + shift)  # the scale holds the ridge
        return cholesky_factor(self.rows.backend.for_size(self.rows.d).algebra, unit, scale)
