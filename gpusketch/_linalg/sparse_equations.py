"""The normal equations of a sparse matrix with too many columns for a d×d matrix: elimination, then an iteration.

Where the sparse AᵀA is cheap to form, `elimination.py` first removes the columns that cause little fill, such as one
set of fixed effects. What remains is solved by conjugate gradients with Jacobi's preconditioner. Otherwise the
iteration runs on all columns, and each step is a pass over A.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._backends.numpy_backend import NumpyBackend
from .._backends.protocol import Backend
from .._base.device import to_host
from .._base.types import FLOAT64, Array, HostArray, SparseMatrix, known_sparse, lazy
from .._data.checked import CheckedMatrix
from .._data.passes import column_squares_of, gram_times
from .._data.rows import Rows
from .elimination import Elimination, eliminate
from .factor import SMALLEST_SQUARE
from .iteration import conjugate_gradients
from .sparse_gram import sparse_gram_of

_MOST_PAIRS = 1e7  # of entries in a row; above, AᵀA is never formed
# Each direction of A that is still unsolved adds about its eigenvalue to the squared residual.
_RESIDUAL = 1e-12
_RESIDUAL_SLACK = 1e3  # for the residual that is computed afresh
_MOST_STEPS = 20_000  # only a safeguard; a connected design takes some hundreds
_PRECISE_LENGTH = 1e5  # a right-hand side of this length is solved to 11 digits
_NULL_PROBES = (2, 8)  # They count fewer dependent columns exactly, and the last estimate more.
_DEVIATIONS = 3.5  # a normal variable lies further 1 time in 2,000
_NULL_THRESHOLD = 1e-3  # a probe has a length of about 1 along each null vector, and the iteration leaves far less


class Nullity(NamedTuple):
    """The number of dependent columns, and limits that hold but for 1 run in 1,000."""

    value: float
    low: float
    high: float

    @classmethod
    def known(cls, count: int) -> "Nullity":
        return cls(count, count, count)


def _pairs_in(rows: Rows[object]) -> float:
    """Of entries that share a row."""
    if not rows.sparse:
        return float(rows.n * rows.d**2)
    counts = np.diff(to_host(known_sparse(rows.data).indptr)).astype(FLOAT64)
    return float(counts @ counts)


class _System(NamedTuple):
    backend: Backend
    times: Callable[[Array], Array]
    diagonal: HostArray


class SparseEquations:
    """(AᵀA + ridge·I)·x = right, solved with the columns scaled to unit length. Those `left_out` get x = 0."""

    def __init__(self, matrix: CheckedMatrix, left_out: Sequence[int] = (), pairs_per_entry: float = 0.0) -> None:
        """AᵀA is also formed if that takes no more than `pairs_per_entry` products for each entry of A."""
        rows = matrix.rows
        self._rows = rows
        self._ridge = matrix.ridge
        self._left_out = len(left_out)
        self._gram: SparseMatrix | None = None
        self._elimination: Elimination | None = None
        self.converged = True
        gram = None
        if rows.sum(_pairs_in) <= max(_MOST_PAIRS, pairs_per_entry * rows.n * rows.width) and matrix.centre is None:
            gram = rows.sum(sparse_gram_of)
        squares = (to_host(rows.sum(column_squares_of)) if gram is None else gram.diagonal()) + matrix.ridge
        if not np.isfinite(squares).all() or ((squares > 0) & (squares < SMALLEST_SQUARE)).any():
            matrix.require_finite()
            raise ValueError(f"{matrix.labels.name} has entries whose squares float64 cannot hold; rescale its columns")
        self.lengths = np.sqrt(squares)
        self._units = 1 / np.where(squares > 0, self.lengths, 1.0)[:, None]
        self._units[list(left_out)] = 0
        self.empty = np.setdiff1d(np.flatnonzero(squares == 0), left_out)  # columns of zeros
        self.whole_gram = gram  # with no column scaled or left out
        if gram is not None:
            units = scipy.sparse.diags_array(self._units[:, 0])
            gram = gram + matrix.ridge * scipy.sparse.eye_array(rows.d) if matrix.ridge else gram
            self._gram = (units @ gram @ units).tocsr()
            self._elimination = eliminate(self._gram)

    def _by_passes(self, x: HostArray) -> HostArray:
        return self._units * (self._rows.sum(gram_times, self._units * x) + self._ridge * self._units * x)

    @lazy
    def _rest(self) -> _System:
        """What is left to iterate on."""
        if self._elimination is None:
            return _System(NumpyBackend(), self._by_passes, np.ones(self._rows.d))
        backend, rest = self._rows.backend, self._elimination.rest
        placed = backend.block(backend.adopt(rest, FLOAT64), range(rest.shape[0]), FLOAT64)
        return _System(backend, partial(backend.matmul, placed), rest.diagonal())

    def _solve_rest(self, right: HostArray) -> HostArray:
        backend, times, diagonal = self._rest
        jacobi = backend.asarray(1 / diagonal[:, None])
        placed = backend.asarray(right)
        with np.errstate(all="ignore"):
            found = conjugate_gradients(times, placed, _RESIDUAL**0.5, _MOST_STEPS, precondition=jacobi.__mul__)
            residual = placed - times(found.solution)
            self.converged &= bool(((jacobi * residual**2).sum(axis=0) <= _RESIDUAL_SLACK * _RESIDUAL).all())
        return to_host(found.solution)

    def _solve_for_units(self, right: HostArray) -> HostArray:
        return (
            self._solve_rest(right) if self._elimination is None else self._elimination.solve(right, self._solve_rest)
        )

    def solve(self, right: HostArray) -> HostArray:
        """One solution, if there are many. It suits right-hand sides that are Aᵀ times entries of size 1."""
        return self._units * self._solve_for_units(self._units * right)

    def imbalance(self, gradient: HostArray) -> HostArray:
        """The length of each gradient, for unit columns and without those left out."""
        return np.linalg.norm(self._units * gradient, axis=0)

    def solve_precisely(self, right: HostArray, lengths: HostArray) -> HostArray:
        """For right-hand sides that are Aᵀ times vectors of these lengths."""
        factors = _PRECISE_LENGTH / np.where(lengths > 0, lengths, 1.0)
        return self.solve(right * factors) / factors

    def nullity(self) -> Nullity:
        """Elimination finds most dependent columns. Random vectors, less their fits, lie in the rest's null space."""
        eliminated = (0 if self._elimination is None else self._elimination.dependent) - self._left_out
        if self._elimination is not None and not self._elimination.rest.shape[0]:
            return Nullity.known(eliminated)
        backend, times, diagonal = self._rest
        roots = np.sqrt(diagonal)[:, None]
        size = _PRECISE_LENGTH / math.sqrt(len(roots))
        for count in _NULL_PROBES:
            probes = size * np.random.default_rng(0).standard_normal((len(roots), count)) / roots
            # Under Jacobi's preconditioner, the fit is the orthogonal projection in these coordinates.
            null_parts = (probes - self._solve_rest(to_host(times(backend.asarray(probes))))) * roots / size
            seen = int((np.linalg.svd(null_parts, compute_uv=False) > _NULL_THRESHOLD).sum())
            if seen < count:
                return Nullity.known(eliminated + seen)

        # Their squared lengths add up to a χ² variable. Its root is nearly normal, with a deviation of 1/√2.
        root = float(np.linalg.norm(null_parts))
        margin = _DEVIATIONS / math.sqrt(2)
        counts = (max(max(x, 0.0) ** 2 / count, seen) for x in (root, root - margin, root + margin))
        return Nullity(*(eliminated + found for found in counts))

    def null_vectors(self, count: int) -> HostArray:
        """An orthonormal basis of that many random null vectors of the unit columns that are not empty, or of all."""
        size = _PRECISE_LENGTH / math.sqrt(self._rows.d)
        probes = size * np.random.default_rng(0).standard_normal((self._rows.d, count)) * (self._units > 0)
        probes[self.empty] = 0
        images = self._by_passes(probes) if self._gram is None else self._gram @ probes
        axes, lengths, _ = np.linalg.svd((probes - self._solve_for_units(images)) / size, full_matrices=False)
        return axes[:, lengths > _NULL_THRESHOLD]
