"""AᵀA, or A·Aᵀ where that is smaller, as something to multiply by."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.algebra import Algebra
from ..._base.device import to_host
from ..._base.random import Batch, Law, Stream
from ..._base.threads import small_algebra
from ..._base.types import FLOAT32, FLOAT64, Array, DType, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import gram_times, product_of, rows_at, stratified, transposed_product_of
from ..._data.rows import Rows, RowSet, require_one_part
from ..._linalg.gram import gram_of

# Within these powers of two, no sum of squares of A's entries leaves the range of the type.
_SAFE_EXPONENT = {FLOAT32: 30, FLOAT64: 300}
_EXTREME_EXPONENT = 960  # beyond it, even the scaled products overflow or lose digits
# A Gram matrix of sparse rows squares the cancellation of their means, where a product only has it once.
_MOST_CANCELLATION = 3.0

_SAMPLE_ROWS = 32
_TOWERING = 1e4  # times the median eigenvalue. A Gram matrix would leave the others fewer than the promised 10 digits


@dataclass(frozen=True)
class GramOperator:
    """The Gram matrix of A·unit. Vectors are the rows of float64 arrays on `algebra`."""

    rows: RowSet[object]
    unit: float  # a power of two that brings A's entries near 1
    of_rows: bool  # whether it is A·Aᵀ
    dtype: DType = FLOAT64  # of the products with A
    formed: Array | None = None
    # Orthonormal rows V. `formed` is then the Gram matrix of [A - A·Vᵀ·V, A·Vᵀ], in which the long directions have
    # columns of their own, and so do not drown the others in their rounding.
    apart: Array | None = None

    @property
    def size(self) -> int:
        return self.rows.n if self.of_rows else self.rows.d

    @property
    def algebra(self) -> Algebra:
        return self.rows.backend.for_size(self.size).algebra

    def _is_in_range(self, dtype: DType) -> bool:
        return abs(math.log2(self.unit)) < _SAFE_EXPONENT[dtype]

    @property
    def can_be_formed(self) -> bool:
        rows = self.rows
        return (
            not (self.of_rows and rows.sparse)
            and self._is_in_range(FLOAT64)
            and rows.cancellation <= _MOST_CANCELLATION
        )

    @property
    def can_set_apart(self) -> bool:
        return self.can_be_formed and not self.of_rows and not self.rows.sparse

    @property
    def can_be_rounded(self) -> bool:
        """Whether float32 products would work, and be faster."""
        return not self.rows.sparse and self._is_in_range(FLOAT32)

    def with_matrix(self, apart: Array | None = None) -> "GramOperator":
        """From one pass. It then takes no more, but knows small eigenvalues only to eps times `formed_size`."""
        apart = apart if apart is not None and len(apart) else None
        if self.of_rows:
            matrix = self.rows.sum(_gram_of_rows)
        else:
            matrix = gram_of(self.rows).matrix if apart is None else self.rows.sum(_gram_apart, to_host(apart))
        return replace(self, formed=self.algebra.put(matrix) * self.unit**2, apart=apart)

    @property
    def formed_size(self) -> float:
        """A bound on the largest eigenvalue of what has not been set apart."""
        return math.inf if self.formed is None else float(to_host(self.formed.diagonal()[: self.size].sum()))

    def long_directions(self, most: int) -> Array | None:
        """Those that tower over all others in a few rows, as a large mean or a column in other units does."""
        rows = self.rows
        if not self.can_set_apart or not isinstance(rows, Rows) or min(rows.n, rows.d) < 2 * _SAMPLE_ROWS:
            return None
        sample = to_host(rows_at(rows, stratified(rows.n, _SAMPLE_ROWS, key=0))).astype(FLOAT64) * self.unit
        with small_algebra(_SAMPLE_ROWS + 1):
            squares, axes = np.linalg.eigh(sample @ sample.T)
            count = int((squares > _TOWERING * abs(squares[_SAMPLE_ROWS // 2])).sum())
            if not 0 < count < most:
                return None
            return self.algebra.put(np.linalg.qr(sample.T @ axes[:, -count:])[0].T)

    def times(self, vectors: Array) -> Array:
        product = self.algebra.plain_product
        if self.formed is not None and self.apart is not None:
            images = product(self.algebra.xp.hstack([vectors, product(vectors, self.apart.T)]), self.formed)
            return images[:, : self.size] + product(images[:, self.size :], self.apart)
        if self.formed is not None:
            return product(vectors, self.formed)
        scaled = (vectors.T * self.unit).astype(self.dtype, order="C")
        if self.of_rows:
            rows = require_one_part(self.rows, "A·Aᵀ")
            image = product_of(rows, transposed_product_of(rows, scaled)) * self.unit
        else:
            image = self.rows.sum(gram_times, scaled) * self.unit
        return self.algebra.put(image).T.astype(FLOAT64, order="C")


def gram_operator(matrix: CheckedMatrix, key: int) -> GramOperator:
    """It takes one pass, which finds the size of A's entries and any that is not finite."""
    rows = matrix.rows
    size = float(np.max(rows.each(_size_of_entries, key)))
    if not math.isfinite(size):
        matrix.require_finite()
    exponent = math.frexp(size)[1]
    if not math.isfinite(size) or abs(exponent) > _EXTREME_EXPONENT:
        raise ValueError(f"{matrix.labels.name} has entries at the limits of float64; rescale it")
    return GramOperator(rows, unit=2.0**-exponent, of_rows=rows.n < rows.d and isinstance(rows, Rows))


def _size_of_entries(rows: Rows[object], key: int) -> float:
    """The longest row's length, roughly. Squares could overflow, so it is the largest product with a random vector."""
    probe = rows.backend.fill(Batch(key, 1, stream=Stream.PILOT), Law.NORMAL, range(1), range(rows.d), FLOAT64).T
    return float(to_host(abs(product_of(rows, probe)).max()))


def _gram_of_rows(rows: Rows[object]) -> Array:
    """A·Aᵀ, from one panel of columns after another."""
    backend = rows.backend

    def work(columns: range) -> Array:
        at = slice(columns.start, columns.stop)
        shift, rest = (None if mean is None else mean[at] for mean in (rows.shift, rows.rest))
        panel = rows.data[:, at]
        if not rows.is_read_in_place(FLOAT64):
            panel = replace(rows, data=panel, shift=shift, rest=rest).dense_block(range(rows.n), FLOAT64)
        return backend.gram(panel.T, None)

    return backend.sum(work, range(rows.d), max(backend.block_bytes // (8 * rows.n), 4 * rows.n))


def _gram_apart(rows: Rows[object], apart: HostArray) -> Array:
    backend, d = rows.backend, rows.d
    directions = backend.asarray(apart)
    columns = backend.asarray(apart.T)

    def work(span: range) -> Array:
        both = backend.xp.empty((len(span), d + len(apart)))
        block = rows.dense_block(span, FLOAT64)
        both[:, d:] = along = backend.matmul(block, columns)
        fitted = along * directions if len(apart) == 1 else backend.matmul(along, directions)
        backend.xp.subtract(block, fitted, out=both[:, :d])
        return backend.gram(both, None)

    return rows.algebra.put(backend.sum(work, range(rows.n), rows.block_rows(d)))
