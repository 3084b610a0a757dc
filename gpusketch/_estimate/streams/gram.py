"""The exact Gram matrix of a stream, as accurate as a QR factorisation of all its rows.

A batch's plain Gram matrix errs by eps times its diagonal. That is harmless if the total so far is well-conditioned
on that scale, and stays so, because later rows only add to the total. Any other batch is factored while it is at hand,
and the sum goes on in a frame in which the total is well-conditioned.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._backends.choice import LOADERS
from ..._base.device import on_device, to_host
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, Array, DType, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.inputs import Labels
from ..._data.passes import column_peaks_of, rows_at
from ..._data.rows import RowSet, plain_rows
from ..._linalg.factor import EPSILON, ONE_PASS_LIMIT, Factor, cholesky_factor
from ..._linalg.factorize import factorize
from ..._linalg.gram import gram_of
from .frame import Frame, frame_for

_RECHECK_GROWTH = 1.25  # of the rows, after a total was ill-conditioned
_FEWEST_FRAME_ROWS = 2  # times d; fewer rows of any distribution can be nearly dependent
_MOST_ROOT_ROWS = 3  # times d; above it they are reduced to d
_MOST_CANCELLATION = 3  # of a sparse batch's means; its square multiplies the rounding of a plain Gram matrix
_MOST_DECADES = 100  # by which an entry may differ from 1, if the squares in a frame are to stay within range
_LARGEST_SQUARE, _SMALLEST_SQUARE = 1e280, 1e-280  # that leave room for further sums and products in float64


@dataclass(frozen=True)
class GramSum:
    """The total is plain + rootsᵀ·roots, where `plain` is in the frame's coordinates."""

    d: int
    plain: Array | None = None  # None until a batch goes into it
    roots: tuple[Array, ...] = ()
    frame: Frame | None = None
    safe: HostArray | float = 0.0  # the diagonal up to which `plain` is harmless
    recheck: float = 0.0  # the number of rows from which it is worth asking again
    algebra: Algebra = HOST  # of the last batch

    def with_batch(self, batch: CheckedMatrix, n: int, between: HostArray | None) -> "GramSum":
        """`n` counts the rows so far, this batch's included. `between` is one more row."""
        rows = batch.rows
        state = replace(self, algebra=rows.algebra)
        if n < self.d:  # so few rows are always dependent
            batch.require_finite()
            state = state._with_root(_own_rows(rows, n))
        else:
            state = state._with_gram(batch, n)
        state = state if between is None else state._with_root(between[None])
        rows.backend.wait()  # the next batch may come on any stream
        return state

    def _with_gram(self, batch: CheckedMatrix, n: int) -> "GramSum":
        rows = batch.rows
        found = gram_of(rows) if self.frame is None else self.frame.gram(rows)
        squares = to_host(found.matrix.diagonal())
        if not np.isfinite(squares).all():
            batch.require_finite()

        # Usually the batch's Gram matrix is just added. The conditioning is measured again when the diagonal has
        # outgrown what the last measurement allowed.
        before = np.zeros(self.d) if self.plain is None else to_host(self.plain.diagonal())
        is_ill_conditioned = False
        if rows.cancellation <= _MOST_CANCELLATION and self._is_in_range(rows, squares, before):
            diagonal = before + squares
            summed = replace(
                self, plain=found.matrix if self.plain is None else self.algebra.put(self.plain) + found.matrix
            )
            if (diagonal > self.safe).any() and n >= self.recheck:
                summed = replace(summed, safe=summed._safe_diagonal(), recheck=0.0)
                is_ill_conditioned = bool((diagonal > summed.safe).any())
            if (diagonal <= summed.safe).all():
                return summed

        # Otherwise it is kept as a root, which loses no digits.
        if rows.n <= self.d:
            state = self._with_root(_own_rows(rows, n))
        else:
            known = found if self.frame is None else None
            state = self._with_root(
                factorize(CheckedMatrix(rows.promoted(), labels=batch.labels), known=known).factor.root
            )
        if not is_ill_conditioned:
            return state

        # In a new frame, the next batches can be added plainly again.
        state = state._reframed() if n >= _FEWEST_FRAME_ROWS * self.d else state
        return replace(state, recheck=_RECHECK_GROWTH * n)

    def _is_in_range(self, rows: RowSet[object], squares: HostArray, before: HostArray) -> bool:
        """Whether no square has overflowed, and none that counts has underflowed."""
        if not squares.max() < _LARGEST_SQUARE:
            return False
        faint = (squares < _SMALLEST_SQUARE) & (before < _SMALLEST_SQUARE / EPSILON**2)
        if self.frame is not None:
            faint &= self.frame.floors == 0
        return not (faint.any() and np.max(rows.each(column_peaks_of), axis=0)[faint].any())

    def _with_root(self, root: Array) -> "GramSum":
        state = replace(self, roots=(*self.roots, root))
        if sum(map(len, state.roots)) <= _MOST_ROOT_ROWS * self.d:
            return state
        return replace(self, roots=(self.algebra.xp.linalg.qr(state.stacked_roots(), mode="r"),))

    def stacked_roots(self) -> Array:
        placed = [self.algebra.put(root) for root in self.roots if on_device(root)]
        on_host = np.vstack([np.empty((0, self.d)), *(root for root in self.roots if not on_device(root))])
        return self.algebra.xp.vstack([*placed, self.algebra.put(on_host)])

    def _safe_diagonal(self) -> HostArray | float:
        algebra = self.algebra
        roots = self.stacked_roots()
        with np.errstate(all="ignore"), small_algebra(self.d):
            roots = roots if self.frame is None else self.frame.entered(algebra, roots)
            total = algebra.outer(roots.T) if len(roots) else algebra.xp.zeros((self.d, self.d))
            if self.plain is not None:
                total += algebra.put(self.plain)
            squares = to_host(total.diagonal()) + (0.0 if self.frame is None else self.frame.floors**2)
            if not np.isfinite(squares).all():
                return 0.0
            # A column of zeros has no rounding. A 1 on the diagonal keeps it from making the matrix singular.
            total.reshape(-1)[:: self.d + 1] = algebra.put(np.where(squares > 0, squares, 1.0))
            factor = cholesky_factor(algebra, *algebra.unit_columns(total, 0.0, 0.0, FLOAT64))
            return 0.0 if factor is None else squares * (ONE_PASS_LIMIT / factor.amplification) ** 2

    def _reframed(self) -> "GramSum":
        state = self._as_roots()
        roots = to_host(state.stacked_roots())
        peaks = np.abs(roots).max(axis=0, initial=0.0)
        if not (np.abs(np.log10(peaks[peaks != 0])) < _MOST_DECADES).all():
            return state
        with small_algebra(self.d):
            state = replace(state, frame=frame_for(self.algebra, roots))
        return replace(state, safe=state._safe_diagonal())

    def _as_roots(self) -> "GramSum":
        state = GramSum(self.d, roots=self.roots, algebra=self.algebra)
        if self.plain is None:
            return state
        with small_algebra(self.d):
            root = _root_of(self.algebra, self.algebra.put(self.plain))
            root = root if self.frame is None else self.frame.left(self.algebra, root)
        return replace(state, roots=(root, *self.roots))

    def unframed(self) -> "GramSum":
        return self if self.frame is None else self._as_roots()

    def merged(self, other: "GramSum", between: HostArray | None) -> "GramSum":
        ours = self.unframed()
        theirs = other.unframed()
        plains = [self.algebra.put(part.plain) for part in (ours, theirs) if part.plain is not None]
        joint = GramSum(self.d, reduce(add, plains) if plains else None, ours.roots, algebra=self.algebra)
        joint = reduce(GramSum._with_root, theirs.roots, joint)
        return joint if between is None else joint._with_root(between[None])

    def matrix(self) -> Array:
        state = self.unframed()
        with np.errstate(over="ignore", invalid="ignore"), small_algebra(self.d):
            total = self.algebra.outer(state.stacked_roots().T)
            return total if state.plain is None else total + self.algebra.put(state.plain)

    def trace(self) -> float:
        state = self.unframed()
        with np.errstate(over="ignore"):
            total = float(self.algebra.squared_norms(state.stacked_roots()).sum())
        return total if state.plain is None else total + float(state.plain.diagonal().sum())

    def factor(self, dtype: DType, ridge: float, labels: Labels) -> Factor:
        roots = self._as_roots().stacked_roots()
        roots = roots if len(roots) else self.algebra.xp.zeros((1, self.d))
        backend = LOADERS["cuda" if self.algebra.on_device else "numpy"]()
        return factorize(CheckedMatrix(plain_rows(backend, roots, dtype), ridge, labels)).factor

    def rounding(self, factor: Factor) -> float:
        """In the inverse that this factor of the total gives."""
        of_plain = 0.0 if self.plain is None else EPSILON * min(factor.amplification, ONE_PASS_LIMIT) ** 2
        return max(factor.rounding, of_plain)


def _own_rows(rows: RowSet[object], n: int) -> Array:
    """Of the batch that has brought the count to n."""
    return rows.algebra.put(rows_at(rows.promoted(), np.arange(n - rows.n, n)))


def _root_of(algebra: Algebra, gram: Array) -> Array:
    """R with RᵀR = the Gram matrix, at any rank."""
    xp = algebra.xp
    sizes = xp.sqrt(gram.diagonal().clip(0, None))
    divisors = xp.where(sizes > 0, sizes, 1.0)
    unit = gram / divisors / divisors[:, None]
    root, status = algebra.cholesky(unit)
    if int(status):
        variances, axes = algebra.eigenpairs(unit)
        root = (axes * xp.sqrt(variances.clip(0, None))).T
    return root * sizes
