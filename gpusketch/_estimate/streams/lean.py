"""One plain running sum of the batches' Gram matrices, in the precision that the caller chose.

In floating point it holds d² numbers between batches, and twice that during one. Rounded batches take that for each
thread. The rounding is magnified by the conditioning, and is reported as the estimate's error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._backends.protocol import Precision
from ..._backends.rounding import BLOCK_ROWS, Dither, Noise
from ..._base.device import fetch, to_host
from ..._base.errors import warn
from ..._base.threads import small_algebra
from ..._base.types import FLOAT32, FLOAT64, Array, DType, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import column_peaks_of
from ..._data.rows import Rows, RowSet
from ..._linalg.factor import Factor, cholesky_factor, factor_from_axes, require_room
from ..._linalg.factorize import gram_noise, scaling_rounding
from ..._linalg.gram import gram_of, is_multiplied_as_stored
from ..._linalg.noise import WhitenedNoise
from ..._linalg.rounded import RoundedSum

_SQUARES = 5  # d×d matrices alive at once in an estimate, the sum included
_EIGENVALUE_SQUARES = 8  # the same where the rank has to be found
_PANEL = 256  # rows of a d×d matrix that are updated at a time
_WIDEST_FLOAT64_FACTOR = 4096  # columns; five such matrices take 670 MB
_LOST = 0.5  # a direction is lost in the sum where typical rounding makes up this share of its variance
_DAMPING_STEP = 4  # so the ridge ends within that factor of the least that will do


@dataclass(frozen=True)
class LeanSum:
    total: Array
    longest_sum: float  # within a batch: the terms that were added one after another, weighted for any cancellation
    additions: int  # of one matrix to another
    algebra: Algebra = HOST  # of the last batch
    noise: Noise | None = None  # of batches that were rounded at random

    @classmethod
    def of(
        cls, batch: CheckedMatrix, precision: Precision, key: int, before: "LeanSum | None", between: HostArray | None
    ) -> "LeanSum":
        """The sum after this batch. `between` is one more row."""
        rows, dtype = batch.rows, precision.dtype
        require_room(rows.d, squares=2 * dtype.itemsize / 8)
        found = gram_of(rows, precision, key=key)
        with np.errstate(over="ignore"):
            total = rows.algebra.put(found.matrix).astype(dtype, copy=False)
        fresh = cls(total, found.longest_sum * rows.cancellation**2, rows.parts - 1, rows.algebra, found.noise)
        # The new matrix takes the sum, so that a batch that is refused has changed nothing.
        fresh = fresh if before is None else fresh._absorbing(before, between)
        squares = to_host(fresh.total.diagonal())
        if not np.isfinite(squares).all():
            batch.require_finite()
        _require_range(squares, rows)
        rows.backend.wait()
        return fresh

    def _absorbing(self, other: "LeanSum", between: HostArray | None) -> "LeanSum":
        """In place."""
        total = self.total
        with np.errstate(over="ignore", invalid="ignore"):
            total += self.algebra.put(other.total)
            if between is not None:
                row = self.algebra.put(between.astype(total.dtype))
                for at in range(0, len(row), _PANEL):
                    total[at : at + _PANEL] += row[at : at + _PANEL, None] * row
        additions = max(self.additions, other.additions) + 1 + (between is not None)
        noise = self.noise + other.noise if self.noise and other.noise else self.noise or other.noise
        return LeanSum(total, max(self.longest_sum, other.longest_sum), additions, self.algebra, noise)

    def merged(self, other: "LeanSum", between: HostArray | None) -> "LeanSum":
        joint = replace(self, total=self.algebra.put(self.total).copy())._absorbing(other, between)
        _require_range(to_host(joint.total.diagonal()), None)
        return joint

    def matrix(self) -> Array:
        return self.total.copy()

    def trace(self) -> float:
        return float(self.total.diagonal().sum(dtype=FLOAT64))

    def _noise(self, correlation: float) -> float:
        """A bound on the norm of the error in the Gram matrix of unit columns."""
        return gram_noise(self.total.dtype, self.longest_sum + self.additions, len(self.total), correlation)

    @property
    def _typical_noise(self) -> float:
        """The same for independent roundings, which grow as the root of their number."""
        terms = math.sqrt(self.longest_sum + self.additions)
        return min(gram_noise(self.total.dtype, terms, len(self.total), correlation=1.0), self._noise(1.0))

    @property
    def _factor_dtype(self) -> DType:
        is_cheap = not self.algebra.on_device and len(self.total) <= _WIDEST_FLOAT64_FACTOR
        return FLOAT64 if is_cheap else np.dtype(self.total.dtype)

    def factor(self, ridge: float, may_raise_ridge: bool) -> tuple[Factor, float]:
        """And the ridge that it holds. Directions that the sum has lost are in its null space."""
        d, asked = len(self.total), ridge
        require_room(d, squares=_SQUARES * self._factor_dtype.itemsize / 8)
        squares = to_host(self.total.diagonal())
        if len(faint := np.flatnonzero(_is_faint(squares + squares.dtype.type(min(ridge, 1.0))) & (squares > 0))):
            raise ValueError(
                f"the squares of column {faint[0]} underflow {squares.dtype}; pass damp=, rescale the rows, "
                "or leave out precision="
            )
        with small_algebra(d):
            while (factor := self._cholesky(ridge)) is None and may_raise_ridge:
                ridge = max(_DAMPING_STEP * ridge, self._typical_noise * self.trace() / d)
            factor = factor or self._by_eigenvalues(ridge)
        if ridge != asked:
            kind = "rounded" if self.noise else self.total.dtype
            warn(
                f"a ridge of {asked:.3g} is lost in the {kind} sum, so it was raised to {ridge:.3g}; "
                "pass a larger damp=, or leave out precision="
            )
        rounding = self._noise(factor.correlation) * factor.amplification**2
        rounding += scaling_rounding(factor) if self.noise else 0.0
        return replace(factor, known_rounding=rounding, noise=self.noise), ridge

    def _cholesky(self, ridge: float) -> Factor | None:
        """Of the columns in reverse, which makes the whitener the lower Cholesky factor of the inverse."""
        algebra = self.algebra
        unit = algebra.unit_columns(algebra.put(self.total)[::-1, ::-1], ridge, 0.0, self._factor_dtype)
        with np.errstate(all="ignore"):
            factor = cholesky_factor(algebra, *unit)
        del unit
        if factor is None or not self._typical_noise * factor.amplification**2 < _LOST:
            return None
        if factor.whitener.dtype == FLOAT32 and not np.isfinite(factor.deviations.astype(FLOAT32) ** 2).all():
            raise ValueError("the inverse overflows float32; rescale the rows, or pass precision='float64'")
        factor = replace(
            factor,
            root=factor.root[::-1, ::-1],
            whitener=algebra.xp.ascontiguousarray(factor.whitener[::-1, ::-1]),
            scale=factor.scale[::-1],
            deviations=factor.deviations[::-1],
        )
        is_lost = self.noise and WhitenedNoise.of(self.noise, algebra, factor.whitener, ridge).spectral(0.5) == math.inf
        return None if is_lost else factor

    def _by_eigenvalues(self, ridge: float) -> Factor:
        algebra, d = self.algebra, len(self.total)
        require_room(d, "pass damp=", squares=_EIGENVALUE_SQUARES)
        gram = algebra.put(self.total).astype(FLOAT64)
        gram.reshape(-1)[:: d + 1] += ridge
        scale = algebra.xp.sqrt(algebra.xp.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        gram /= scale
        gram /= scale[:, None]
        gram_squares = algebra.squared_norms(gram)
        variances, axes = algebra.eigenpairs(gram)
        variances, scale, gram_squares = fetch(variances, scale, gram_squares)
        # Each entry errs in proportion to itself, so the error also grows with the largest eigenvalue.
        floor = max(self._typical_noise / _LOST, float(np.finfo(self.total.dtype).eps) * variances[-1])
        if self.noise is not None:
            floor = max(floor, self._dither_floor(self.noise, axes, variances, scale))
        lost = int((variances <= floor).sum())
        factor = factor_from_axes(algebra, axes[:, lost:], np.sqrt(variances[lost:]), axes[:, :lost], scale)
        null_error = min(floor * factor.amplification**2, 1.0) if lost else 0.0
        return replace(factor, null_error=null_error, correlation=math.sqrt(gram_squares.max()))

    def _dither_floor(self, noise: Noise, axes: Array, variances: HostArray, scale: HostArray) -> float:
        """The largest eigenvalue that the terms of Δ in `_linalg/noise.py` could make up by themselves."""
        loads = np.stack([noise.peaks.max(axis=0), noise.total]) / scale**2
        peak, total = to_host(self.algebra.plain_product(self.algebra.put(loads), axes**2))
        floors = (8 * len(axes) * peak + 2 * np.sqrt(len(axes) * peak * total)) / _LOST
        return float(variances[variances <= floors].max(initial=0.0))


@dataclass(frozen=True)
class RoundedStream:
    """Batches that are rounded at random. They stay in their backend's own triangles until the sum is asked for."""

    settled: LeanSum | None = None
    running: RoundedSum | None = None
    blocks: int = 0  # in `running`

    def with_batch(
        self, batch: CheckedMatrix, precision: Precision, key: int, between: HostArray | None
    ) -> "RoundedStream":
        rows = batch.rows
        if rows.sparse or not isinstance(rows, Rows) or is_multiplied_as_stored(rows):
            return RoundedStream(LeanSum.of(batch, precision, key, self.total(), between))
        require_room(rows.d, squares=4)
        if self.running is None or self.running.backend.name != rows.backend.name:
            return RoundedStream(self.total(), RoundedSum.empty(rows.backend, rows.d)).with_batch(
                batch, precision, key, between
            )
        running = self.running.with_rows(rows, precision.bits, Dither(key))
        squares = to_host(running.diagonal())
        if not np.isfinite(squares).all():
            batch.require_finite()
        if self.settled is None or not np.isfinite(squares).all():
            _require_range(squares, rows)
        if between is not None:
            running = running.with_exact_rows(rows.backend.asarray(between[None]))
        rows.backend.wait()
        return RoundedStream(self.settled, running, self.blocks + 1 + rows.n // BLOCK_ROWS)

    def total(self) -> LeanSum | None:
        if (running := self.running) is None:
            return self.settled
        algebra = running.backend.for_size(len(running.sums)).algebra
        fresh = LeanSum(
            algebra.put(running.matrix()), running.backend.longest_sum(1), self.blocks, algebra, running.noise.on_host()
        )
        return fresh if self.settled is None else fresh._absorbing(self.settled, None)


def _is_faint(squares: HostArray) -> HostArray:
    """Whether the terms of such a sum may have underflowed."""
    limits = np.finfo(squares.dtype)
    return np.asarray(squares < limits.smallest_normal / limits.eps)


def _require_range(squares: HostArray, rows: RowSet[object] | None) -> None:
    """For the diagonal of the sum after these rows. A few faint columns are left to the estimate: it may be damped."""
    fix = "rescale the rows, or leave out precision="
    if not np.isfinite(squares).all():
        raise ValueError(f"the sum of squares overflows {squares.dtype}; {fix}")
    may_underflow = rows is not None and rows.dtype.itemsize >= squares.dtype.itemsize and _is_faint(squares).all()
    if rows is not None and may_underflow and np.max(rows.each(column_peaks_of)):
        raise ValueError(f"the squares of the columns underflow {squares.dtype}; {fix}")
