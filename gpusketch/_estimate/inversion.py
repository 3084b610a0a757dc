"""From a range of sketch numbers to corrected inverses (Dereziński, Liao, Dobriban and Mahoney, arXiv:2011.10695).

Each is (γ·(SA)ᵀ(SA) + ridge·I)⁻¹. It is worked out for A·W, where the whitener W makes AᵀA nearly the identity. A Gram
matrix is then well-conditioned however A is, and a small eigenvalue can only mean that the sketch has lost a direction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._backends.algebra import Algebra
from .._backends.protocol import Backend
from .._base.device import on_device
from .._base.memory import require_memory
from .._base.types import FLOAT32, FLOAT64, Array, DType, lazy
from .._data.checked import CheckedMatrix
from .._data.rows import RowSet
from .._linalg.factor import Factor
from .._linalg.factorize import has_quick_float32
from .._linalg.null_space import invertible
from .._sketch.families.base import Family, Source, size_range, sketch_work
from .._sketch.leverage.pilot import FLOAT32_AMPLIFICATION_LIMIT
from .._sketch.leverage.preparation import PreparedMatrix
from .sums import Sums, Witness, WitnessSampler

DEFAULT_Q = 100  # with the default m, it leaves a spectral noise of about 0.08
_COPIES = 3  # of a sketch, alive at once
# γ is m / (m - d - spare) for these corrections, so m must exceed d + spare.
_SPARE_ROWS = {"auto": 1, "paper": 0}


def default_m(d: int) -> int:
    """At 8·d, a whitened sketch's eigenvalues lie within a ratio of about 4, and γ is 1.14."""
    return max(8 * d, 64)


def chosen_m(family: Family, rows: RowSet[object], m: int | None) -> int:
    """The caller's m if it can be drawn, or else the default as far as the family allows it."""
    smallest, largest = size_range(family, rows.n)
    m = m or min(max(default_m(rows.d), smallest), largest)
    if not smallest <= m <= largest:
        raise ValueError(f"m must be from {smallest} to {largest} for {family!r} on {rows.n} rows, got m={m}")
    require_memory(f"one sketch of m={m} rows", _COPIES * 8 * m * rows.d, rows.backend.memory(), "lower m")
    return m


def check_sketch_size(m: int, correction: str | float, ridge: float, dimension: float) -> None:
    """Whether sketches of m rows can be inverted and corrected. `dimension` is d, or with a ridge the effective one."""
    if isinstance(correction, str) and correction in _SPARE_ROWS:
        smallest = math.floor(dimension + _SPARE_ROWS[correction]) + 1
    else:
        smallest = 1 if ridge else round(dimension)
    if m < smallest:
        size = f"an effective dimension of {dimension:.1f}" if ridge else f"d={dimension:.0f} columns"
        raise ValueError(
            f"m={m} is too small for {size}: with correction={correction!r} it must be at least {smallest}, "
            f"and {max(4 * smallest, 64)} or more works well"
        )


ROUNDING_SHARE = 0.03  # of tol; making up for that much takes 6% more rows

# A whitened Gram matrix with a smaller eigenvalue than this is singular but for rounding.
_SINGULAR = {FLOAT32: 2e-5, FLOAT64: 1e-10}
# Up to this amplification, whitening the d×d Gram matrix is as good as whitening the m×d sketch.
_GRAM_FIRST = {FLOAT32: 3.0, FLOAT64: 30.0}
_SINGLE_PRECISION_FROM = 512  # columns; from here, the d×d work is most of a call
_BARELY_TALL = 4  # times d; the Gram matrix of a shorter sketch is too ill-conditioned for float32
_SINGLE_PRECISION_SHARE = 0.01  # of tol, for the rounding of float32 inversions
# Columns' lengths may be this many powers of ten from 1. Their squares then stay well within the type's range.
_MOST_DECADES = {FLOAT32: 14, FLOAT64: 120}
_ROUNDINGS = 30  # an eigenvalue that is this many times its own rounding is real
_USUAL_EIGENVALUE = 10  # of a whitened inverse; no sound sketch has a larger mean
_UNNOTICED_ROUNDING = 1e-3  # a tenth of the bias √d / m of the default sketch at 256 columns


@dataclass(frozen=True)
class Whitening:
    """The coordinates that Gram matrices are inverted in, and what rounding allows there."""

    whitener: Array  # exactly representable in `dtype`. Work on the finished sums is done in its own dtype
    penalty: Array | None  # the ridge, whitened
    gram_first: bool
    dtype: DType  # of the Gram matrices and their inverses
    rounding: float  # the error that this adds to the factor's own
    trace_limit: float  # of an inverse; a sketch above it is singular
    tf32: bool = False  # whether a GPU may make the sketches' Gram matrices in TF32


