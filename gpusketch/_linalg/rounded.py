"""A factor that is only as accurate as a tolerance asks, from a Gram matrix in the lowest precision that will do.

Its rounding is worked out from the conditioning that the factor itself shows, and goes with it into every bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, Array, DType
from .._data.passes import rounded_gram_of
from .._data.rows import Rows, RowSet
from .cholesky import QueuedCholesky, queue_cholesky
from .factor import Factor
from .noise import gram_noise, usual_noise
from .rank import RANK_MARGIN, noise_floor
from .weak_directions import Noise, mended, pass_rounding

# Of the columns' lengths: no product, no square of the whitener and no sum over 2**31 rows leaves the range.
_SAFE_RANGE = {FLOAT32: 1e10, FLOAT64: 1e100}
_TALL = 48  # rows for each column, from which float64 in the factorisation adds under 5% to the product
_ROUGH = 0.01  # a rounding that shows neither in scores to sample by nor in the effective dimension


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

    def noise(self, correlation: float = 1.0) -> float:
        return gram_noise(self.dtype, self.longest_sum, self.rows.d, correlation) * self.rows.cancellation**2

    def factor(self, ridge: float, allowed: float) -> Factor | None:
        """One whose rounding is within `allowed`. None if this precision cannot give that, or A is not finite."""
        rows = self.rows
        with small_algebra(rows.d):
            shift = 0.0
            first = self._in_range(self.queued(ridge))
            if first is None and not self.tf32:  # the rounding may have made it indefinite, which a shift undoes
                shift = self.noise()
                first = self._in_range(self.queued(ridge, shift))
            if first is None or RANK_MARGIN * first.amplification * noise_floor(rows, ridge) >= 1:
                return None

            worst = self.noise(first.correlation) + shift
            rounding = worst * first.amplification**2 + (first.tf32_rounding if self.tf32 else 0.0)
            if rounding <= allowed:
                return _finished(first, rounding, allowed)
            if self.tf32:
                return None

            # One more pass mends the weakest directions, and shows how far the others really are from the worst case.
            # Products with A itself round in proportion to the amplification, and not to its square.
            suffices = pass_rounding(first, self.dtype) <= allowed / 2
            usual = usual_noise(self.dtype, self._cholesky_dtype) * rows.cancellation**2 + shift
            factor = mended(first, rows, ridge, Noise(worst, usual), allowed, self.dtype if suffices else FLOAT64)
            return factor and _finished(factor, factor.rounding, allowed)

    def rough_factor(self, queued: QueuedCholesky) -> Factor | None:
        """One that serves only as coordinates, so that its own rounding is no part of any result."""
        factor = self._in_range(queued)
        return factor if factor is not None and self.noise() * factor.amplification**2 <= _ROUGH else None

    def queued(self, ridge: float, shift: float = 0.0) -> QueuedCholesky:
        algebra = self.rows.algebra
        return queue_cholesky(algebra, *algebra.unit_columns(self.matrix, ridge, shift, self._cholesky_dtype))

    @property
    def _cholesky_dtype(self) -> DType:
        """A factorisation in float32 usually adds several times the rounding of the sums."""
        is_cheap = not self.rows.algebra.on_device and self.rows.n >= _TALL * self.rows.d
        return FLOAT64 if is_cheap else self.dtype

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
