"""From a range of sketch numbers to corrected inverses, in whitened coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.device import to_host
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray
from .._families.base import Source, sketch_work
from .._leverage.pilot import FLOAT32_AMPLIFICATION_LIMIT
from .._leverage.prepared import PreparedMatrix
from .._matrix.rows import RowSet
from .moments import Moments
from .sizes import check_sketch_size
from .witness import Witness, Witnessing

# A whitened Gram matrix with a smaller eigenvalue than this is singular but for rounding.
_SINGULAR = {FLOAT32: 2e-5, FLOAT64: 1e-10}
# Up to this amplification, whitening the d×d Gram matrix is as good as whitening the m×d sketch.
_GRAM_FIRST = {FLOAT32: 3.0, FLOAT64: 30.0}
_SINGLE_PRECISION_FROM = 512  # columns


@dataclass(frozen=True)
class Whitening:
    """The coordinates that Gram matrices are inverted in, and what rounding allows there."""

    whitener: HostArray  # float64, but exactly representable in `dtype`
    penalty: HostArray | None  # the ridge, whitened
    gram_first: bool
    dtype: DType  # of the Gram matrices and their inverses
    rounding: float  # the error that this adds to the factor's own
    trace_limit: float  # of an inverse; a sketch above it is singular


@dataclass(frozen=True)
class Inverter:
    source: Source
    m: int
    gamma: float
    whitening: Whitening
    witnessing: Witnessing | None = None

    @property
    def rows(self) -> RowSet[object]:
        return self.source.rows

    @property
    def whitener(self) -> HostArray:
        return self.whitening.whitener

    @property
    def work(self) -> float:
        """Roughly the multiply-adds for one sketch."""
        return sketch_work(self.source.family, self.rows, self.m) + self.m * self.rows.d**2

    def batch_size(self, total: int) -> int:
        d = self.rows.d
        return self.rows.backend.batch_size(max(self.m, 2 * d) * d * self.rows.dtype.itemsize, self.work, total)

    def grams(self, sketches: range) -> Array:
        """The whitened, uncorrected Gram matrices, without the ridge."""
        return self._grams_of(self.source.sketches(self.m, sketches))

    def _grams_of(self, sketch: Array) -> Array:
        sketch = sketch.astype(self.whitening.dtype, copy=False)
        whitener = self.rows.backend.asarray(self.whitener, self.whitening.dtype)
        if self.whitening.gram_first:
            return whitener.T @ _times(sketch.transpose(0, 2, 1) @ sketch, whitener)
        sketch = _times(sketch, whitener)
        return sketch.transpose(0, 2, 1) @ sketch

    def invert(self, grams: Array) -> tuple[Array, Array]:
        """The corrected inverses, zero where singular, and which were kept. Overwrites `grams`."""
        backend = self.rows.backend
        grams *= self.gamma
        if self.whitening.penalty is not None:
            grams += backend.asarray(self.whitening.penalty, self.whitening.dtype)
        inverses, factored = backend.invert(grams)
        kept = factored & (inverses.diagonal(0, 1, 2).sum(axis=1) < self.whitening.trace_limit)
        return (inverses if bool(kept.all()) else backend.xp.where(kept[:, None, None], inverses, 0)), kept

    def moments(self, sketches: range) -> Moments:
        stack, witness = self.source.sketches(self.m, sketches), Witness.empty(self.rows.d)
        if self.witnessing is not None:
            witness = self.witnessing.taken(stack, self.source.key, sketches)
        grams = self._grams_of(stack)
        del stack
        gram_sum = to_host(grams.sum(axis=0, dtype=FLOAT64))
        if self.whitening.penalty is not None:
            gram_sum += len(sketches) * self.whitening.penalty
        inverses, kept = self.invert(grams)
        stacked = inverses.reshape(-1, inverses.shape[2])
        total, squares = to_host(inverses.sum(axis=0, dtype=FLOAT64)), to_host(stacked.T @ stacked)
        backends = frozenset([self.rows.backend.name])
        return Moments(
            len(sketches), int(kept.sum()), total, squares.astype(FLOAT64, copy=False), gram_sum, backends, witness
        )


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one large product."""
    return (stack.reshape(-1, stack.shape[2]) @ matrix).reshape(len(stack), -1, matrix.shape[1])


def make_inverter(prepared: PreparedMatrix, source: Source, m: int, correction: str | float) -> Inverter:
    """A deficient A is inverted on its row space."""
    factor, ridge = prepared.factor, prepared.matrix.ridge
    check_sketch_size(m, correction, prepared.matrix, prepared.dimension)
    if correction == "auto":
        gamma = source.correction(prepared, m)
    elif correction == "paper":
        gamma = m / (m - prepared.dimension)
    else:
        gamma = 1.0 if correction == "none" else float(correction)

    extent = float(np.abs(np.log10(factor.scale)).max())
    if source.rows.dtype == FLOAT32 and (factor.amplification > FLOAT32_AMPLIFICATION_LIMIT or extent > 14):
        source = source.promoted(prepared.matrix)
    dtype = source.rows.dtype
    whitener = factor.whitener.astype(dtype).astype(FLOAT64)
    penalty = math.sqrt(ridge) * whitener
    rounding = float(np.finfo(dtype).eps) * factor.amplification
    singular = max(_SINGULAR[dtype], 30 * rounding**2)
    whitening = Whitening(
        whitener,
        penalty.T @ penalty if ridge else None,
        gram_first=factor.amplification <= _GRAM_FIRST[dtype] and extent < 120,
        dtype=dtype,
        rounding=0.0,
        trace_limit=(1 / singular + 10 * source.rows.d) / min(gamma, 1.0),
    )
    return Inverter(source, m, gamma, whitening)


def coarsened(inverter: Inverter, prepared: PreparedMatrix, tol: float) -> Inverter:
    """The same with its d×d work in float32, if that is most of the work and its rounding is far below `tol`."""
    factor, d = prepared.factor, inverter.rows.d
    rounding = float(np.finfo(FLOAT32).eps) * factor.amplification**2 * 2 * math.sqrt(d)
    in_range = np.abs(np.log10(factor.scale)).max() <= 14
    if d < _SINGLE_PRECISION_FROM or inverter.m < 4 * d or not in_range or rounding > tol / 100:
        return inverter
    whitener = inverter.whitener.astype(FLOAT32).astype(FLOAT64)
    limit = (1 / _SINGULAR[FLOAT32] + 10 * d) / min(inverter.gamma, 1.0)
    return replace(inverter, whitening=Whitening(whitener, inverter.whitening.penalty, True, FLOAT32, rounding, limit))


def checked_inverter(prepared: PreparedMatrix, source: Source, m: int, correction: str | float) -> Inverter:
    """An inverter for results that stand for the whole inverse, which must so exist."""
    prepared.factor.require_full_rank(prepared.matrix.labels, prepared.matrix.ridge)
    prepared.factor.require_representable()
    return make_inverter(prepared, source, m, correction)