@dataclass(frozen=True)
class Inversion:
    """From stacks of sketches to inverses and their sums, on one backend."""

    backend: Backend
    gamma: float
    whitening: Whitening

    @lazy
    def _whitener(self) -> Array:
        return self._placed(self.whitening.whitener)

    @lazy
    def _penalty(self) -> Array | None:
        penalty = self.whitening.penalty
        return None if penalty is None else self._placed(penalty)

    def _placed(self, square: Array) -> Array:
        placed = self.backend.asarray(square, self.whitening.dtype)
        self.backend.wait()  # a Dask worker's threads share it
        return placed

    def _whitened(self, stack: Array) -> Array:
        """As one large product."""
        return self.backend.matmul(stack.reshape(-1, stack.shape[2]), self._whitener).reshape(*stack.shape[:2], -1)

    def grams(self, stack: Array) -> Array:
        """The whitened, uncorrected Gram matrices, without the ridge."""
        stack = stack.astype(self.whitening.dtype, copy=False)
        matmul = self.backend.matmul
        if not self.whitening.gram_first:
            return self.backend.grams(self._whitened(stack))
        coarse = self.backend.with_tf32() if self.whitening.tf32 else None
        grams = (coarse or self.backend).grams(stack)
        if len(stack) == 1:  # a large one, for which the whitener's zeros count
            product = self.backend.algebra.product
            return product(self._whitener.T, product(grams[0], self._whitener))[None]
        return matmul(self._whitener.T, self._whitened(grams))

    def invert(self, grams: Array) -> tuple[Array, Array]:
        """The corrected inverses, zero where singular, and which were kept. Overwrites `grams`."""
        grams *= self.gamma
        if self._penalty is not None:
            grams += self._penalty
        inverses, factored = self.backend.invert(grams)
        kept = factored & (inverses.diagonal(0, 1, 2).sum(axis=1) < self.whitening.trace_limit)
        if on_device(kept) or not kept.all():
            inverses = self.backend.xp.where(kept[:, None, None], inverses, 0)
        return inverses, kept

    def sums(self, grams: Array, witness: Witness) -> Sums:
        """Overwrites `grams`."""
        gram_sum = grams.sum(axis=0, dtype=FLOAT64)
        if self._penalty is not None:
            gram_sum += len(grams) * self._penalty
        inverses, kept = self.invert(grams)
        stacked = inverses.reshape(-1, inverses.shape[2])
        squares = self.backend.grams(stacked[None])[0].astype(FLOAT64, copy=False)
        sums = Sums(
            drawn=len(grams),
            kept=kept.sum(),
            inverses=inverses.sum(axis=0, dtype=FLOAT64),
            squares=squares,
            grams=gram_sum,
            backends=frozenset([self.backend.name]),
            witness=witness,
        )
        return sums if on_device(inverses) else sums.on_host()


@dataclass(frozen=True)
class Inverter:
    source: Source
    m: int
    gamma: float
    whitening: Whitening
    witness_sampler: WitnessSampler | None = None

    @property
    def rows(self) -> RowSet[object]:
        return self.source.rows

    @property
    def whitener(self) -> Array:
        return self.whitening.whitener

    @property
    def algebra(self) -> Algebra:
        return self.rows.algebra

    @property
    def work(self) -> float:
        """Roughly the multiply-adds for one sketch."""
        return sketch_work(self.source.family, self.rows, self.m) + self.m * self.rows.d**2

    @lazy
    def _inversion(self) -> Inversion:
        return Inversion(self.rows.backend, self.gamma, self.whitening)

    def batch_size(self, total: int) -> int:
        d = self.rows.d
        return self.source.batch_size(max(self.m, 2 * d) * d * self.rows.dtype.itemsize, self.work, total)

    def inverses(self, sketches: range) -> tuple[Array, Array]:
        """Whitened and corrected, and zero where singular; and which were kept."""
        return self._inversion.invert(self._inversion.grams(self.source.sketches(self.m, sketches)))

    def sums(self, sketches: range) -> Sums:
        dtype = self.whitening.dtype
        witness = Witness.empty(self.rows.d)
        stack = self.source.sketches(self.m, sketches, narrow=dtype == FLOAT32).astype(dtype, copy=False)
        if self.witness_sampler is not None:
            witness = self.witness_sampler.taken(stack, self.source.key, sketches)
        grams = self._inversion.grams(stack)
        del stack
        return self._inversion.sums(grams, witness)


def correction_for(correction: str | float, m: int, dimension: float, best: Callable[[], float]) -> float:
    """γ. `best` gives the family's own."""
    if correction == "auto":
        return best()
    if correction == "paper":
        return m / (m - dimension)
    return 1.0 if correction == "none" else float(correction)


