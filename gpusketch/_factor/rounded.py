"""A factor that is only as accurate as a tolerance asks, from a Gram matrix in the lowest precision that will do.

Its rounding is worked out from the conditioning that the factor itself shows, and goes with it into every bound.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, Array, DType
from .._matrix.passes import rounded_gram_of
from .._matrix.rows import Rows, RowSet
from .cholesky import QueuedCholesky, queue_cholesky
from .factor import Factor
from .rank import RANK_MARGIN, noise_floor
from .weak_directions import mended

# If the products in a sum are all equal, their roundings share a sign, and come to about this many eps for each.
# Other roundings are independent, and a d×d matrix of them has a norm of about 2·√d.
_SYSTEMATIC_ROUNDING = 1 / 8
# Of the columns' lengths: no product, no square of the whitener and no sum over 2**31 rows leaves the range.
_SAFE_RANGE = {FLOAT32: 1e10, FLOAT64: 1e100}
_ROUGH = 0.01  # a rounding that shows neither in scores to sample by nor in the effective dimension


def gram_noise(dtype: DType, longest_sum: float, d: int) -> float:
    """The norm of the error in the Gram matrix of unit columns."""
    return float(np.finfo(dtype).eps) * (_SYSTEMATIC_ROUNDING * longest_sum + 2 * math.sqrt(d))


@dataclass(frozen=True)
class RoundedGram:
    rows: RowSet[object]
    matrix: Array  # AᵀA
    dtype: DType  # of its products
    longest_sum: int
    tf32: bool = False  # whether the entries of A were first rounded to 10 bits

    @classmethod
    def of(cls, rows: Rows[object], dtype: DType, *, tf32: bool = False) -> "RoundedGram":
        multiplied = in_tf32(rows) if tf32 else rows
        return cls(rows, rounded_gram_of(multiplied, dtype), dtype, rows.backend.longest_sum(rows.n), tf32)

    @property
    def noise(self) -> float:
        return gram_noise(self.dtype, self.longest_sum, self.rows.d) * self.rows.cancellation**2

    def factor(self, ridge: float, allowed: float) -> Factor | None:
        """One whose rounding is within `allowed`. None if this precision cannot give that, or A is not finite."""
        rows, noise = self.rows, self.noise
        with small_algebra(rows.d):
            first = self._in_range(self.queued(ridge))
            if first is None and not self.tf32:  # the rounding may have made it indefinite, which a shift undoes
                first = self._in_range(self.queued(ridge, noise))
                noise = 2 * noise
            if first is None or RANK_MARGIN * first.amplification * noise_floor(rows, ridge) >= 1:
                return None

            rounding = noise * first.amplification**2 + (first.tf32_rounding if self.tf32 else 0.0)
            if rounding <= allowed:
                return _finished(first, rounding, allowed)
            if self.tf32:
                return None

            # A pass along the weak directions may mend it.
            # Products with A itself round in proportion to the amplification, and not to its square.
            suffices = float(np.finfo(self.dtype).eps) * first.amplification * 2 * math.sqrt(rows.d) <= allowed / 2
            return mended(first, rows, ridge, noise, allowed, self.dtype if suffices else FLOAT64)

    def rough_factor(self, queued: QueuedCholesky) -> Factor | None:
        """One that serves only as coordinates, so that its own rounding is no part of any result."""
        factor = self._in_range(queued)
        return factor if factor is not None and self.noise * factor.amplification**2 <= _ROUGH else None

    def queued(self, ridge: float, shift: float = 0.0) -> QueuedCholesky:
        algebra = self.rows.algebra
        return queue_cholesky(algebra, *algebra.unit_columns(self.matrix, ridge, shift, self.dtype))

    def _in_range(self, queued: QueuedCholesky) -> Factor | None:
        with np.errstate(all="ignore"):
            factor = queued.checked()
            limit = _SAFE_RANGE[self.dtype]
        return factor if factor is not None and factor.scale.min() > 1 / limit and factor.scale.max() < limit else None


def _finished(factor: Factor, rounding: float, allowed: float) -> Factor:
    """The whitener stays in float32 if what is left of `allowed` covers the products that will be made of it."""
    if factor.whitener.dtype == FLOAT32 and rounding + factor.float32_rounding <= allowed:
        return replace(factor, known_rounding=rounding + factor.float32_rounding)
    return replace(factor, whitener=factor.whitener.astype(FLOAT64, copy=False), known_rounding=rounding)


def in_tf32(rows: Rows[object]) -> Rows[object]:
    return replace(rows, backend=rows.backend.with_tf32() or rows.backend)


def has_quick_float32(rows: RowSet[object]) -> bool:
    """Whether d×d work is worth keeping in float32. Most GPUs do float64 at a thirtieth of the speed or less."""
    return rows.algebra.on_device and rows.dtype == FLOAT32 and not rows.sparse


def rough_float32_factor(rows: RowSet[object], ridge: float) -> Factor | None:
    """Coordinates to sample and to whiten in. None where float64 is as quick, or is needed."""
    if not isinstance(rows, Rows) or not has_quick_float32(rows):
        return None
    gram = RoundedGram.of(rows, FLOAT32)
    return gram.rough_factor(gram.queued(ridge))
