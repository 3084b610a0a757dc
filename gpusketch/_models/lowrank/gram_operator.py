"""AᵀA, or A·Aᵀ where that is smaller, as something to multiply by."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.algebra import Algebra
from ..._base.device import to_host
from ..._base.random import Batch, Law, Stream
from ..._base.types import FLOAT32, FLOAT64, Array, DType
from ..._data.checked import CheckedMatrix
from ..._data.passes import gram_times, product_of, transposed_product_of
from ..._data.rows import Rows, RowSet, require_one_part
from ..._linalg.gram import gram_of

# Within these powers of two, no sum of squares of A's entries leaves the range of the type.
_SAFE_EXPONENT = {FLOAT32: 30, FLOAT64: 300}
_EXTREME_EXPONENT = 960  # beyond it, even the scaled products overflow or lose digits
# A Gram matrix of sparse rows squares the cancellation of their means, where a product only has it once.
_MOST_CANCELLATION = 3.0


@dataclass(frozen=True)
class GramOperator:
    """The Gram matrix of A·unit. Vectors are the rows of float64 arrays on `algebra`."""

    rows: RowSet[object]
    unit: float  # a power of two that brings A's entries near 1
    of_rows: bool  # whether it is A·Aᵀ
    dtype: DType = FLOAT64  # of the products with A
    formed: Array | None = None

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
        return not self.of_rows and self._is_in_range(FLOAT64) and self.rows.cancellation <= _MOST_CANCELLATION

    @property
    def can_be_rounded(self) -> bool:
        """Whether float32 products would work, and be faster."""
        return not self.rows.sparse and self._is_in_range(FLOAT32)

    def with_matrix(self) -> "GramOperator":
        """From one pass. It then takes no more, but knows small eigenvalues only to eps times the largest."""
        return replace(self, formed=self.algebra.put(gram_of(self.rows).matrix) * self.unit**2)

    def times(self, vectors: Array) -> Array:
        if self.formed is not None:
            return self.algebra.plain_product(vectors, self.formed)
        scaled = (vectors.T * self.unit).astype(self.dtype, order="C")
        if self.of_rows:
            rows = require_one_part(self.rows, "A·Aᵀ")
            image = product_of(rows, transposed_product_of(rows, scaled)) * self.unit
        else:
            image = self.rows.sum(gram_times, scaled) * self.unit
        return self.algebra.put(image).T.astype(FLOAT64, order="C")

    def right_vectors(self, eigenvectors: Array) -> Array:
        """Orthonormal columns: the right singular vectors that go with these eigenvectors."""
        if not self.of_rows:
            return eigenvectors.T
        rows = require_one_part(self.rows, "A·Aᵀ")
        images = transposed_product_of(rows, eigenvectors.T * self.unit)
        # Each image holds rounding along the longer ones before it, which Householder's method takes out.
        return rows.backend.xp.linalg.qr(images)[0]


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
