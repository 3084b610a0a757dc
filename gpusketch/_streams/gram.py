"""The exact Gram matrix of a stream, as accurate as a QR factorisation of all its rows.

A batch's plain Gram matrix errs by eps times its diagonal. That is harmless if the total so far is well-conditioned
on that scale, and stays so, because later rows only add to the total. Any other batch is factored while it is at hand.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._backends.algebra import HOST, Algebra
from .._backends.numpy_backend import NumpyBackend
from .._base.device import to_host
from .._base.threads import small_algebra
from .._base.types import DType, HostArray
from .._factor.cholesky import cholesky_factor
from .._factor.factor import ONE_PASS_LIMIT, Factor
from .._factor.full_precision import factorize
from .._matrix.checked import CheckedMatrix
from .._matrix.inputs import Labels
from .._matrix.passes import column_peaks_of, rows_at
from .._matrix.rows import plain_rows

_RECHECK_GROWTH = 1.25  # of the rows, after a total was ill-conditioned


@dataclass(frozen=True)
class GramSum:
    """The total is plain + rootsᵀ·roots."""

    plain: HostArray
    roots: tuple[HostArray, ...] = ()
    safe: HostArray | float = 0.0  # the diagonal up to which `plain` is harmless
    recheck: float = 0.0  # the number of rows from which it is worth asking again

    def with_root(self, root: HostArray) -> "GramSum":
        roots = (*self.roots, root)
        if sum(map(len, roots)) > 3 * len(self.plain):
            roots = (np.asarray(np.linalg.qr(np.vstack(roots), mode="r")),)
        return replace(self, roots=roots)

    def merged(self, other: "GramSum") -> "GramSum":
        return reduce(GramSum.with_root, other.roots, GramSum(self.plain + other.plain, self.roots))

    def with_batch(self, batch: CheckedMatrix, gram: HostArray, n: int) -> "GramSum":
        """`n` counts the rows so far, this batch's included."""
        rows, squares = batch.rows, gram.diagonal()
        if not np.isfinite(squares).all():
            batch.require_finite()
        faint = (squares < 1e-280) & (self.plain.diagonal() < 1e-250)
        in_range = squares.max() < 1e280 and not (
            faint.any() and np.max(rows.each(column_peaks_of), axis=0)[faint].any()
        )
        state = self
        if in_range and rows.cancellation <= 3:
            plain = self.plain + gram
            if (plain.diagonal() > self.safe).any() and n >= max(self.recheck, rows.d):
                safe = _safe_diagonal(plain, self.roots, rows.backend.for_size(rows.d).algebra)
                state = replace(self, safe=safe, recheck=_RECHECK_GROWTH * n * bool((plain.diagonal() > safe).any()))
            if (plain.diagonal() <= state.safe).all():
                return replace(state, plain=plain)
        if rows.n <= rows.d:
            return state.with_root(to_host(rows_at(rows.promoted(), np.arange(rows.n) + n - rows.n)))
        return state.with_root(factorize(rows.promoted(), 0.0, batch.labels, gram=gram).on_host().root)

    def factor(self, dtype: DType, ridge: float, labels: Labels) -> tuple[Factor, float]:
        """And the rounding in its inverse."""
        sizes = np.sqrt(self.plain.diagonal().clip(0))
        unit = self.plain / np.where(sizes > 0, sizes, 1.0) / np.where(sizes > 0, sizes, 1.0)[:, None]
        root, status = HOST.cholesky(unit)
        if status:
            variances, axes = np.linalg.eigh(unit)
            root = (axes * np.sqrt(variances.clip(0))).T
        factor = factorize(plain_rows(NumpyBackend(), np.vstack([root * sizes, *self.roots]), dtype), ridge, labels)
        plain_part = np.finfo(float).eps * min(factor.amplification, ONE_PASS_LIMIT) ** 2 * self.plain.any()
        return factor, max(factor.rounding, float(plain_part))


def _safe_diagonal(plain: HostArray, roots: tuple[HostArray, ...], algebra: Algebra) -> HostArray | float:
    with np.errstate(all="ignore"), small_algebra(len(plain)):
        stacked = np.vstack([plain[:0], *roots])
        total = plain + stacked.T @ stacked
        used = total.diagonal() > 0  # a column of zeros has no rounding
        sizes = np.sqrt(total.diagonal()[used])
        unit = total[np.ix_(used, used)] / sizes / sizes[:, None]
        factor = cholesky_factor(algebra, unit, sizes) if used.any() and np.isfinite(unit).all() else None
        return 0.0 if factor is None else total.diagonal() * (ONE_PASS_LIMIT / factor.amplification) ** 2