def make_inverter(prepared: PreparedMatrix, source: Source, m: int, correction: str | float) -> Inverter:
    """A deficient A is inverted on its row space."""
    check_sketch_size(m, correction, prepared.matrix.ridge, prepared.dimension)
    gamma = correction_for(correction, m, prepared.dimension, lambda: source.correction(prepared, m))
    return inverter_under(prepared.factor, prepared.matrix, source, m, gamma)


def inverter_under(factor: Factor, matrix: CheckedMatrix, source: Source, m: int, gamma: float) -> Inverter:
    source = resolving(source, matrix, factor)
    return Inverter(source, m, gamma, whitening_for(factor, matrix.ridge, source.rows.dtype, gamma))


def resolving(source: Source, matrix: CheckedMatrix, factor: Factor) -> Source:
    """The source, in float64 if float32 cannot resolve a matrix with this factor."""
    suits_float32 = factor.amplification <= FLOAT32_AMPLIFICATION_LIMIT and _is_in_range(factor, FLOAT32)
    return source.promoted(matrix) if source.rows.dtype == FLOAT32 and not suits_float32 else source


def _is_in_range(factor: Factor, dtype: DType) -> bool:
    return bool(np.abs(np.log10(factor.scale)).max() <= _MOST_DECADES[dtype])


def _trace_limit(least_eigenvalue: float, d: int, gamma: float) -> float:
    """Of the inverse of a Gram matrix with one eigenvalue this small, and the others as usual."""
    return (1 / least_eigenvalue + _USUAL_EIGENVALUE * d) / min(gamma, 1.0)


def whitening_for(factor: Factor, ridge: float, dtype: DType, gamma: float) -> Whitening:
    whitener = factor.whitener.astype(dtype, copy=False)
    stays_single = dtype == FLOAT32 and factor.float32_rounding <= _UNNOTICED_ROUNDING
    whitener = whitener if stays_single else whitener.astype(FLOAT64, copy=False)
    singular = max(_SINGULAR[dtype], _ROUNDINGS * (float(np.finfo(dtype).eps) * factor.amplification) ** 2)
    return Whitening(
        whitener=whitener,
        penalty=factor.algebra.outer(math.sqrt(ridge) * whitener.T) if ridge else None,
        gram_first=factor.amplification <= _GRAM_FIRST[dtype] and _is_in_range(factor, FLOAT64),
        dtype=dtype,
        rounding=factor.float32_rounding if stays_single else 0.0,
        trace_limit=_trace_limit(singular, len(whitener), gamma),
    )


def within_tolerance(inverter: Inverter, factor: Factor, tol: float) -> Inverter:
    """The same with its d×d work in the lowest precision that repays itself, and whose rounding is far below `tol`."""
    whitening, d = inverter.whitening, inverter.rows.d
    if whitening.rounding > ROUNDING_SHARE * tol:
        whitening = replace(whitening, whitener=whitening.whitener.astype(FLOAT64), rounding=0.0)

    # A d×d matrix of independent roundings has 2·√d times their size, and whitening magnifies it on both sides.
    single = float(np.finfo(FLOAT32).eps) * factor.amplification**2 * 2 * math.sqrt(d)
    is_large = d >= _SINGLE_PRECISION_FROM or has_quick_float32(inverter.rows)
    is_safe = inverter.m >= _BARELY_TALL * d and _is_in_range(factor, FLOAT32)
    if not (is_large and is_safe) or single > _SINGLE_PRECISION_SHARE * tol:
        return replace(inverter, whitening=whitening)
    tf32 = inverter.rows.backend.with_tf32() is not None and factor.tf32_rounding <= ROUNDING_SHARE * tol
    coarse = Whitening(
        whitener=whitening.whitener.astype(FLOAT32).astype(whitening.whitener.dtype, copy=False),
        penalty=whitening.penalty,
        gram_first=True,
        dtype=FLOAT32,
        rounding=whitening.rounding + single + (factor.tf32_rounding if tf32 else 0.0),
        trace_limit=_trace_limit(_SINGULAR[FLOAT32], d, inverter.gamma),
        tf32=tf32,
    )
    return replace(inverter, whitening=coarse)


def inverse_factor(factor: Factor, matrix: CheckedMatrix) -> Factor:
    """For sketched results, which stand for the whole inverse or pseudo-inverse."""
    return invertible(factor, matrix.labels, matrix.ridge, factor.rank > 0 and matrix.pinv, matrix.input_precision)


def checked_inverter(prepared: PreparedMatrix, source: Source, m: int, correction: str | float) -> Inverter:
    factor = inverse_factor(prepared.factor, prepared.matrix)
    return make_inverter(
        prepared if factor is prepared.factor else replace(prepared, factor=factor), source, m, correction
    )
