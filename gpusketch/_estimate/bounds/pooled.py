"""The pooled inverse, and the witness in the coordinates where it is the identity.

Stacked, the q sketches are one sketch of q·m rows, and the pooled inverse is the inverse of its Gram matrix. It shares
the average's noise to first order and has far less bias. So the bounds are worked out for it, and its known distance
from the average is then added. The witness is a sample of those stacked rows. See "Bounds at a confidence" in
docs/method.md.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._backends.algebra import Algebra
from ..._base.types import FLOAT32, FLOAT64, Array, Count, DType, lazy
from ..sums import OneSketch, Sums, Witness

SINGLE_PRECISION_FROM = 256  # columns; below, the products cost too little to matter
HIGHEST_LEVERAGE = 0.9  # of a witness row; it keeps a row that is alone in its direction finite


@dataclass(frozen=True)
class Pooled:
    """Its arrays are the algebra's, and nothing here waits for a device."""

    algebra: Algebra
    sizes: Array  # of the whitener's rows, which are divided by them to stay within range
    whitener: Array
    upper: Array | None  # the Cholesky factor of the whitened mean Gram matrix; None if that is the identity
    status: Count  # 0 if that factor exists
    gamma: float  # by which the Gram matrix has been multiplied
    ridge: float
    m: int
    q: int
    witness: Witness

    @property
    def dtype(self) -> DType:
        return np.dtype(self.whitener.dtype)

    @property
    def rank(self) -> int:
        return int(self.whitener.shape[1])

    @property
    def n_rows(self) -> int:
        """Of all sketches together."""
        return self.m * self.q

    @lazy
    def _inverse(self) -> Array | None:
        return None if self.upper is None else self.algebra.triangular_inverse(self.upper)

    def pooled_from(self, whitened: Array) -> Array:
        """Rows in the whitener's coordinates, in the pooled ones."""
        return whitened if self._inverse is None else self.algebra.product(whitened, self._inverse)

    @lazy
    def root(self) -> Array:
        """root·rootᵀ is the pooled inverse, but for `sizes`."""
        return self.pooled_from(self.whitener)

    def ridge_root(self, root: Array) -> Array:
        """B such that BᵀB is the ridge in the coordinates of `root`. The rest of the identity is the data's share."""
        return root * (math.sqrt(self.ridge) * self.sizes).astype(self.dtype)[:, None]

    @lazy
    def dimension(self) -> Array:
        """The effective dimension: the data's shares, added up over all directions."""
        lost = self.algebra.squared_norms(self.ridge_root(self.root)).sum(dtype=FLOAT64) if self.ridge else 0.0
        return cast(Array, self.rank - lost)  # without a ridge, a plain number

    def sample(self, root: Array) -> Array:
        """The witness, scaled so that a row's square along a unit direction has the data's share as its mean."""
        xp, rows = self.algebra.xp, self.witness.rows
        factors = math.sqrt(self.gamma * self.m) * self.sizes
        scaled = xp.multiply(rows, factors, out=xp.empty(rows.shape, self.dtype), casting="same_kind")
        sample = self.algebra.product(scaled, root)
        # From here on only moments are taken, which need few digits.
        return sample.astype(FLOAT32, copy=False) if len(self.sizes) >= SINGLE_PRECISION_FROM else sample

    def leverage_in(self, sample: Array) -> Array:
        """Of each witness row among all sketched rows."""
        return self.algebra.squared_norms(sample) / self.n_rows


def pool(sums: Sums | OneSketch, witness: Witness, whitener: Array, m: int, ridge: float, algebra: Algebra) -> Pooled:
    # A witness in float32 comes with sums that were made in it, and have no more digits.
    single = len(whitener) >= SINGLE_PRECISION_FROM and witness.rows.dtype == FLOAT32
    dtype = FLOAT32 if single else FLOAT64
    xp = algebra.xp
    whitener = algebra.put(whitener)
    sizes = xp.maximum(whitener.max(axis=1), -whitener.min(axis=1))
    if whitener.shape[1] < len(whitener):  # a pseudo-inverse may have rows of zeros
        sizes = xp.where(sizes > 0, sizes, sizes.max())
    unit = xp.divide(whitener, sizes[:, None], out=xp.empty_like(whitener, dtype), casting="same_kind")

    # A single sketch's corrected inverse is its own whitener, so its whitened Gram matrix is the identity.
    upper: Array | None = None
    status: Count = 0
    if not isinstance(sums, OneSketch):
        upper, status = algebra.cholesky((sums.grams / sums.drawn).astype(dtype, copy=False))
    return Pooled(
        algebra=algebra,
        sizes=sizes,
        whitener=unit,
        upper=upper,
        status=status,
        gamma=sums.gamma if isinstance(sums, OneSketch) else 1.0,
        ridge=ridge,
        m=m,
        q=sums.drawn,
        witness=witness,
    )
